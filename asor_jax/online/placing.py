"""Where to linearise a row that comes alone (docs/embedding.md).

The whole smoother can linearise again. A filter has one chance at each row.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from asor_jax.backend import fused, matmul, sum_rows
from asor_jax.kalman.forward import update_by
from asor_jax.kalman.steps import to_state
from asor_jax.kalman.system import Comparison, Marginals, System
from asor_jax.linalg.dense import diagonal
from asor_jax.online.augmented import compare_row, error_slopes
from asor_jax.outliers.method import Method, Residuals
from asor_jax.smoothing.fixed_point import repeat
from asor_jax.smoothing.weighing import as_residuals

# Enough for `update_by` to narrow a Gaussian that is thousands of times too wide.
_MOST_ROUNDS = 40
# A Gaussian is narrow enough once Var h is within this many R, or once it shrinks by this little.
_NARROW, _LEAST_SHRINKAGE = 2.0, 0.1


class Place(NamedTuple):
    """Where to linearise h, and the weights that the readings start with."""

    own: Marginals
    comparison: Comparison
    weights: Float[Array, " sensor"]


def place_at(system: System, method: Method, predicted: Marginals, own: Marginals) -> Place:
    """Weigh the readings against `own`, with the lasting errors as they are predicted."""
    n, seen = len(own.mean), system.rows.seen[0]
    comparison = compare_row(system, own, predicted.mean[n:])
    weights = jnp.atleast_2d(method.first_weights(innovations_of(system, predicted, comparison)))[0]
    return Place(own, comparison, jnp.where(seen, weights, 0).astype(own.mean.dtype))


def close_in(system: System, method: Method, predicted: Marginals, place: Place) -> Place:
    """Filter the same row again and again, until h is all but linear and the outliers stand out.

    The result is too sure of itself, and serves only as a place to linearise.
    """
    seen, n = system.rows.seen[0], len(place.own.mean)
    count = seen.astype(place.weights.dtype).sum()

    def unfinished(search: tuple[Place, Array]) -> Bool[Array, ""]:
        wide = search[0].comparison.spread.sum() > _NARROW * count
        return wide & (search[1] > _LEAST_SHRINKAGE)

    def narrow(search: tuple[Place, Array]) -> tuple[Place, Array]:
        own, comparison, weights = search[0]
        weights = weights / (1 + weights * error_spread(system, predicted, comparison))
        force = weights * comparison.residual
        z, _ = fused(lambda: update_by(comparison, seen, weights, force, n, True))
        place = place_at(system, method, predicted, to_state(own, z, system.space))
        return place, -jnp.log(diagonal(z.factor)).sum()

    return repeat(unfinished, narrow, (place, jnp.ones_like(count)), _MOST_ROUNDS, True)[0]


def error_spread(
    system: System, predicted: Marginals, comparison: Comparison
) -> Float[Array, " sensor"]:
    """The variance that the lasting errors have in each reading if the state is known, over R."""
    n = len(system.prior.mean)
    if system.lasting is None:
        return jnp.zeros_like(comparison.spread)
    slopes = error_slopes(system, comparison, predicted.mean[n:])
    return sum_rows(matmul(predicted.factor[n:, n:].T, slopes) ** 2)


def innovations_of(system: System, predicted: Marginals, comparison: Comparison) -> Residuals:
    spread = comparison.spread + error_spread(system, predicted, comparison)
    return as_residuals(comparison, system.rows.seen[0])._replace(spread=spread)
