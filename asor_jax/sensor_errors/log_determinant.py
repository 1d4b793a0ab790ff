"""The term of the evidence that a linearised smoother leaves out (docs/derivation.md).

By Laplace's approximation, with x̂ the likeliest path and P its posterior covariance,

    ln p(y | errors) ≈ ln p(y, x̂ | errors) + ½ ln det P + constant.

A Kalman smoother maximises the first term alone. An error that shrinks the path, such as a gain,
raises that term, since a smaller path needs less process noise. It lowers the second by as much.
Without the second such an error would run away, so its gradient joins each sweep as a force.
"""

from contextlib import suppress

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from asor_jax.kalman.lasting import Errors, stretch
from asor_jax.kalman.system import Comparison, Marginals, System
from asor_jax.sensor_errors.result import LogDetGradient


def log_det_gradient(
    system: System,
    around: Marginals,
    errors: Errors,
    comparison: Comparison,
    leverage: Float[Array, "time axis sensor"],
) -> LogDetGradient:
    """The gradient of ½ ln det(posterior covariance), which reaches it through the slopes of h.

    `leverage` is each reading's precision times its prediction's covariance with the whitened
    states: the derivative of ½ ln det(information) by the reading's slope.
    """
    lasting = system.lasting
    assert lasting is not None
    factor = stretch(lasting, errors) / comparison.noise_std
    by_stretch = -(leverage * comparison.predicted.slope).sum(1) / stretch(lasting, errors)

    def slopes(mean: Float[Array, "time state"]) -> Float[Array, "time axis sensor"]:
        plain = system.compare_all(around._replace(mean=mean))
        return plain.predicted.slope * (plain.noise_std * factor)[:, None]

    by_path = jnp.zeros_like(around.mean)
    with suppress(ValueError):  # An h with no derivative, such as a callback, counts as linear.
        (by_path,) = jax.vjp(slopes, around.mean)[1](-leverage)
    if system.space.rotations:  # The pull is on a turn in the body's frame.
        moved = jax.vjp(lambda change: system.space.plus(around.mean, change), 0 * around.mean)
        (by_path,) = moved[1](by_path)
    return LogDetGradient(
        path=jnp.where(jnp.isfinite(by_path), by_path, 0),
        gain=(lasting.scalable * by_stretch.sum(0)) @ lasting.members,
        # A drift that grows with the reading is a gain of its sensor's own.
        drift=by_stretch * lasting.scale_slope(comparison.predicted.value / factor),
    )
