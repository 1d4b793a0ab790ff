"""A filter that keeps several explanations of a surprise until later rows decide.

A reading far from its prediction may be wrong, or the target may have moved. So each hypothesis has
a *level*, the logarithm of a factor on Q, and a *verdict*, a way to weigh the row's readings. It is
scored by how well it predicted them. One Gaussian survives for each level and verdict, as in
Viterbi's algorithm with per-survivor processing. Two more survivors are *plain filters*, which
keep the model's own Q and the method's first verdict, as the first sweep does without a search.
docs/method.md has the equations. A verdict here is an index into `verdicts`.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from asor_jax.backend import fused, fused_vmap, jit, matmul, runs_last, scan, sum_rows
from asor_jax.kalman.forward import update_by
from asor_jax.kalman.steps import to_state
from asor_jax.kalman.system import Comparison, Marginals, Rows, System
from asor_jax.linalg.dense import diagonal, invert_lower, triangularize
from asor_jax.outliers.groups import group_means, group_sums
from asor_jax.outliers.method import Method, Residuals
from asor_jax.outliers.mixture import HOPELESS, tilt
from asor_jax.smoothing.weighing import as_residuals

# The levels, in units of their spacing. Too high a level costs little, so the top ones are sparse.
# The model's own Q comes first, since `places` gives the plain filters the index 0.
_RUNGS = (0.0, -1.0, -2.0, 1.0, 2.0, 3.5, 6.0)
# But where a trip competes with a run of outliers, that cost can decide, so they are even.
_EVEN_RUNGS = (0.0, -1.0, -2.0, 1.0, 2.0, 3.0, 4.0)
LEAST_SPACING = 3.0
# No model is exact: every level has at least this prior weight beside the usual one's.
_LEAST_WEIGHT = 1e-3
# Without manoeuvres, the chance that a step keeps the level of the one before.
_KEPT = 0.9
# An outlier's size has no scale: its density is this over the size, as if its logarithm were
# spread evenly over four decades, for either sign.
_OUTLIER_DENSITY = 0.05
# A row has few outliers, some, or little else: the share of them, and the chance of such a row.
_ROW_RATES, _ROW_CHANCES = (0.03, 0.3, 0.8), (0.8, 0.15, 0.05)
_ROW_RATE = sum(rate * chance for rate, chance in zip(_ROW_RATES, _ROW_CHANCES, strict=True))
# Two lost rows agree if they are nearer each other than this share of the farther one's error.
_AGREEING = 0.75
# A lead in the logarithm of the weight that later rows are not expected to make up.
_DECISIVE = 300.0
# The share of a survivor's count of missed readings that it carries on to the next row.
_REMEMBERED = 0.9
_IMPOSSIBLE = -1e30


class Ladder(NamedTuple):
    """The levels' Markov chain: a step keeps the last level, or else draws a new one."""

    levels: Float[Array, " level"]
    chance: Float[Array, " level"]  # of each level in a new draw
    kept: Float[Array, "*time"]


class Bank(NamedTuple):
    """The survivors, by the level of the step into the next row and the verdict on the last."""

    predicted: Marginals
    log_weight: Float[Array, " hypothesis"]
    misfits: Float[Array, " hypothesis"]  # as in `Branches`
    stray: Float[Array, "hypothesis sensor"] | None = None  # likewise


class Branches(NamedTuple):
    """Each survivor after a row, under each verdict on it."""

    filtered: Marginals
    log_weight: Float[Array, "hypothesis verdict"]
    misfits: Float[Array, "hypothesis verdict"]  # how many readings it has missed of late
    heard: Bool[Array, ""]  # whether the row had a reading
    stray: Float[Array, "hypothesis verdict sensor"] | None = None  # its innovation, if it is lost


class History(NamedTuple):
    """One history: the level of the step out of each row, and the verdict on the row."""

    level: Float[Array, " time"]
    verdict: Int[Array, " time"]


def ladder(system: System, rungs: tuple[float, ...] = _RUNGS) -> Ladder:
    """The chain that has the spread and the autocorrelation of the model's manoeuvres."""
    spread, kept = jnp.zeros_like(system.next_steps[0]), jnp.full_like(system.next_steps, _KEPT)
    if system.manoeuvres is not None:
        spread = system.manoeuvres.spread
        kept = jnp.where(system.manoeuvring, system.manoeuvres.decay.kept, kept)
    least = LEAST_SPACING * jnp.array(_RUNGS, kept.dtype)
    levels = jnp.array(rungs, kept.dtype) * (0.8 * spread)
    levels = jnp.where(jnp.abs(levels) > jnp.abs(least), levels, least)
    chance = jnp.exp(-(levels**2) / (2 * spread**2 + 1e-6)) + _LEAST_WEIGHT
    return Ladder(levels, chance / chance.sum(), kept)


