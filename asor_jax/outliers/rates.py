"""How likely each reading is to be an outlier before it is looked at, judging by the others."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from asor_jax.outliers.method import Table
from asor_jax.outliers.mixture import outlier_rate

_MOST_CORRELATION = 0.9
_LEAST_RATE = 1e-4


def outlier_rates(bad: Table, seen: Bool[Array, "time sensor"]) -> Table:
    """The recording's rate, moved toward those of the reading's sensor, neighbours in time and row.

    Each moves it as far as outliers really cluster that way, with the correlations set by the
    method of moments. Where they don't, every reading gets the recording's rate.
    """
    count = seen.astype(bad.dtype)
    pooled = outlier_rate(bad, seen)
    by_sensor = _group_rate(bad, count, pooled, axis=0)
    by_row = _group_rate(bad, count, pooled, axis=1)
    odds = _odds(_burst_rate(bad, count, by_sensor)) * _odds(by_row) / _odds(pooled)
    return _inside(odds / (1 + odds))


def _group_rate(bad: Table, count: Table, pooled: Float[Array, ""], axis: int) -> Table:
    """The mean of a beta-binomial model, given the group's other readings."""
    excess = bad - pooled * count
    size, total = count.sum(axis, keepdims=True), excess.sum(axis, keepdims=True)
    covariance = ((total**2).sum() - (excess**2).sum()) / ((size * (size - 1)).sum() + 1)
    correlation = jnp.clip(covariance / (pooled * (1 - pooled)), 0, _MOST_CORRELATION)
    pull = correlation / (1 + jnp.maximum(size - 2, 0) * correlation)
    return _inside(pooled + pull * (total - excess))


def _burst_rate(bad: Table, count: Table, rate: Table) -> Table:
    """The best linear guess from the sensor's readings in the rows before and after."""
    excess = bad - rate * count
    variance = (count[1:] * count[:-1] * rate[1:] * (1 - rate[1:])).sum() + 1
    correlation = jnp.clip((excess[1:] * excess[:-1]).sum() / variance, 0, _MOST_CORRELATION)
    padded = jnp.pad(excess, ((1, 1), (0, 0)))
    return _inside(rate + correlation / (1 + correlation**2) * (padded[:-2] + padded[2:]))


def _odds(rate: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return rate / (1 - rate)


def _inside(rate: Table) -> Table:
    return jnp.clip(rate, _LEAST_RATE, 1 - _LEAST_RATE)
