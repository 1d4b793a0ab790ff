"""The first pass's bank of hypotheses, a row at a time, beside the window that it steers.

It runs if the model has manoeuvres, and otherwise only while the readings surprise the window.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from asor_jax.backend import fused
from asor_jax.kalman.system import Marginals, System
from asor_jax.linalg.dense import safe_sqrt, square, squared_distance
from asor_jax.outliers.method import Method
from asor_jax.smoothing.first_sweep import PATIENCE
from asor_jax.smoothing.fixed_point import only_if
from asor_jax.smoothing.hypotheses import (
    Branches,
    branch,
    count_verdicts,
    first_best,
    ladder,
    places,
    prune,
)
from asor_jax.smoothing.trees import choose


class Search(NamedTuple):
    branches: Branches  # after the last row
    history: Float[Array, "hypothesis row"]  # each one's levels on the steps into the window's rows
    levels: Float[Array, " row"]  # those that the window has
    running: Bool[Array, ""]
    shortfall: Float[Array, ""]  # Page's cumulative sum, as in the first sweep


def idle_search(method: Method, own: Marginals, rows: int, sensors: int) -> Search:
    count, dtype = count_verdicts(method, sensors, own.mean.dtype), own.mean.dtype
    shape = len(places(count)[0]), count
    filtered = jax.tree.map(lambda x: lax.broadcast(x, shape), own)
    zeros = jnp.zeros(shape, dtype)
    branches = Branches(filtered, zeros, zeros, jnp.array(True))
    history = jnp.zeros((shape[0], rows), dtype)
    return Search(branches, history, history[0], jnp.array(False), jnp.zeros((), dtype))


def advance_search(
    system: System,
    method: Method,
    search: Search,
    last: Marginals,
    shortfall: Float[Array, ""],
    started: Bool[Array, ""],
) -> tuple[Search, Marginals]:
    """The search after this row, and the likeliest hypothesis's prediction of it.

    Args:
        system: the row, with its readings free of lasting errors.
        last: the window's estimate of the row before, from which a new search starts.
        shortfall: of this row's readings, against the window's prediction.
        started: false for the first row, which has no step into it.
    """
    row, chain = system.rows.at(jnp.int32(0)), ladder(system)
    total = jnp.clip(search.shortfall + shortfall, 0, 2 * PATIENCE) * method.reweighs
    wanted = started & ((total > 0) | system.manoeuvring)
    search = search._replace(shortfall=total)

    def run(search: Search) -> tuple[Search, Marginals]:
        size, count = search.branches.log_weight.shape
        level, _ = places(count)
        fresh = Branches(
            jax.tree.map(lambda x: lax.broadcast(x, (size, count)), last),
            jnp.tile(jnp.log(chain.chance)[level, None], (1, count)),
            jnp.zeros_like(search.branches.misfits),
            jnp.array(True),
        )
        branches = choose(search.running, search.branches, fresh)
        history = jnp.where(search.running, search.history, search.levels)
        bank, parents = prune(system, branches, chain._replace(kept=chain.kept[0]), row)
        history = jnp.column_stack([history[parents, 1:], chain.levels[level]])
        branches = branch(system, method, bank, row)
        best = first_best(branches.log_weight.max(1))
        new = search._replace(branches=branches, history=history, levels=history[best])
        return new, jax.tree.map(lambda table: table[best], bank.predicted)

    new, leader = only_if(wanted, lambda given: fused(lambda: run(given[0])), (search, last))
    levels = jnp.where(wanted, new.levels, jnp.append(search.levels[1:], 0))
    # Without manoeuvres the levels serve only to find the track, and Q is never less than given.
    levels = jnp.where(system.manoeuvring, levels, jnp.maximum(levels, 0))
    return new._replace(levels=levels, running=wanted), leader


def disagreement(
    system: System, predicted: Marginals, leader: Marginals
) -> tuple[Bool[Array, ""], Float[Array, "state column"]]:
    """Whether the leader lies outside the window's prediction, and noise that would cover it."""
    gap = system.space.minus(leader.mean, predicted.mean)
    distance = safe_sqrt(squared_distance(gap, square(predicted.factor)))
    return distance > len(gap) ** 0.5 + 2, jnp.column_stack([gap, leader.factor])


def as_plain(
    system: System, readings: Float[Array, " sensor"], noise_std: Float[Array, " sensor"]
) -> System:
    """The row with other readings and another noise, and with its repeats left out."""
    rows = system.rows
    rows = rows._replace(readings=readings[None], noise_std=noise_std[None], seen=rows.fresh)
    return replace(system, rows=rows)