def verdicts(method: Method, innovations: Residuals) -> Float[Array, "verdict sensor"]:
    """The method's ways to weigh a row; and last, if it allows for outliers, to ignore the row."""
    weights = jnp.where(innovations.seen, jnp.atleast_2d(method.first_weights(innovations)), 0)
    return jnp.pad(weights.astype(innovations.value.dtype), ((0, int(method.reweighs)), (0, 0)))


def count_verdicts(method: Method, sensors: int, dtype: DTypeLike) -> int:
    ones = jnp.ones(sensors, dtype)
    return len(jax.eval_shape(lambda: verdicts(method, Residuals(ones, ones, ones > 0, ones))))


def places(verdict_count: int) -> tuple[Int[np.ndarray, " place"], Int[np.ndarray, " place"]]:
    """Each survivor's level and verdict: every pair of them, and last the two plain filters."""
    level, verdict = np.divmod(np.arange(len(_RUNGS) * verdict_count), verdict_count)
    return np.pad(level, (0, 2)), np.pad(verdict, (0, 2))


@jit
def best_history(system: System, method: Method) -> History:
    """Filter the recording with the bank, and trace the likeliest survivor's history back."""
    readings, n = system.rows.readings, len(system.prior.mean)
    # A row that reads no more than a place, which is half the state, cannot vouch for itself.
    only_a_place = 2 * readings.shape[1] <= _together(method) * n
    mistakes_trips = only_a_place and method.reweighs and system.manoeuvres is not None
    chain = ladder(system, _EVEN_RUNGS if mistakes_trips else _RUNGS)
    level, verdict = places(count_verdicts(method, readings.shape[1], readings.dtype))

    def step(bank: Bank, scanned: tuple[Rows, Array]) -> tuple[Bank, Array]:
        bank, (row, kept) = runs_last((bank, scanned), n)
        branches = runs_last(branch(system, method, bank, row), n)
        return runs_last(prune(system, branches, chain._replace(kept=kept), row), n)

    def trace(survivor: Array, parents: Array) -> tuple[Array, Array]:
        return parents[survivor], survivor

    priors = jax.tree.map(lambda x: lax.broadcast(x, level.shape), system.filter_prior)
    start = Bank(priors, jnp.log(chain.chance)[level], 0 * chain.levels[level])
    if mistakes_trips:
        start = start._replace(stray=jnp.zeros((len(level), readings.shape[1]), readings.dtype))
    bank, parents = fused(lambda: scan(step, start, (system.rows, chain.kept)))
    _, history = scan(trace, first_best(bank.log_weight), parents, reverse=True)
    return History(chain.levels[level][history], jnp.asarray(verdict, jnp.int32)[history])


def branch(system: System, method: Method, bank: Bank, row: Rows) -> Branches:
    def one_hypothesis(
        predicted: Marginals, stray: Array | None
    ) -> tuple[Marginals, Array, Array, Array | None]:
        innovations = system.compare(predicted, row)
        weights = verdicts(method, as_residuals(innovations, row.seen))
        update = partial(_update, system, method, row, predicted, innovations)
        filtered, scores, misfits, some_good = fused_vmap(update)(weights)
        if stray is not None:
            cost, stray = _cost_of_agreeing(innovations, row.seen, some_good, stray)
            scores -= cost
        return filtered, scores, misfits, stray

    filtered, scores, misfits, stray = fused_vmap(one_hypothesis)(bank.predicted, bank.stray)
    total = bank.log_weight[:, None] + scores
    # The comparison makes a NaN lose too.
    total = jnp.where(total > _IMPOSSIBLE, total, _IMPOSSIBLE)
    heard = row.seen.any()
    # With manoeuvres a wide survivor is cheap, and would hold its place by accepting outliers.
    earlier = ~system.manoeuvring * jnp.where(heard, _REMEMBERED * bank.misfits, bank.misfits)
    return Branches(filtered, total, earlier[:, None] + misfits, heard, stray)


def _cost_of_agreeing(
    innovations: Comparison,
    seen: Bool[Array, " sensor"],
    some_good: Float[Array, " verdict"],
    stray: Float[Array, " sensor"],
) -> tuple[Float[Array, " verdict"], Float[Array, "verdict sensor"]]:
    """What it costs to lose a row that agrees with a lost one before it; and the next `stray`.

    A trip that ends where it began is no coincidence, but a motion model prices it at about 1 / D²,
    for a squared distance of D predicted variances. So it would pass for a run of outliers. Those
    seldom agree, though, and each pair that does is charged 1 / D: three rows make up for it.
    """
    error = jnp.where(seen, innovations.residual, 0)
    farther = jnp.maximum((error**2).sum(), (stray**2).sum())
    agrees = seen.any() & (((error - stray) ** 2).sum() < _AGREEING**2 * farther)
    price = 1 / (1 + (error**2 / (1 + innovations.spread)).sum())
    cost = jnp.where(agrees, -jnp.log(some_good + price * (1 - some_good)), 0)
    return cost, jnp.where(seen.any(), jnp.where(some_good[:, None] < 0.5, error, 0), stray)


