"""Where the sweeps meet the methods: residuals go one way, weights the other."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from asor_jax.checks import check_shape
from asor_jax.gaussian.system import Comparison, Marginals, Rows, System
from asor_jax.outliers.method import Method, Residuals, State, Table


class Verdict(NamedTuple):
    weight: Table
    outlier_prob: Table
    state: State


def as_residuals(comparison: Comparison, rows: Rows) -> Residuals:
    return Residuals(comparison.residual, comparison.spread, rows.seen, rows.noise_std)


def blank_verdict(system: System, method: Method) -> Verdict:
    zeros = jnp.zeros_like(system.rows.readings)
    return Verdict(zeros, zeros, _like(method.init(system.rows.seen), zeros))


def judge(
    system: System, method: Method, path: Marginals, last: Verdict
) -> tuple[Comparison, tuple[Table, Table], Verdict]:
    """The readings against the path, each one's precision and push in the next sweep, and why."""
    rows = system.rows
    comparison = system.compare_all(path)
    weights, state = method.step(as_residuals(comparison, rows), last.state)

    def keep_seen(table: Table) -> Table:
        label = f"Each array in the Weights from {type(method).__name__}.step"
        check_shape(label, jnp.shape(table), {"(T, m)": rows.seen.shape})
        return jnp.where(rows.seen, table, 0).astype(rows.readings.dtype)

    weight, outlier_prob, site = jax.tree.map(keep_seen, weights)
    site = site or (weight, jnp.zeros_like(weight))
    return comparison, site, Verdict(weight, outlier_prob, _like(state, weight))


def _like(state: State, table: Table) -> State:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(table.dtype), state)
