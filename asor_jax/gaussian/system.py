"""A model and its recording, laid out row by row for the scans."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from asor_jax.backend import fused_vmap
from asor_jax.gaussian.linalg import square, wrap
from asor_jax.gaussian.sigma_points import (
    Regression,
    Unscented,
    regress,
    regress_outputs,
    spread_points,
)


class Marginals(NamedTuple):
    """Gaussians, each as its mean and the lower Cholesky factor of its covariance."""

    mean: Float[Array, "*time state"]
    factor: Float[Array, "*time state state"]

    def moments(
        self, angular: Bool[Array, " state"] | None
    ) -> tuple[Float[Array, " state"], Float[Array, "state state"], Bool[Array, ""]]:
        """One Gaussian's mean and covariance, and whether they are finite."""
        mean, cov = wrap(self.mean, angular), square(self.factor)
        return mean, cov, jnp.isfinite(mean).all() & jnp.isfinite(cov).all()

    def distance(
        self, other: "Marginals", angular: Bool[Array, " state"] | None
    ) -> Float[Array, ""]:
        """The largest gap between the means beyond their rounding, in standard deviations."""
        limits = jnp.finfo(self.mean.dtype)
        gap = jnp.abs(wrap(self.mean - other.mean, angular)) - 4 * limits.eps * jnp.abs(self.mean)
        return (jnp.maximum(gap, 0) / jnp.sqrt((self.factor**2).sum(-1) + limits.tiny)).max()


class Rows(NamedTuple):
    """Each row's readings, and the step out of it. The last row's step is a dummy."""

    readings: Float[Array, "*time sensor"]  # 0 where there is none
    seen: Bool[Array, "*time sensor"]
    noise_std: Float[Array, "*time sensor"]
    inputs: PyTree
    next_inputs: PyTree
    next_noise_factor: Float[Array, "*time state state"]


class Comparison(NamedTuple):
    """Readings against h of a Gaussian, in units of each sensor's noise; 0 where there is none."""

    residual: Float[Array, "*time sensor"]
    spread: Float[Array, "*time sensor"]  # Var h / R
    predicted: Regression


class System(eqx.Module):
    prior: Marginals
    rows: Rows
    dynamics: Callable[[Float[Array, " state"], Any], Float[Array, " state"]]
    measurement: Callable[[Float[Array, " state"], Any], Float[Array, " sensor"]]
    angular: Bool[Array, " sensor"] | None
    angular_state: Bool[Array, " state"] | None
    rule: Unscented
    # h reads only this many leading states. The factors are triangular, so the sigma points along
    # their later columns would all repeat the centre's value.
    watched: int = eqx.field(static=True)

    def move(self, state: Marginals, row: Rows) -> Regression:
        """Regress f on one row's Gaussian."""
        return regress(
            lambda x: self.dynamics(x, row.next_inputs), *state, self.rule, self.angular_state
        )

    def compare(self, state: Marginals, row: Rows) -> Comparison:
        """Regress h on one row's Gaussian, and set the row's readings against it."""
        outputs = fused_vmap(lambda x: self.measurement(x, row.inputs))(self._points(state))
        return self._against(outputs, row)

    def compare_all(self, path: Marginals) -> Comparison:
        """`compare` for every row. h meets all its points at once, and so may use every core."""
        at_points = jax.vmap(self.measurement, (0, None))
        outputs = jax.vmap(at_points)(fused_vmap(self._points)(path), self.rows.inputs)
        return fused_vmap(self._against)(outputs, self.rows)

    def _points(self, state: Marginals) -> Float[Array, "point state"]:
        return spread_points(state.mean, state.factor[:, : self.watched], self.rule)

    def _against(self, outputs: Float[Array, "point sensor"], row: Rows) -> Comparison:
        value, slope, bend = regress_outputs(
            jnp.where(row.seen, outputs, 0), len(self.prior.mean), self.rule, self.angular
        )
        # A residual's square must stay finite, so a reading counts as at most this far off:
        # about 2e14 standard deviations in float32.
        limit = 1e-5 * float(jnp.finfo(value.dtype).max) ** 0.5 * row.noise_std
        residual = wrap(jnp.clip(row.readings - value, -limit, limit), self.angular)
        scale = 1 / row.noise_std
        predicted = Regression(value * scale, slope * scale, bend * scale)
        return Comparison(residual * scale, predicted.variance, predicted)
