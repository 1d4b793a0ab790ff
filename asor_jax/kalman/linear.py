"""Posterior linearisation: f and h regressed on the last sweep's marginals, then a linear filter.

Reference: García-Fernández, Svensson and Särkkä, "Iterated posterior linearization smoother".
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from asor_jax.backend import (
    by_states,
    each_row,
    fused,
    fused_vmap,
    matmul,
    quadratic_forms,
    rows_apart,
    scan,
    sum_rows,
)
from asor_jax.kalman.few_states import filter_linear
from asor_jax.kalman.parallel import forward_parallel
from asor_jax.kalman.sigma_points import rounded_factor
from asor_jax.kalman.steps import LinearRows, Link, accumulate, filter_step, update
from asor_jax.kalman.system import Comparison, Fitted, Marginals, Rows, System, linear_share
from asor_jax.linalg.dense import diagonal, invert_lower, square
from asor_jax.linalg.states import Space


class LinearStep(NamedTuple):
    """The last three fields of `LinearRows`."""

    transition: Float[Array, "*time state state"]
    intercept: Float[Array, "*time state"]
    noise: Float[Array, "*time state k"]

    def carried_back(self, space: Space) -> "LinearStep":
        """One row's, from changes about f's value to changes about the next row's mean."""
        carry = partial(space.carry_back, self.intercept)
        return LinearStep(carry(self.transition), self.intercept, carry(self.noise))


def prior_change(system: System, around: Marginals) -> Marginals:
    """The prior of the first row's d."""
    offset = system.space.minus(system.prior.mean, around.mean[0])
    return Marginals(offset, system.space.carry_factor(-offset, system.prior.factor))


def linearize_motion(
    system: System, around: Marginals
) -> tuple[Float[Array, "time axis state"], LinearStep]:
    """Each row's map from d to the whitened states that h reads, and its step."""

    def one_row(state: Marginals, next_mean: Array, row: Rows) -> tuple[Array, LinearStep]:
        to_z = invert_lower(rounded_factor(*state, system.rule, system.space))
        moved = system.move(state, row)
        return to_z[: system.watched], LinearStep(
            transition=matmul(moved.slope.T, to_z),
            intercept=system.space.minus(moved.value, next_mean),
            noise=jnp.concatenate([moved.bend.T, system.step_noise(state.mean, row)], axis=1),
        ).carried_back(system.space)

    return fused_vmap(one_row)(around, jnp.roll(around.mean, -1, axis=0), system.rows)


def linearize(
    system: System,
    around: Marginals,
    comparison: Comparison,
    precision: Float[Array, "time sensor"],
    force: Float[Array, "time sensor"],
) -> tuple[Float[Array, "time axis state"], LinearRows]:
    """Likewise, with the whole linear model."""

    def one_row(
        to_watched: Array, slope: Array, unexplained: Array, precision: Array, force: Array
    ) -> tuple[Array, Array]:
        share = linear_share(precision, unexplained)
        information, pull = accumulate(slope, share * precision, share * force)
        return matmul(matmul(to_watched.T, information), to_watched), matmul(to_watched.T, pull)

    to_watched, motion = linearize_motion(system, around)
    readings = comparison.predicted.slope, comparison.unexplained, precision, force
    return to_watched, LinearRows(*fused_vmap(one_row)(to_watched, *readings), *motion)


def refit(
    comparison: Comparison, to_watched: Float[Array, "time axis state"], change: Marginals
) -> Fitted:
    """The comparison after a change of the path, with no new call of h."""

    def one_row(residual: Array, slope: Array, to_watched: Array, change: Marginals) -> Fitted:
        mean, factor = (matmul(to_watched, part) for part in change)
        explained = quadratic_forms(square(factor), slope)
        moved = rows_apart(
            lambda axes: sum_rows(each_row(jnp.multiply, axes, mean[:, None])), slope
        )
        return Fitted(residual - moved, jnp.maximum(explained, 0))

    return fused_vmap(one_row)(comparison.residual, comparison.predicted.slope, to_watched, change)


def filter_rows(
    prior: Marginals, rows: LinearRows, parallel: bool, watched: int | None = None
) -> tuple[Marginals, Link]:
    """Each row's prediction, and its link to the next. The readings bear on `watched` states."""
    if parallel:
        return forward_parallel(prior, rows)
    if prior.mean.ndim > 1:
        return _scan_rows(prior, rows)
    n = len(prior.mean)
    return by_states(_scan_rows, partial(filter_linear, watched or n), n, prior, rows)


def _scan_rows(prior: Marginals, rows: LinearRows) -> tuple[Marginals, Link]:
    return fused(lambda: scan(filter_step, prior, rows)[1])


def log_gains(predicted: Marginals, rows: LinearRows) -> Float[Array, " time"]:
    """ln of each row's likelihood, averaged over its prediction. Of columns, the first counts."""

    def one_row(predicted: Marginals, row: LinearRows) -> Float[Array, ""]:
        mean, pull = (x.reshape(len(x), -1)[:, 0] for x in (predicted.mean, row.pull))
        z = update(predicted._replace(mean=mean), row._replace(pull=pull))
        left = pull - matmul(row.information, mean)
        quadratic = (pull + left) * mean + left * matmul(predicted.factor, z.mean)
        return quadratic.sum() / 2 + jnp.log(diagonal(z.factor)).sum()

    return fused_vmap(one_row)(predicted, rows)
