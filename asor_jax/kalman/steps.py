"""The steps that every forward pass is made of.

They work on z, the state in units of its prediction: x = predicted mean + predicted factor · z.
In those units no covariance is ever inverted or subtracted, so singular ones need no special case.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from asor_jax.backend import by_states, matmul, runs_last, scan, sum_rows
from asor_jax.kalman.system import Marginals
from asor_jax.linalg.dense import condition, square, triangularize
from asor_jax.linalg.states import PLAIN, Space

_SENSOR_BLOCK = 256
# XLA shares a sum of 32 terms or more among threads, and then fits only two sums into a kernel.
_THREAD_BLOCK = 25


class Link(NamedTuple):
    """Given the readings up to this row, z here is N(shift + gain · z of the next row, cov)."""

    shift: Float[Array, "*time state"]
    gain: Float[Array, "*time state state"]
    cov: Float[Array, "*time state state"]


class LinearRows(NamedTuple):
    """The model for d, the state less the point of linearisation; d is small, and never wraps.

    The row's likelihood is exp(pull·d − ½ d·information·d), and the next row's d is
    transition·d + intercept + noise·N(0, I). `pull` and `intercept` may have columns, each a
    problem of its own with the same covariances.
    """

    information: Float[Array, "*time state state"]
    pull: Float[Array, "... state"]
    transition: Float[Array, "*time state state"]
    intercept: Float[Array, "... state"]
    noise: Float[Array, "*time state k"]


def accumulate(
    slopes: Float[Array, "k sensor"],
    precision: Float[Array, " sensor"],
    force: Float[Array, " sensor"],
) -> tuple[Float[Array, "k k"], Float[Array, " k"]]:
    """The serial filter's sums over sensors, Σ precision·YᵀY and Σ force·Y, a block at a time."""
    return by_states(_sum_blocks, _sum_entries, len(slopes), slopes, precision, force)


def _sum_blocks(slopes: Array, precision: Array, force: Array) -> tuple[Array, Array]:
    def add_block(sums: tuple[Array, Array], block: tuple) -> tuple[tuple[Array, Array], None]:
        slopes, precision, force = block
        information = sums[0] + matmul(slopes * precision, slopes.T)
        return (information, sums[1] + matmul(slopes, force)), None

    zeros = jnp.zeros((len(slopes),) * 2, slopes.dtype), jnp.zeros(len(slopes), slopes.dtype)
    blocks = tuple(_split(table, _SENSOR_BLOCK) for table in (slopes, precision, force))
    return scan(add_block, zeros, blocks)[0]


def _sum_entries(slopes: Array, precision: Array, force: Array) -> tuple[Array, Array]:
    """For a GPU, where a thread takes all the sums of one short block in a single pass."""
    *axes, precision, force = (
        _split(table, _THREAD_BLOCK) for table in (*jnp.unstack(slopes), precision, force)
    )
    half = [[(a * precision * b).sum(1) for b in axes[: i + 1]] for i, a in enumerate(axes)]
    parts = lax.optimization_barrier((half, [(axis * force).sum(1) for axis in axes]))
    half, pull = jax.tree.map(sum_rows, runs_last(parts))
    whole = [half[max(at)][min(at)] for at in np.ndindex(len(axes), len(axes))]
    return runs_last((jnp.stack(whole).reshape(len(axes), -1), jnp.stack(pull)))


def _split(table: Float[Array, "*k sensor"], most: int) -> Float[Array, "block *k size"]:
    m = table.shape[-1]
    blocks = -(-m // most)
    size = -(-m // blocks)
    padded = jnp.pad(table, [(0, 0)] * (table.ndim - 1) + [(0, blocks * size - m)])
    return jnp.moveaxis(padded.reshape(*table.shape[:-1], blocks, size), -2, 0)


def predict_factor(
    filtered: Marginals,
    moved: Float[Array, "state state"],
    noise: Float[Array, "state k"],
) -> tuple[Float[Array, "state state"], Link]:
    """The next row's predicted factor, and this row's link to it, from one triangularisation.

    Args:
        filtered: z after this row's readings.
        moved: the state's filtered factor, carried through the dynamics.
        noise: a factor of all that the step adds: Q, and what the linearisation leaves out.
    """
    n = len(moved)
    joint = jnp.block([[moved, noise], [filtered.factor, jnp.zeros_like(noise)]])
    lower, rest = triangularize(joint, n)
    return lower[:n], Link(filtered.mean, lower[n:], square(rest[n:]))


def to_state(predicted: Marginals, z: Marginals, space: Space = PLAIN) -> Marginals:
    change = matmul(predicted.factor, z.mean)
    mean = space.plus(predicted.mean, change)
    return Marginals(mean, space.carry_factor(change, matmul(predicted.factor, z.factor)))


def update(predicted: Marginals, row: LinearRows) -> Marginals:
    """z after the row's readings."""
    mean, factor = predicted
    information = matmul(factor.T, matmul(row.information, factor))
    pull = matmul(factor.T, row.pull - matmul(row.information, mean))
    return Marginals(*condition(information, pull))


def filter_step(predicted: Marginals, row: LinearRows) -> tuple[Marginals, tuple[Marginals, Link]]:
    """One row of the filter, in the form that `lax.scan` takes."""
    z = update(predicted, row)
    mean, factor = to_state(predicted, z)
    next_factor, link = predict_factor(z, matmul(row.transition, factor), row.noise)
    return Marginals(matmul(row.transition, mean) + row.intercept, next_factor), (predicted, link)
