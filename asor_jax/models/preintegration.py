"""An IMU's samples, summed up once for each step between two rows.

The sums are in the body's frame at the step's start, so they hold for any state. The biases enter
to first order. Reference: Forster, Carlone, Dellaert and Scaramuzza, "On-manifold preintegration
for real-time visual-inertial odometry".
"""

import math
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from asor_jax.backend import fused, jit, scan
from asor_jax.checks import is_traced
from asor_jax.linalg.rotations import Quaternion, Vector, cross, exp, log


class Increments(eqx.Module):
    """What the IMU measured on the step into each row, gravity aside.

    A *sample* is the specific force and then the rate of turn. The two derivatives are those of
    the position, the velocity and the turn, by an error that is taken off all the step's samples.
    """

    dt: Float[Array, "*time"]
    position: Float[Array, "*time 3"]
    velocity: Float[Array, "*time 3"]
    turn: Float[Array, "*time 3"]
    by_constant: Float[Array, "*time 9 6"]
    by_ramp: Float[Array, "*time 9 6"]  # which rises from −√3 to √3, for a mean square of 1
    rate: Float[Array, "*time 3"]  # of turn, at the row itself


class Pieces(NamedTuple):
    """The time line, cut at every sample and every row. Within a piece the samples are linear."""

    length: Float[Array, " piece"]
    samples: Float[Array, "piece 2 6"]  # at its two ends
    ramp: Float[Array, "piece 2"]  # likewise
    closes: Bool[Array, " piece"]  # whether it ends at a row


class _Sums(NamedTuple):
    position: Vector
    velocity: Vector
    turn: Quaternion


def preintegrate(
    times: Float[Any, " time"], sample_times: Float[Any, " sample"], samples: Float[Any, "sample 6"]
) -> Increments:
    """The first row's step is empty. Times are subtracted in NumPy's float64 unless traced."""
    xp: Any = jnp if is_traced((times, sample_times)) else np
    times, sample_times = xp.asarray(times, float), xp.asarray(sample_times, float)
    # Samples outside the rows' span become pieces of no length.
    cuts = xp.concatenate([xp.clip(sample_times, times[0], times[-1]), times])
    order = xp.argsort(cuts, stable=True)
    closes, cuts = order >= len(sample_times), cuts[order]
    ends = xp.stack([xp.concatenate([cuts[:1], cuts[:-1]]), cuts], 1)

    dt = xp.diff(times, prepend=times[:1])
    row = (xp.cumsum(closes) - closes)[:, None]
    left = (times[row] - ends) / xp.where(dt > 0, dt, 1)[row]
    later = xp.clip(xp.searchsorted(sample_times, ends), 1, len(sample_times) - 1)
    spacing = sample_times[later] - sample_times[later - 1]
    share = xp.clip((ends - sample_times[later - 1]) / xp.where(spacing > 0, spacing, 1), 0, 1)
    tables = dt, ends[:, 1] - ends[:, 0], math.sqrt(3) * (1 - 2 * left), share
    dt, length, ramp, share = (table.astype(samples.dtype) for table in tables)
    rows = xp.argsort(order)[len(sample_times) :]
    return _of_rows(samples, dt, length, ramp, share, later, closes, rows)


@partial(jit, level=lambda *_: 1)
def _of_rows(
    samples: Float[Array, "sample 6"],
    dt: Float[Array, " time"],
    length: Float[Array, " piece"],
    ramp: Float[Array, "piece 2"],
    share: Float[Array, "piece 2"],
    later: Int[Array, "piece 2"],
    closes: Bool[Array, " piece"],
    rows: Int[Array, " time"],
) -> Increments:
    at_ends = samples[later - 1] + share[..., None] * (samples[later] - samples[later - 1])
    return integrate(Pieces(length, at_ends, ramp, closes), rows, dt)


def integrate(pieces: Pieces, rows: Int[Array, " time"], dt: Float[Array, " time"]) -> Increments:
    """`rows` holds the piece that ends at each row."""
    zero = jnp.zeros(3, dt.dtype)
    start = _Sums(zero, zero, exp(zero))

    def at_rows(errors: Float[Array, "2 6"]) -> tuple[_Sums, _Sums]:
        def step(last: _Sums, piece: Pieces) -> tuple[_Sums, _Sums]:
            samples = piece.samples - errors[:1] - piece.ramp[:, None] * errors[1:]
            new = _advance(last, piece.length, samples)
            return jax.tree.map(lambda a, b: jnp.where(piece.closes, a, b), start, new), new

        sums = jax.tree.map(lambda x: x[rows], fused(lambda: scan(step, start, pieces)[1]))
        return sums, sums

    slopes, sums = jax.jacfwd(at_rows, has_aux=True)(jnp.zeros((2, 6), dt.dtype))
    # A unit quaternion q that changes by dq turns by 2 · q⁻¹ dq in its own frame.
    back = Quaternion(*(entry[:, None, None] for entry in sums.turn.inverse))
    each = slopes.position, slopes.velocity, 2 * jnp.stack(back.times(slopes.turn)[1:], 1)
    by_constant, by_ramp = jnp.unstack(jnp.concatenate(each, 1), axis=2)
    rate = pieces.samples[rows, 1, 3:]
    return Increments(dt, sums.position, sums.velocity, log(sums.turn), by_constant, by_ramp, rate)


def _advance(last: _Sums, h: Float[Array, ""], samples: Float[Array, "2 6"]) -> _Sums:
    """Simpson's rule for the force, and for the turn two terms of Magnus's series."""
    force, (early, late) = samples[:, :3], samples[:, 3:]
    coning = h**2 / 12 * cross(early, late)
    halfway = last.turn.times(exp(h * (3 * early + late) / 8 + coning / 8))
    turn = last.turn.times(exp(h * (early + late) / 2 + coning))
    first, middle = last.turn.apply(force[0]), halfway.apply((force[0] + force[1]) / 2)
    return _Sums(
        last.position + h * last.velocity + h**2 / 6 * (first + 2 * middle),
        last.velocity + h / 6 * (first + 4 * middle + turn.apply(force[1])),
        turn,
    )
