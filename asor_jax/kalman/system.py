"""A model and its recording, laid out row by row for the scans."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from asor_jax.backend import each_row, fused_vmap, matmul, rows_apart, runs_last, unfused
from asor_jax.backend.queue import lanes_for
from asor_jax.backend.tracing import holds_custom_vjp
from asor_jax.kalman.lasting import Errors, LastingPrior, PerReading, added, stretch
from asor_jax.kalman.manoeuvres import ManoeuvrePrior
from asor_jax.kalman.sigma_points import (
    Regression,
    Unscented,
    narrowed,
    regress,
    regress_outputs,
    spread_points,
)
from asor_jax.linalg.dense import square, wrap
from asor_jax.linalg.states import Space

Tables = TypeVar("Tables")
Shares = Float[Array, " axis"] | None  # as from `narrowed`


class Marginals(NamedTuple):
    """Gaussians, each as its mean and the lower Cholesky factor of its covariance."""

    mean: Float[Array, "*time state"]
    factor: Float[Array, "*time state state"]

    def about(self, origin: Float[Array, " state"], space: Space) -> "Marginals":
        """The Gaussian of origin ⊕ d, if this one is d's."""
        return Marginals(space.plus(origin, self.mean), space.carry_factor(*self))

    def moments(
        self, space: Space
    ) -> tuple[Float[Array, " state"], Float[Array, "state state"], Bool[Array, ""]]:
        """One Gaussian's mean and covariance, and whether they are finite."""
        mean, cov = space.wrap(self.mean), square(self.factor)
        return mean, cov, jnp.isfinite(mean).all() & jnp.isfinite(cov).all()

    def gaps(self, other: "Marginals", space: Space) -> Float[Array, "*time state"]:
        """This mean less the other's, beyond their rounding, in standard deviations."""
        limits = jnp.finfo(self.mean.dtype)
        gap, rounding = space.minus(self.mean, other.mean), 4 * limits.eps * jnp.abs(self.mean)
        gap -= jnp.clip(gap, -rounding, rounding)
        return gap / jnp.sqrt((self.factor**2).sum(-1) + limits.tiny)


class Rows(NamedTuple):
    """Each row's readings, and the step out of it. The last row's step is a dummy."""

    readings: Float[Array, "*time sensor"]  # 0 where there is none
    seen: Bool[Array, "*time sensor"]
    repeats: Float[Array, "*time sensor"] | None  # for a repeat, how many times R it has on top
    noise_std: Float[Array, "*time sensor"]
    inputs: PyTree
    next_inputs: PyTree
    next_noise_factor: Float[Array, "*time noise noise"]  # of Q, before any `noise_gain`
    outlier_odds: Float[Array, "*time sensor"] | None = None  # the model's factor on the prior odds

    @property
    def fresh(self) -> Bool[Array, "*time sensor"]:
        """The readings, less the repeats that the model discounts."""
        return self.seen if self.repeats is None else self.seen & (self.repeats == 0)

    def at(self, index: Int[Array, ""]) -> "Rows":
        return jax.tree.map(lambda table: table[index], self)


class Comparison(NamedTuple):
    """Readings against h of a Gaussian, in units of each sensor's noise; 0 where there is none."""

    residual: Float[Array, "*time sensor"]
    spread: Float[Array, "*time sensor"]  # Var h / R
    unexplained: Float[Array, "*time sensor"]  # the part of it that is not linear in the state
    predicted: Regression
    noise_std: Float[Array, "*time sensor"]  # the unit, √R or with growth s · √R
    outlier_odds: Float[Array, "*time sensor"] | None = None  # as in `Rows`


class Fitted(NamedTuple):
    """The readings against a sweep's result, by the linear model and in the units that it used."""

    residual: PerReading
    explained: PerReading  # the variance of the linear prediction


def linear_share(precision: Array, unexplained: Array) -> Array:
    """The share of a site that bears on the state. What h's regression leaves out is more noise."""
    return 1 / (1 + precision * unexplained)


