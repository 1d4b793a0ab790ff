"""Posterior linearisation: f and h regressed on the last sweep's marginals, then a linear filter.

Reference: García-Fernández, Svensson and Särkkä, "Iterated posterior linearization smoother".
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from asor_jax.backend import fused_vmap, matmul
from asor_jax.gaussian.linalg import condition, invert_lower, wrap
from asor_jax.gaussian.sigma_points import Regression, rounded_factor
from asor_jax.gaussian.steps import Link, accumulate, predict, to_state
from asor_jax.gaussian.system import Marginals, Rows, System


class LinearRows(NamedTuple):
    """The model for d, the state less the point of linearisation; d is small, and never wraps.

    The row's likelihood is exp(pull·d − ½ d·information·d), and the next row's d is
    transition·d + drift + noise·N(0, I).
    """

    information: Float[Array, "*time state state"]
    pull: Float[Array, "*time state"]
    transition: Float[Array, "*time state state"]
    drift: Float[Array, "*time state"]
    noise: Float[Array, "*time state k"]


def linearize(
    system: System,
    around: Marginals,
    predicted: Regression,
    precision: Float[Array, "time sensor"],
    force: Float[Array, "time sensor"],
) -> tuple[Marginals, LinearRows]:
    """The prior of the first d, and the linear model of every row."""

    def one_row(
        state: Marginals, next_mean: Array, row: Rows, h: Regression, precision: Array, force: Array
    ) -> LinearRows:
        to_z = invert_lower(rounded_factor(*state, system.rule))
        to_watched = to_z[: system.watched]
        # What the regression leaves unexplained counts as more noise.
        share = 1 / (1 + precision * h.unexplained)
        information, pull = accumulate(h.slope, share * precision, share * force)
        moved = system.move(state, row)
        return LinearRows(
            information=matmul(matmul(to_watched.T, information), to_watched),
            pull=matmul(to_watched.T, pull),
            transition=matmul(moved.slope.T, to_z),
            drift=wrap(moved.value - next_mean, system.angular_state),
            noise=jnp.concatenate([moved.bend.T, row.next_noise_factor], axis=1),
        )

    next_means = jnp.roll(around.mean, -1, axis=0)
    rows = fused_vmap(one_row)(around, next_means, system.rows, predicted, precision, force)
    offset = wrap(system.prior.mean - around.mean[0], system.angular_state)
    return Marginals(offset, system.prior.factor), rows


def update(predicted: Marginals, row: LinearRows) -> Marginals:
    """z after the row's readings."""
    mean, factor = predicted
    information = matmul(factor.T, matmul(row.information, factor))
    pull = matmul(factor.T, row.pull - matmul(row.information, mean))
    return Marginals(*condition(information, pull))


def step(predicted: Marginals, row: LinearRows) -> tuple[Marginals, tuple[Marginals, Link]]:
    """One row of the filter, in the form that `lax.scan` takes."""
    z = update(predicted, row)
    mean, factor = to_state(predicted, z)
    next_factor, link = predict(z, matmul(row.transition, factor), row.noise)
    return Marginals(matmul(row.transition, mean) + row.drift, next_factor), (predicted, link)