def _promise(
    branches: Branches, added: Float[Array, "place state"]
) -> Float[Array, "place hypothesis"]:
    """What counts in pruning besides the weight, so that the survivors stay unlike each other.

    Under the first verdict the likeliest survives. Under the method's others it is the likeliest of
    those that explain the most readings, as each one counts for a decisive lead. So a lost track
    can be found again. The count fades slowly, as the next rows may not tell the two tracks apart.

    Under all but the first, each is charged what it will cost to narrow it: ½ ln det P, with P no
    narrower than the next step's noise, whose log standard deviations are `added`. To catch up with
    a target takes a row for its position and another for its velocity, and without the charge a
    survivor that has paid for both would always lose to one that has paid for the first alone.
    """
    count = branches.misfits.shape[1]
    _, verdict = places(count)
    stds = jax.vmap(jax.vmap(diagonal))(branches.filtered.factor)
    widths = jnp.log(jnp.where(stds > 0, stds, 1)).swapaxes(0, 1)[verdict]
    half_log_det = jnp.maximum(widths, added[:, None]).sum(2)
    missed = (branches.misfits - branches.misfits.min(0)).T[verdict]
    ignores = (verdict == count - 1)[:, None]
    promise = jnp.where(ignores, 0, -_DECISIVE * missed) - half_log_det
    promise = jnp.where(jnp.abs(promise) < -_IMPOSSIBLE, promise, _IMPOSSIBLE)
    return jnp.where(verdict[:, None] == 0, 0, promise)


def prune(
    system: System, branches: Branches, chain: Ladder, row: Rows
) -> tuple[Bank, Int[Array, " hypothesis"]]:
    """For each next level and each verdict: the likeliest parent, and its prediction."""
    (level, verdict), dtype = places(branches.log_weight.shape[1]), branches.log_weight.dtype
    same = jnp.asarray(level[:, None] == level, dtype)
    moves = jnp.log(chain.kept * same + (1 - chain.kept) * chain.chance[level, None])
    total = moves + branches.log_weight.T[verdict]
    usual = system.step_noise(branches.filtered.mean[-1, 0], row)
    added = jnp.log(((system.jolt(chain.levels) * usual) ** 2).sum(2))[level] / 2
    # A row without readings decides nothing, so each hypothesis keeps its last verdict.
    unchanged = jnp.where(verdict[:, None] == verdict, 0, _IMPOSSIBLE).astype(dtype)
    likeliest = first_best(total + jnp.where(branches.heard, _promise(branches, added), unchanged))
    plain = jnp.stack([_plain_parent(system, branches), jnp.int32(len(level) - 1)])
    parents = jnp.concatenate([likeliest[:-2], plain])
    # Unless the model has manoeuvres it keeps its level too, or one that had widened all through a
    # gap would lose to one that had just begun to.
    own, free = np.arange(len(level), dtype=np.int32), branches.heard | system.manoeuvring
    best = jnp.where(free, total[own, parents], branches.log_weight[own, verdict])
    parents = jnp.where(free, parents, own)

    def predict(state: Marginals, log_q_scale: Array) -> Marginals:
        moved = system.move(state, row)
        noise = system.jolt(log_q_scale) * system.step_noise(state.mean, row)
        spread = jnp.concatenate([moved.slope.T, moved.bend.T, noise], axis=1)
        factor, _ = triangularize(spread, len(spread))
        return Marginals(system.space.wrap_angles(moved.value), factor)

    carried = branches.filtered, branches.misfits, branches.stray
    chosen, misfits, stray = jax.tree.map(lambda table: table[parents, verdict], carried)
    predicted = fused_vmap(predict)(chosen, chain.levels[level])
    return Bank(predicted, best - best.max(), misfits, stray), parents


def _plain_parent(system: System, branches: Branches) -> Int[Array, ""]:
    """The parent of the first plain filter: itself, for as long as it differs from the likeliest.

    A plain filter narrows down slowly and surely, while bolder ones may lead with a wrong mode,
    such as the track's mirror image in a line of anchors. The second plain filter is never touched,
    so that the search can do no worse. Over a long recording it falls behind, so the first takes
    the likeliest one's state if it has no hope left, or if the two agree. They agree if its own
    points' mean squared distance under the other's Gaussian is within 3 times the n of equal ones.
    """
    weights = branches.log_weight[:, 0]
    plain, best = len(weights) - 2, first_best(weights)
    ours, theirs = (
        jax.tree.map(lambda x, at=at: x[at, 0], branches.filtered) for at in (plain, best)
    )
    gap = system.space.minus(ours.mean, theirs.mean)
    apart = (matmul(invert_lower(theirs.factor), jnp.column_stack([gap, ours.factor])) ** 2).sum()
    goes_on = (apart > 3 * len(gap)) & (weights[plain] > weights[best] - _DECISIVE)
    return jnp.where(goes_on, plain, best)


