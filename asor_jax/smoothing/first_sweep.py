"""The first sweep, which picks the basin that the later ones settle in.

It is one robust filter and its backward pass. Where that filter looks lost, or the model has
manoeuvres, `hypotheses.py` first finds the Q of each step and the verdict on each row.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from asor_jax.backend import fused, jit, matmul, scan
from asor_jax.kalman.backward import backward
from asor_jax.kalman.forward import forward
from asor_jax.kalman.system import Comparison, Marginals, Rows, System
from asor_jax.outliers.method import Method
from asor_jax.smoothing.fixed_point import only_if, repeat
from asor_jax.smoothing.hypotheses import History, best_history, count_verdicts, verdicts
from asor_jax.smoothing.options import Options
from asor_jax.smoothing.repeats import next_marked
from asor_jax.smoothing.weighing import as_residuals

# Just over the half that a mirror image among four anchors explains.
_LEAST_AGREEMENT = 0.55
# A row counts for this many readings at most, and the filter looks lost once as many fall short.
PATIENCE = 4
# So many repeats are as unlikely to be stale by chance as one reading is to be far off.
_LONG_RUN = 5
# Beside a later sweep on a GPU, a first one has about this many times the launches for its traffic,
# and the search the traffic for its launches. Their lanes are in that proportion.
_WIDER, _NARROWER = 4, 4


class _Attempt(NamedTuple):
    history: History
    path: Marginals
    pending: Bool[Array, ""]  # whether another attempt is to follow
    searches: Bool[Array, ""]  # whether that one begins with a search


def first_sweep(
    system: System, method: Method, options: Options
) -> tuple[Marginals, Float[Array, " time"]]:
    """The path, and the logarithm of the factor that it had on each row's next Q."""
    zeros = jnp.zeros_like(system.next_steps)
    plain = History(zeros, zeros.astype(jnp.int32))
    has_choices = count_verdicts(method, system.rows.seen.shape[1], zeros.dtype) > 2
    # A method with one way to weigh a row keeps the paper's first pass, unless Q varies.
    if not has_choices and system.manoeuvres is None:
        return follow(system, method, plain, options.parallel)[0], zeros
    system = ends_of_repeats(system)

    def search(_: History) -> History:
        return best_history(system.with_runs_last(), method)

    # The search opens the second attempt, so in a queue only the runs that want it wait for it.
    def attempt(last: _Attempt) -> _Attempt:
        found = only_if(last.searches, search, last.history, system.lanes // _NARROWER)
        path, lost = follow(system, method, found, options.parallel)
        again = ~last.searches & lost & has_choices
        return _Attempt(found, path, again, again)

    nothing = jax.tree.map(lambda x: jnp.zeros((len(zeros), *x.shape), x.dtype), system.prior)
    start = _Attempt(plain, nothing, jnp.array(True), system.manoeuvring)
    # With no later sweep there is no fixed point, so the derivative has to come through here.
    unrolled = options.unrolled or options.max_iters == 1
    done = repeat(lambda last: last.pending, attempt, start, 2, unrolled, _WIDER * system.lanes)
    return done.path, done.history.level


@jit
def follow(
    system: System, method: Method, history: History, parallel: bool
) -> tuple[Marginals, Bool[Array, ""]]:
    """The sweep under one history, and whether its filter looks lost."""

    def weigh(innovations: Comparison, row: Rows, verdict: Array) -> tuple[Array, Array]:
        weights = lax.select_n(verdict, *verdicts(method, as_residuals(innovations, row.seen)))
        return weights, weights * innovations.residual

    def note(innovations: Comparison, row: Rows) -> Float[Array, ""]:
        residual, spread = lax.stop_gradient((innovations.residual, innovations.spread))
        return shortfall(residual, spread, row.seen)

    factors = system.jolt(history.level) * system.rows.next_noise_factor
    scaled = replace(system, rows=system.rows._replace(next_noise_factor=factors)).with_runs_last()
    filtered = forward(scaled, weigh, history.verdict, method.narrows, note)
    lost = _looks_lost(filtered.noted)
    return system.runs_last(
        backward(filtered.predicted, filtered.links, parallel, system.space)
    ), lost


def ends_of_repeats(system: System) -> System:
    """With only the first reading of each run of equal ones, and the last of a long run.

    A run may be a stop or a stale value. In full it would outvote the motion model, and without its
    end nothing would show when a stop was over. Later sweeps take the repeats that fit the path.
    """
    rows = system.rows
    if rows.repeats is None:
        return system
    last = jnp.take_along_axis(rows.fresh, next_marked(rows.seen), 0, fill_value=True)
    seen = rows.fresh | (last & (rows.repeats >= _LONG_RUN))
    return replace(system, rows=rows._replace(seen=seen))


def shortfall(
    innovation: Float[Array, " sensor"],
    spread: Float[Array, " sensor"],
    seen: Bool[Array, " sensor"],
) -> Float[Array, ""]:
    """By how many readings too few of a row's agree with their prediction."""
    agrees = innovation**2 < 2.5**2 * (1 + spread)
    count, agreeing = matmul(jnp.stack([jnp.ones_like(spread), agrees]), seen.astype(spread.dtype))
    return (_LEAST_AGREEMENT - agreeing / jnp.maximum(count, 1)) * jnp.minimum(count, PATIENCE)


def _looks_lost(shortfalls: Float[Array, " time"]) -> Bool[Array, ""]:
    """Page's cumulative sum of the shortfalls. It decides only whether a search is worth while."""

    def add_row(sums: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], None]:
        running = jnp.maximum(sums[0] + row, 0)
        return (running, jnp.maximum(sums[1], running)), None

    start = (jnp.zeros((), shortfalls.dtype),) * 2
    _, worst = fused(lambda: scan(add_row, start, shortfalls, unroll=10)[0])
    return worst > PATIENCE
