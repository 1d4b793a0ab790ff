"""The first sweep, which picks the basin that the later ones settle in.

It weighs each reading by its innovation. A method may offer several ways to do so: the others are
tried only if the first looks lost, and each stretch of the path comes from the one that predicted
its readings best.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .fixed_point import repeat
from .gaussian.backward import backward
from .gaussian.forward import forward
from .gaussian.system import Comparison, Marginals, Rows, System
from .options import Options
from .outliers.method import Method, Residuals
from .weighing import as_residuals

# The score of a reading stops falling about 3 standard deviations out. A heavy tail would reward
# a path that is dragged toward outliers that agree with each other.
_FLOOR = 0.011
# The gain in score that pays for joining one candidate's path to another's.
_SWITCH_COST = 10.0
# Just over the half that a mirror image among four anchors explains.
_LEAST_AGREEMENT = 0.55


class _Search(NamedTuple):
    attempts: Int[Array, ""]
    lost: Bool[Array, ""]
    score: Float[Array, " time"]
    best: Marginals


def first_sweep(system: System, method: Method, options: Options) -> Marginals:
    rows, dtype = system.rows, system.prior.mean.dtype

    def choices(innovations: Residuals) -> Float[Array, "choice sensor"]:
        weights = jnp.atleast_2d(method.first_weights(innovations))
        return jnp.where(innovations.seen, weights, 0).astype(dtype)

    def attempt(number: Int[Array, ""] | int) -> tuple[Marginals, Residuals]:
        def weigh(innovations: Comparison, row: Rows, _: None) -> tuple[Array, Array]:
            weights = choices(as_residuals(innovations, row))[number]
            return weights, weights * innovations.residual

        filtered = forward(system, weigh, narrow=method.narrows)
        innovations = Residuals(filtered.innovation, filtered.spread, rows.seen, rows.noise_std)
        return backward(filtered.predicted, filtered.links, options.parallel), innovations

    blank = Residuals(rows.readings[0], rows.readings[0], rows.seen[0], rows.noise_std[0])
    count = len(jax.eval_shape(choices, blank))
    if count == 1:
        return attempt(0)[0]

    def try_next(search: _Search) -> _Search:
        candidate, innovations = attempt(search.attempts)
        score, lost = _assess(lax.stop_gradient(innovations))
        first = search.attempts == 0
        better = first | _stretches_won(score - search.score)
        score, best = jax.vmap(
            lambda take, new, old: jax.tree.map(lambda a, b: jnp.where(take, a, b), new, old)
        )(better, (score, candidate), (search.score, search.best))
        return _Search(search.attempts + 1, jnp.where(first, lost, search.lost), score, best)

    T = len(rows.seen)
    nothing = jax.tree.map(lambda leaf: jnp.zeros((T, *leaf.shape), dtype), system.prior)
    start = _Search(jnp.zeros((), jnp.int32), jnp.array(True), jnp.zeros(T, dtype), nothing)
    return repeat(
        lambda search: search.lost & (search.attempts < count),
        try_next,
        start,
        count,
        options.unrolled,
    ).best


def _assess(innovations: Residuals) -> tuple[Float[Array, " time"], Bool[Array, ""]]:
    """Each row's predictive score, and whether too few readings agree over some stretch."""
    seen, total = innovations.seen, 1 + innovations.spread
    distance = innovations.value**2 / total
    density = jnp.exp(-distance / 2) * lax.rsqrt(total)
    score = jnp.where(seen, jnp.log1p(jnp.nan_to_num(density) / _FLOOR), 0).sum(1)

    # A row counts for four readings at most, so that it takes several bad rows to look lost.
    count = seen.sum(1).astype(score.dtype)
    agreement = (seen & (distance < 2.5**2)).sum(1) / jnp.maximum(count, 1)
    shortfall = jnp.cumsum((_LEAST_AGREEMENT - agreement) * jnp.minimum(count, 4))
    return score, (shortfall - jnp.minimum(lax.cummin(shortfall), 0)).max() > 4


def _stretches_won(gain: Float[Array, " time"]) -> Bool[Array, " time"]:
    """The rows to take from a challenger, for the most gain less the cost of each switch."""

    def carry_over(leads: Array, gains: Array) -> tuple[Array, Array]:
        return jnp.clip(leads + gains, -_SWITCH_COST, _SWITCH_COST), leads

    both_ways = jnp.stack([gain, gain[::-1]], axis=1)
    _, leads = lax.scan(carry_over, jnp.zeros(2, gain.dtype), both_ways)
    return leads[:, 0] + gain + leads[::-1, 1] > 0