def first_best(scores: Float[Array, "*batch option"]) -> Int[Array, "*batch"]:
    """The first of the greatest. Near ties count as ties, so that rounding decides nothing."""
    near = scores >= scores.max(-1, keepdims=True) - 1e-3
    index = jnp.arange(scores.shape[-1], dtype=jnp.int32)
    return jnp.where(near, index, index[-1]).min(-1)


def _update(
    system: System,
    method: Method,
    row: Rows,
    predicted: Marginals,
    innovations: Comparison,
    weights: Float[Array, " sensor"],
) -> tuple[Marginals, Float[Array, ""], Float[Array, ""], Float[Array, ""]]:
    """The update q, a bound on the row's predictive log-density, how many readings q misses, and
    the chance that some are good.

        ln p(y) ≥ E_q[ln p(y | x)] − KL(q ‖ prediction).

    The first term is taken as the log-density at each reading's expected square, which by Jensen's
    inequality is no more, with h's curvature left out.

    It is exact for a linear h and Gaussian readings at full weight. A product of each reading's own
    predictive density would not do: by that, a wide prediction explains any scatter of outliers.
    """
    slope, n = innovations.predicted.slope, len(predicted.mean)
    force = weights * innovations.residual
    z, _ = update_by(innovations, row.seen, weights, force, n, method.narrows)
    state = to_state(predicted, z, system.space)
    # By h itself. Its regression on a very wide prediction would seem to explain anything.
    error = system.residual(state.mean, row)
    expected_square = error**2 + sum_rows(matmul(z.factor[: len(slope)].T, slope) ** 2)
    divergence = (z.mean**2 + (z.factor**2).sum(1) - 1).sum() / 2 - jnp.log(
        diagonal(z.factor)
    ).sum()
    misfits = (row.seen & ~(expected_square < 3**2)).astype(error.dtype).sum()
    fit, some_good = _log_likelihood(method, error, expected_square, row)
    return state, fit - divergence, misfits, some_good


def _log_likelihood(
    method: Method,
    error: Float[Array, " sensor"],
    expected_square: Float[Array, " sensor"],
    row: Rows,
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Of a row whose readings are noise or outliers, at a rate ρ of the row's own:

        ln Σ_ρ chance(ρ) Π_i [(1 − ρ) N(√W_i) + ρ · side_i · density / √(W_i + 9)]

    W is the expected square. `side` is 1 unless the method expects outliers of one sign, and the 9
    is larger if it expects gross ones. The model's factor scales ρ's odds for each reading. The
    second result is the chance that some reading is good.
    """
    seen, odds = row.seen, row.outlier_odds
    if not method.reweighs:
        return -jnp.where(seen, expected_square, 0).sum() / 2, jnp.ones((), error.dtype)
    near = max(getattr(method, "least_scale", 0), 3) ** 2
    if (size := _together(method)) == 1:
        good = jnp.exp(-jnp.minimum(expected_square, HOPELESS) / 2) / math.sqrt(2 * math.pi)
        side = 1 + method.first_skew * jnp.clip(error, -1, 1)
        bad = _OUTLIER_DENSITY * side * jnp.sqrt(1 / (expected_square + near))
    else:  # Each further reading of a group spreads an outlier over about 3 √W more.
        square, count = group_sums(expected_square, seen, size)
        good = jnp.exp(-(jnp.minimum(square, 2 * HOPELESS) + count * math.log(2 * math.pi)) / 2)
        bad = 3 * _OUTLIER_DENSITY * jnp.exp(-count * jnp.log(9 * (square + near)) / 2)
        bad = jnp.maximum(bad, 1 / -_IMPOSSIBLE)  # In float32 both densities could round to 0.
        seen, odds = count > 0, None if odds is None else group_means(odds, seen, size)
    rates, chances = (jnp.array(each, error.dtype) for each in (_ROW_RATES, _ROW_CHANCES))
    rates = tilt(rates[:, None], odds)
    each = sum_rows(runs_last(jnp.where(seen, jnp.log(good + rates * (bad - good)), 0)).T)
    fit = each.max() + jnp.log((chances * jnp.exp(each - each.max())).sum())
    # The row's likeliest reading stands for them all.
    rate = tilt(_ROW_RATE, odds)
    return fit, jnp.where(seen, (1 - rate) * good / (good + rate * (bad - good)), 0).max()


def _together(method: Method) -> int:
    """How many consecutive readings share a verdict."""
    return getattr(method, "together", 1)
