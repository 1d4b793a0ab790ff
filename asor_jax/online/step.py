"""One step of fixed-lag smoothing: take in a row, then sweep and weigh the window a few times."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from asor_jax.backend import fused, jit, matmul, scan
from asor_jax.kalman.linear import LinearStep
from asor_jax.kalman.sigma_points import Unscented
from asor_jax.kalman.system import Marginals, System
from asor_jax.linalg.dense import cholesky, triangularize
from asor_jax.model import Model
from asor_jax.online.augmented import augment, own_states, sense, step_from
from asor_jax.online.hypotheses import Search, advance_search, as_plain, disagreement, idle_search
from asor_jax.online.placing import Place, close_in, error_spread, innovations_of, place_at
from asor_jax.online.window import (
    LagWindow,
    Sensed,
    empty_window,
    shift,
    slide,
    smooth_window,
    standstill,
)
from asor_jax.outliers.method import Method, Residuals, State, with_odds
from asor_jax.posterior import RowEstimate
from asor_jax.smoothing.first_sweep import shortfall
from asor_jax.smoothing.options import cast_method
from asor_jax.smoothing.prepare import build_system, working_dtype
from asor_jax.smoothing.priors import lay_out_errors
from asor_jax.smoothing.trees import choose
from asor_jax.smoothing.weighing import Site, Verdict, as_residuals, judge, left_out

# Sweeps a step. A row gets as many again in each later step that it stays for.
_SWEEPS = 3
# A method learns from about this many of the last readings, in at least and at most so many rows.
_MEMORY, _MEMORY_ROWS = 1000, (20, 250)


class OnlineState(NamedTuple):
    """All that `Online` carries from row to row. Its size never changes."""

    rows: Int[Array, ""]  # how many have come
    window: LagWindow
    newest: Marginals  # the newest row's change from its point of linearisation
    site: Site  # of the window's readings
    residuals: Residuals  # of the window's readings, and before them of older ones as they left it
    learned: State
    search: Search
    held: Float[Array, "2 sensor"]  # each sensor's last reading, and how often it has come again


@jit
def first_state(model: Model, method: Method, lag: int, sensors: int) -> OnlineState:
    dtype, n = working_dtype(model), len(model.initial_mean)
    rows = max(lag + 1, min(max(_MEMORY // sensors, _MEMORY_ROWS[0]), _MEMORY_ROWS[1]))
    zeros, seen = jnp.zeros((rows, sensors), dtype), jnp.zeros((rows, sensors), bool)
    lasting = lay_out_errors(model, zeros, seen, zeros[:, 0]) if model.errors else None
    prior = Marginals(model.initial_mean.astype(dtype), cholesky(model.initial_cov.astype(dtype)))
    window = empty_window(augment(prior, lasting), lag + 1, n, sensors)
    return OnlineState(
        rows=jnp.zeros((), jnp.int32),
        window=window,
        newest=window.prior,
        site=Site(zeros[: lag + 1], zeros[: lag + 1]),
        residuals=_suited(Residuals(zeros, zeros, seen, zeros + 1), model),
        learned=_fresh(cast_method(method, dtype), seen, zeros),
        search=idle_search(method, prior, lag + 1, sensors),
        held=zeros[:2] - 1,
    )


@jit
def next_state(
    model: Model,
    method: Method,
    rule: Unscented,
    state: OnlineState,
    readings: Float[Array, " sensor"],
    inputs: PyTree,
) -> tuple[OnlineState, RowEstimate]:
    with jax.default_matmul_precision("highest"):
        dtype = state.newest.mean.dtype
        if model.outlier_odds is None and state.residuals.outlier_odds is not None:
            model = model.replace(outlier_odds=1.0)
        system = _one_row(model, readings.astype(dtype), inputs, rule)
        state = state._replace(residuals=_suited(state.residuals, model))
        system, state = _discount_repeats(model, system, state)
        method = cast_method(method, dtype)
        return _weigh_window(system, method, _take_in(system, method, state))


def _suited(residuals: Residuals, model: Model) -> Residuals:
    """With odds from the first step whose model has any. Earlier rows have a factor of 1."""
    if model.outlier_odds is None or residuals.outlier_odds is not None:
        return residuals
    return with_odds(residuals, jnp.ones_like(residuals.value))


def _one_row(
    model: Model, readings: Float[Array, " sensor"], inputs: PyTree, rule: Unscented
) -> System:
    """The row, with the step into it in place of the step out of it."""
    table, inputs = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), (readings, inputs))
    system = build_system(model, table, inputs, rule)
    lasting = system.lasting if model.errors else None
    if lasting is not None:
        lasting = lasting._replace(decay=jax.tree.map(lambda table: table[:1], lasting.decay))
    rows = jax.tree.map(lambda table: table[:1], system.rows)
    return replace(system, rows=rows, lasting=lasting)


def _discount_repeats(
    model: Model, system: System, state: OnlineState
) -> tuple[System, OnlineState]:
    """As `smooth` does, but by the repeats so far. A count of −1 is a sensor not yet heard."""
    if model.errors is None or model.errors.repeats is None:
        return system, state
    rows, (last, count) = system.rows, state.held
    count = jnp.where(rows.readings[0] == last, count + 1, 0)
    shared = model.errors.repeats.astype(count.dtype) * count[None]
    held = jnp.where(rows.seen, jnp.stack([rows.readings[0], count]), state.held)
    rows = rows._replace(noise_std=rows.noise_std * jnp.sqrt(1 + shared), repeats=shared)
    return replace(system, rows=rows), state._replace(held=held)


def _predict(
    system: System, last: Marginals, step: LinearStep, level: Float[Array, ""] | None = None
) -> tuple[LinearStep, Marginals]:
    """The step with its Q at a level, and the prediction by it."""
    if level is not None:
        step = _scale_noise(step, level, len(system.prior.mean))
    spread = jnp.concatenate([matmul(step.transition, last.factor), step.noise], axis=1)
    return step, Marginals(system.space.wrap_angles(step.intercept), _lower(spread))


def _scale_noise(motion: LinearStep, level: Float[Array, "*time"], n: int) -> LinearStep:
    """Q's factor is the second n columns of a step's noise."""
    column = jnp.arange(motion.noise.shape[-1])
    factors = jnp.where((column >= n) & (column < 2 * n), jnp.exp(level / 2)[..., None, None], 1)
    return motion._replace(noise=factors * motion.noise)


def _search(
    system: System,
    method: Method,
    state: OnlineState,
    last: Marginals,
    predicted: Marginals,
    place: Place,
) -> tuple[Search, Marginals]:
    """The hypotheses see the readings less their lasting errors, whose uncertainty is noise."""
    comparison = place.comparison
    error, spread, _, _ = innovations_of(system, predicted, comparison)
    ideal = system.compare(place.own, system.rows.at(jnp.int32(0)))
    readings = ideal.predicted.value * ideal.noise_std + error * comparison.noise_std
    noise_std = comparison.noise_std * jnp.sqrt(1 + error_spread(system, predicted, comparison))
    if system.lasting is None:
        readings = system.rows.readings[0]
    return advance_search(
        as_plain(system, *lax.stop_gradient((readings, noise_std))),
        method,
        state.search,
        lax.stop_gradient(own_states(last, len(place.own.mean))),
        shortfall(error, spread, system.rows.fresh[0]),
        state.rows > 0,
    )


def _take_in(system: System, method: Method, state: OnlineState) -> OnlineState:
    """Predict the new row, linearise it, and give its readings their first weights."""
    n, size, window = len(system.prior.mean), len(state.newest.mean), state.window
    last = state.newest.about(window.sensed.around[-1], system.space)
    # The prior describes the first row, so that row has no prediction.
    stay = standstill(size, size + n, last.mean)._replace(intercept=last.mean)
    step = choose(state.rows == 0, stay, fused(lambda: step_from(system, last)))
    step, predicted = _predict(system, last, step)
    place = place_at(system, method, predicted, own_states(predicted, n))

    search, widening = state.search, jnp.zeros((n, n), last.mean.dtype)
    if method.reweighs or system.manoeuvres is not None:
        search, leader = _search(system, method, state, last, predicted, place)
        # The likeliest history sets Q, for the rows that are still in the window too.
        revision = jnp.append(search.levels[:-1] - state.search.levels[1:], 0)
        window = window._replace(motion=_scale_noise(window.motion, revision, n))
        step, predicted = _predict(system, last, step, search.levels[-1])
        own = own_states(predicted, n)
        strayed, cover = disagreement(system, lax.stop_gradient(own), leader)
        strayed &= search.running
        widening = jnp.where(strayed, _lower(cover), 0)
        place = place_at(system, method, predicted, choose(strayed, leader, own))
    if method.reweighs:
        place = close_in(system, method, predicted, place)
    sensed = fused(lambda: sense(system, place.own, predicted.mean[n:], place.comparison))

    # The step so far leads from changes about `last` to changes about the prediction. The transpose
    # of a rotation's Jacobian is that of the opposite turn.
    step = LinearStep(
        system.space.carry(-state.newest.mean, step.transition.T).T,
        system.space.minus(predicted.mean, sensed.around),
        jnp.concatenate([step.noise, jnp.pad(widening, ((0, size - n), (0, 0)))], axis=1),
    ).carried_back(system.space)
    step = step._replace(intercept=step.intercept - matmul(step.transition, state.newest.mean))
    site = state.site.whitened(window.sensed.noise_std)
    return state._replace(
        rows=jnp.maximum(state.rows + 1, state.rows),  # so that it stops rather than wraps
        window=fused(lambda: slide(window, *site, step, sensed, not method.reweighs)),
        site=shift(state.site, Site(place.weights / sensed.noise_std**2, 0 * place.weights)),
        residuals=shift(state.residuals, as_residuals(place.comparison, system.rows.seen[0])),
        learned=_shift_learned(method, state),
        search=search,
    )


def _weigh_window(
    system: System, method: Method, state: OnlineState
) -> tuple[OnlineState, RowEstimate]:
    """Algorithm 1 on the window. The method also sees the older residuals, to learn from."""
    window, size = state.window, len(state.site.push)
    sensed: Sensed = window.sensed
    seen = state.residuals.seen

    def sweep(last: tuple, _: None) -> tuple[tuple, None]:
        verdict = last[0]
        site = Site(*(table[-size:] for table in verdict.site))
        change, comparison = smooth_window(
            window, *site.whitened(sensed.noise_std), not method.reweighs
        )
        if (odds := state.residuals.outlier_odds) is not None:
            comparison = comparison._replace(outlier_odds=odds[-size:])
        if method.leaves_out:
            recent = left_out(comparison, seen[-size:], site, None)
        else:
            recent = as_residuals(comparison, seen[-size:])
        residuals = jax.tree.map(
            lambda old, new: jnp.concatenate([old[:-size], new]), state.residuals, recent
        )
        ends = jax.tree.map(lambda table: jnp.stack([table[0], table[-1]]), change)
        return (judge(method, residuals, verdict), residuals, ends), None

    zeros = jnp.zeros_like(state.residuals.value)
    site = Site(*(zeros.at[-size:].set(table) for table in state.site))
    ends = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), state.newest)
    start = Verdict(zeros, zeros, site, state.learned), state.residuals, ends
    (verdict, residuals, ends), _ = scan(sweep, start, length=_SWEEPS if method.reweighs else 1)

    oldest = Marginals(ends.mean[0], ends.factor[0]).about(sensed.around[0], system.space)
    mean, cov, _ = own_states(oldest, len(system.prior.mean)).moments(system.space)
    by_row = _by_row(method, state)
    report = method.report(verdict.state, verdict.outlier_prob, seen)
    estimate = RowEstimate(
        mean,
        cov,
        verdict.weight[-size],
        verdict.outlier_prob[-size],
        state.rows - size,
        {name: value[-size] if name in by_row else value for name, value in report.items()},
    )
    return state._replace(
        newest=Marginals(ends.mean[1], ends.factor[1]),
        site=Site(*(table[-size:] for table in verdict.site)),
        residuals=residuals,
        learned=verdict.state,
    ), estimate


def _lower(factor: Float[Array, "state k"]) -> Float[Array, "state state"]:
    return fused(lambda: triangularize(factor, len(factor))[0])


def _fresh(method: Method, seen: Array, like: Float[Array, "..."]) -> State:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(like.dtype), method.init(seen))


def _by_row(method: Method, state: OnlineState) -> set[str]:
    """The names in a method's state that have an entry a row, as ASOR's b has."""
    rows, sensors = state.residuals.seen.shape
    longer = jax.eval_shape(lambda: method.init(jnp.zeros((rows + 1, sensors), bool)))
    return {
        name for name, leaf in state.learned.items() if leaf.shape[:1] != longer[name].shape[:1]
    }


def _shift_learned(method: Method, state: OnlineState) -> State:
    fresh = _fresh(method, jnp.ones_like(state.residuals.seen), state.residuals.value)
    moved = {name: shift(state.learned[name], fresh[name][-1]) for name in _by_row(method, state)}
    return state.learned | moved