class System(eqx.Module):
    prior: Marginals
    rows: Rows
    dynamics: Callable[[Float[Array, " state"], Any], Float[Array, " state"]]
    measurement: Callable[[Float[Array, " state"], Any], Float[Array, " sensor"]]
    angular: Bool[Array, " sensor"] | None
    space: Space
    rule: Unscented
    # h reads only this many leading states. The factors are triangular, so the sigma points along
    # their later columns would all repeat the centre's value.
    watched: int = eqx.field(static=True)
    next_steps: Float[Array, " time"]  # the time from each row to the next
    lasting: LastingPrior | None
    manoeuvres: ManoeuvrePrior | None
    # How many patterns of the sensors' biases and drifts are solved jointly with the path.
    patterns: int = eqx.field(static=True)
    noise_gain: Callable[[Float[Array, " state"], Any], Float[Array, "state noise"]] | None = None
    beginning: Marginals | None = None  # of a filter, if not the prior: see `wide_angles.py`
    # How many of Q's first noises the search may raise to explain a surprise. None is all.
    jolted: int | None = eqx.field(default=None, static=True)

    @property
    def filter_prior(self) -> Marginals:
        return self.prior if self.beginning is None else self.beginning

    @property
    def unpadded(self) -> Bool[Array, " time"]:
        """The rows up to the last one with a reading."""
        heard, index = self.rows.seen.any(1), jnp.arange(len(self.next_steps))
        return index <= jnp.where(heard, index, 0).max()

    @property
    def unpadded_steps(self) -> Bool[Array, " time"]:
        """The rows whose next step ends at one of those."""
        return jnp.append(self.unpadded[1:], False)

    @property
    def manoeuvring(self) -> Bool[Array, ""]:
        return jnp.array(False) if self.manoeuvres is None else self.manoeuvres.spread > 0

    @property
    def lanes(self) -> int:
        """How many such recordings a GPU sweeps at a time."""
        return lanes_for(len(self.prior.mean), self.rows.seen.shape[1])

    def runs_last(self, tables: Tables) -> Tables:
        """The same tables, laid out for a GPU's threads. Lasting errors make too many states."""
        if self.lasting is not None:
            return tables
        return runs_last(tables, len(self.prior.mean), tables=True)

    def with_runs_last(self) -> "System":
        return replace(self, rows=self.runs_last(self.rows))

    def without_lasting(self) -> "System":
        return replace(self, lasting=None, patterns=0)

    def scale_noise(self, log_q_scale: Float[Array, "*time"]) -> "System":
        """With each row's next Q multiplied by exp(log_q_scale)."""
        factors = jnp.exp(log_q_scale / 2)[..., None, None] * self.rows.next_noise_factor
        return replace(self, rows=self.rows._replace(next_noise_factor=factors))

    def jolt(self, level: Float[Array, "*time"]) -> Float[Array, "*time 1 #noise"]:
        """What a level of the search does to the columns of a factor of Q."""
        factor = jnp.exp(level / 2)[..., None, None]
        if self.jolted is None:
            return factor
        return jnp.where(jnp.arange(self.rows.next_noise_factor.shape[-1]) < self.jolted, factor, 1)

    def shape_noise(self, shape: Float[Array, "axis axis"], axes: Array | int) -> "System":
        """With each factor L of Q replaced by L (A ⊗ I), for A the first `axes` rows and columns of
        `shape`. States past the axes keep their noise."""
        factors = self.rows.next_noise_factor
        n, count = factors.shape[-1], jnp.maximum(jnp.asarray(axes).astype(jnp.int32), 1)
        axis, depth = jnp.divmod(jnp.arange(n, dtype=jnp.int32), n // count)
        member = ((axis < count) & (axis == jnp.arange(len(shape))[:, None])).astype(factors.dtype)
        mixing = (depth == depth[:, None]) * (member.T @ shape.astype(factors.dtype) @ member)
        mixing += jnp.diag(1 - member.sum(0))
        return replace(self, rows=self.rows._replace(next_noise_factor=factors @ mixing))

    def reverse_only(self) -> bool:
        """Whether f, G or h holds a `custom_vjp`, and so has no forward derivative."""

        def each(row: Rows) -> tuple[Array, Array, Array]:
            mean = self.prior.mean
            moved, noise = self.dynamics(mean, row.next_inputs), self.step_noise(mean, row)
            return moved, noise, self.measurement(mean, row.inputs)

        return holds_custom_vjp(lambda: each(jax.tree.map(lambda table: table[0], self.rows)))

    def move(self, state: Marginals, row: Rows) -> Regression:
        """Regress f on one row's Gaussian."""
        return regress(lambda x: self.dynamics(x, row.next_inputs), *state, self.rule, self.space)

    def step_noise(self, state: Float[Array, " state"], row: Rows) -> Float[Array, "state noise"]:
        """A factor of the noise that the step out of this state adds."""
        if self.noise_gain is None:
            return row.next_noise_factor
        return matmul(self.noise_gain(state, row.next_inputs), row.next_noise_factor)

    def compare(self, state: Marginals, row: Rows) -> Comparison:
        """Regress h on one row's Gaussian, and set the row's readings against it."""
        points, shares = self._points(state)
        outputs = fused_vmap(lambda x: self.measurement(x, row.inputs))(points)
        return self._compare_outputs(outputs, shares, row)

    def residual(self, state: Float[Array, " state"], row: Rows) -> Float[Array, " sensor"]:
        """One row's readings against h of a point, in units of their noise."""
        value = jnp.where(row.seen, self.measurement(state, row.inputs), 0)
        return self._against(Regression(value, 0 * value[None], 0 * value[None]), row).residual

    def compare_all(self, path: Marginals, errors: Errors | None = None) -> Comparison:
        """`compare` for every row. h meets all its points at once, and so may use every core.

        With `errors` the readings are corrected by them. Their uncertainty is not in the spread.
        """
        rows, at_points = self.rows, jax.vmap(self.measurement, (0, None))
        points, shares = fused_vmap(self._points)(path)
        outputs = jax.vmap(at_points)(points, rows.inputs)
        if errors is None or self.lasting is None:
            return fused_vmap(self._compare_outputs)(outputs, shares, rows)
        h = fused_vmap(self._regress)(outputs, shares, rows)
        scale = self.lasting.scale(h.value)
        readings = rows.readings - added(self.lasting, errors, scale)
        rows = rows._replace(readings=readings, noise_std=scale * rows.noise_std)
        h = Regression(*(stretch(self.lasting, errors) * part for part in h))
        return fused_vmap(self._against)(h, rows)

    def _points(self, state: Marginals) -> tuple[Float[Array, "point state"], Shares]:
        factor, shares = narrowed(state.factor[:, : self.watched], self.rule, self.space)
        return spread_points(state.mean, factor, self.rule, self.space), shares

    def _compare_outputs(
        self, outputs: Float[Array, "point sensor"], shares: Shares, row: Rows
    ) -> Comparison:
        row = row._replace(seen=unfused(row.seen))
        comparison = rows_apart(
            lambda outputs: self._against(self._regress(outputs, shares, row), row), outputs
        )
        residual, spread = unfused((comparison.residual, comparison.spread))
        return comparison._replace(residual=residual, spread=spread)

    def _regress(
        self, outputs: Float[Array, "point sensor"], shares: Shares, row: Rows
    ) -> Regression:
        outputs = each_row(lambda output: jnp.where(row.seen, output, 0), outputs)
        h = regress_outputs(outputs, len(self.prior.mean), self.rule, Space(self.angular))
        return h.extended(shares)

    def _against(self, h: Regression, row: Rows) -> Comparison:
        # A residual's square must stay finite, so a reading counts as at most this far off:
        # about 2e14 standard deviations in float32.
        limit = 1e-5 * float(jnp.finfo(h.value.dtype).max) ** 0.5 * row.noise_std
        gap = jnp.where(row.seen, row.readings - h.value, 0)
        residual = wrap(jnp.clip(gap, -limit, limit), self.angular)
        scale = 1 / row.noise_std
        h = h.scaled(scale)
        variances = h.variance, h.unexplained
        return Comparison(residual * scale, *variances, h, row.noise_std, row.outlier_odds)
