"""Where a filter begins, if the prior leaves an angle or a rotation wide open.

A filter linearises about one heading, and from the opposite one it would settle on a wrong path. So
such a prior is cut into narrow parts, a quarter turn apart, as in a Gaussian-sum filter. Each part
filters the recording, and the one that predicts it best is where all filters begin. Sweeps that
linearise about the posterior still have the whole prior.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from asor_jax.backend import jit, matmul
from asor_jax.kalman.forward import forward
from asor_jax.kalman.system import Comparison, Marginals, Rows, System
from asor_jax.linalg.dense import over, triangularize
from asor_jax.linalg.states import WIDE
from asor_jax.outliers.adaptive import Adaptive
from asor_jax.outliers.method import Method
from asor_jax.smoothing.estimate import errors_as_noise
from asor_jax.smoothing.fixed_point import repeat
from asor_jax.smoothing.trees import choose, without_gradient
from asor_jax.smoothing.weighing import as_residuals

_CENTRES = np.array([0, 1, -1, 2]) * math.pi / 2
_MOST_CUTS = 3  # as for a rotation that is wholly unknown
# ln of the odds that decide between two beginnings.
_DECISIVE = 3.0


class _Cuts(NamedTuple):
    """The directions in which the prior is wide, the widest first."""

    axes: Float[Array, "cut state"]  # orthonormal, in units of the prior's factor
    widths: Float[Array, " cut"]  # the standard deviation of the turn along each
    wide: Bool[Array, " cut"]


class _Trials(NamedTuple):
    """The first is of the whole prior, and the others of its parts."""

    done: Int[Array, ""]
    scores: Float[Array, " trial"]
    ends: Float[Array, "trial state"]  # the prediction of the last row


def choose_beginning(system: System, method: Method) -> tuple[System, Bool[Array, ""] | None]:
    """With its `beginning`; and whether another one, which ends elsewhere, is about as likely."""
    if system.space.flat:
        return system, None
    beginning, ambiguous = _best_part(errors_as_noise(system)[0], method)
    return replace(system, beginning=beginning), ambiguous


@jit
def _best_part(system: System, method: Method) -> tuple[Marginals, Bool[Array, ""]]:
    cuts, mean = _widest_cuts(without_gradient(system)), system.prior.mean
    count = jnp.where(cuts.wide.any(), 1 + len(_CENTRES) ** cuts.wide.sum(), 0)

    def try_next(last: _Trials) -> _Trials:
        part, log_weight = _part(system, cuts, last.done)
        score, end = _predictive_score(replace(system, beginning=part), method)
        score = jnp.where(jnp.isfinite(score), score + log_weight, -jnp.inf)
        scores, ends = last.scores.at[last.done].set(score), last.ends.at[last.done].set(end)
        return without_gradient(_Trials(last.done + 1, scores, ends))

    most = 1 + len(_CENTRES) ** len(cuts.wide)
    unscored = jnp.full(most, -jnp.inf, mean.dtype)
    none = _Trials(jnp.int32(0), unscored, jnp.zeros((most, len(mean)), mean.dtype))
    _, scores, ends = repeat(lambda last: last.done < count, try_next, none, most, False)
    # The whole prior is exact for a linear model, so a part must do clearly better.
    best = scores.at[0].add(_DECISIVE).argmax()
    elsewhere = system.space.turn(system.space.minus(ends, ends[best])) > WIDE
    return _part(system, cuts, best)[0], (elsewhere & (scores > scores.max() - _DECISIVE)).any()


def _widest_cuts(system: System) -> _Cuts:
    """By Cholesky's method with pivoting, among the states that turn."""
    rest, space = system.prior.factor, system.space
    axes, widths = [], []
    for _ in range(min(_MOST_CUTS, len(rest))):
        variances = jnp.where(space.turning(len(rest)), (rest**2).sum(1), 0)
        axes.append(over(rest[variances.argmax()], jnp.sqrt(variances.max())))
        column = matmul(rest, axes[-1])
        widths.append(space.turn(column))
        rest -= column[:, None] * axes[-1]
    return _Cuts(jnp.stack(axes), jnp.stack(widths), jnp.stack(widths) > WIDE)


def _part(system: System, cuts: _Cuts, trial: Int[Array, ""]) -> tuple[Marginals, Float[Array, ""]]:
    """A trial's Gaussian, and ln of its share of the prior. Each cut has a digit of its number."""
    (mean, factor), space = system.prior, system.space
    place = len(_CENTRES) ** (jnp.cumsum(cuts.wide) - cuts.wide)
    widths = jnp.where(cuts.wide, cuts.widths, WIDE)
    centres = jnp.asarray(_CENTRES, mean.dtype)[(trial - 1) // place % len(_CENTRES)]
    z = jnp.where(cuts.wide, centres / widths, 0)
    change = matmul(factor, matmul(cuts.axes.T, z))
    narrow = factor - matmul(matmul(factor, cuts.axes.T * (1 - WIDE / widths)), cuts.axes)
    narrow = triangularize(space.carry(change, narrow), len(mean))[0]
    shares = jnp.log(math.sqrt(math.pi / 8) / widths) - z**2 / 2  # the density times the spacing
    part = Marginals(space.plus(mean, change), narrow), jnp.where(cuts.wide, shares, 0).sum()
    return choose(trial == 0, (system.prior, jnp.zeros((), mean.dtype)), part)


def _predictive_score(
    system: System, method: Method
) -> tuple[Float[Array, ""], Float[Array, " state"]]:
    """ln p(readings), if each has the variance R / weight; and where the filter ends.

    The weights are the default method's. Under bolder ones an outlier can seize the track after a
    gap, and the score would tell of that accident, not of the beginning.
    """

    def weights(innovations: Comparison, row: Rows) -> Float[Array, " sensor"]:
        if not method.reweighs:
            return row.seen.astype(innovations.residual.dtype)
        return row.seen * Adaptive().first_weights(as_residuals(innovations, row.seen))[0]

    def weigh(innovations: Comparison, row: Rows, _: None) -> tuple[Array, Array]:
        weight = weights(innovations, row)
        return weight, weight * innovations.residual

    def note(innovations: Comparison, row: Rows) -> Float[Array, ""]:
        weight = weights(innovations, row)
        each = jnp.log(jnp.where(row.seen, weight, 1)) - weight * innovations.residual**2
        return each.sum() / 2

    filtered = forward(system.with_runs_last(), weigh, None, method.narrows, note)
    return (filtered.log_gain + filtered.noted).sum(), filtered.predicted.mean[-1]
