"""Where the sweeps meet the methods: residuals go one way, weights the other."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from asor_jax.checks import check_shape
from asor_jax.kalman.system import Comparison, Fitted, System, linear_share
from asor_jax.outliers.method import (
    Method,
    PerReading,
    Residuals,
    State,
    check_takes_odds,
    with_odds,
)

# A reading is never credited with more than this share of what is known about its own value, so
# leaving it out cannot blow up its residual.
_MOST_LEVERAGE = 0.999


class Site(NamedTuple):
    """A reading's pull on the path, precision · residual + push, in the reading's own units."""

    precision: PerReading
    push: PerReading

    def whitened(self, noise_std: PerReading) -> tuple[PerReading, PerReading]:
        return self.precision * noise_std**2, self.push * noise_std


class Verdict(NamedTuple):
    """What a method makes of every reading. In the search, a verdict is only an index."""

    weight: PerReading
    outlier_prob: PerReading
    site: Site
    state: State


def as_residuals(comparison: Comparison, seen: Bool[Array, "*time sensor"]) -> Residuals:
    residuals = Residuals(comparison.residual, comparison.spread, seen, comparison.noise_std)
    return with_odds(residuals, comparison.outlier_odds)


class Cavity(NamedTuple):
    """Each reading against the path without it, in the reading's own units."""

    residual: PerReading
    variance: PerReading


def leave_out(comparison: Comparison, fitted: Fitted, site: Site) -> Cavity:
    """Take each reading's site out of a sweep's result, as expectation propagation does."""
    precision, push = site.whitened(comparison.noise_std)
    share = linear_share(precision, comparison.unexplained)
    leverage = jnp.minimum(share * precision * fitted.explained, _MOST_LEVERAGE)
    explained = fitted.explained / (1 - leverage)
    residual = fitted.residual + explained * share * (precision * fitted.residual + push)
    variance = explained + comparison.unexplained
    return Cavity(residual * comparison.noise_std, variance * comparison.noise_std**2)


def left_out(
    comparison: Comparison, seen: Bool[Array, "time sensor"], site: Site, cavity: Cavity | None
) -> Residuals:
    """The cavity as residuals. A sweep's own is best: in one rebuilt from a new comparison, the
    change of linearisation is magnified by 1 / (1 − leverage)."""
    if cavity is None:
        fitted = Fitted(comparison.residual, comparison.spread - comparison.unexplained)
        cavity = leave_out(comparison, fitted, site)
    used, noise_std = site.precision > 0, comparison.noise_std
    value = jnp.where(used, cavity.residual / noise_std, comparison.residual)
    spread = jnp.where(used, cavity.variance / noise_std**2, comparison.spread)
    return as_residuals(comparison, seen)._replace(value=value, spread=spread)


def blank_verdict(system: System, method: Method) -> Verdict:
    zeros = jnp.zeros_like(system.rows.readings)
    return Verdict(zeros, zeros, Site(zeros, zeros), _like(method.init(system.rows.seen), zeros))


def judge(method: Method, residuals: Residuals, last: Verdict) -> Verdict:
    """Each reading's site in the next sweep, and why."""
    check_takes_odds(method, residuals.outlier_odds)
    seen, noise_std = residuals.seen, residuals.noise_std
    weights, state = method.step(residuals, last.state)

    def keep_seen(table: PerReading) -> PerReading:
        label = f"Each array in the Weights from {type(method).__name__}.step"
        check_shape(label, jnp.shape(table), {"(T, m)": seen.shape})
        return jnp.where(seen, table, 0).astype(noise_std.dtype)

    weight, outlier_prob, site = jax.tree.map(keep_seen, weights)
    precision, push = site or (weight, jnp.zeros_like(weight))
    site = Site(precision / noise_std**2, push / noise_std)
    return Verdict(weight, outlier_prob, site, _like(state, weight))


def _like(state: State, table: PerReading) -> State:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(table.dtype), state)
