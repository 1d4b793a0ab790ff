"""Sigma-point rules, and the regression of a function on a Gaussian that they give."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from asor_jax.backend import each_row, fused_vmap, rows_apart, runs_last, sum_rows, unfused
from asor_jax.checks import check_range
from asor_jax.linalg.states import Space

# No point turns an angle or a rotation by more than this, in radians.
_FARTHEST_TURN = 1.0


class Unscented(eqx.Module):
    """The scaled unscented transform: the mean, and ±α√(n+κ) times each Cholesky column.

    A rule with nβ + α²κ < 0 is refused, since its covariance can turn negative.

    Args:
        alpha: the spread of the points. float32 cannot resolve a tiny one, and refuses it.
        beta: the centre's extra weight in the covariance. 2 suits a Gaussian.
        kappa: a further spread, above −n.

    Examples:
        ```python
        narrow = asor.smooth(model, readings, asor.Gaussian(), sigma_points=asor.Unscented(0.5))
        ```
    """

    alpha: float = eqx.field(default=1.0, static=True, converter=float)
    beta: float = eqx.field(default=2.0, static=True, converter=float)
    kappa: float = eqx.field(default=0.0, static=True, converter=float)

    def __check_init__(self) -> None:
        check_range("alpha", self.alpha, 0)
        check_range("beta", self.beta)
        check_range("kappa", self.kappa)

    def reach(self, n: int) -> float:
        """How many standard deviations the outer points lie from the mean."""
        return self.alpha * math.sqrt(n + self.kappa)


class Cubature(Unscented):
    """The third-degree cubature rule: 2n points of equal weight at ±√n standard deviations.

    It is `Unscented(alpha=1, beta=0, kappa=0)`, and `sigma_points="cubature"` is short for it.

    Examples:
        ```python
        plain = asor.smooth(model, readings, asor.Gaussian(), sigma_points=asor.Cubature())
        ```
    """

    def __init__(self) -> None:
        super().__init__(alpha=1.0, beta=0.0, kappa=0.0)


def check_rule(rule: Unscented, n: int, dtype: DTypeLike) -> None:
    if n + rule.kappa <= 0 or n * rule.beta + rule.alpha**2 * rule.kappa < 0:
        raise ValueError(
            "sigma_points must have kappa > −n and n·beta + alpha²·kappa ≥ 0, or a covariance can "
            f"turn negative; got alpha={rule.alpha}, beta={rule.beta}, kappa={rule.kappa}, n={n}."
        )
    # Second differences are divided by the squared reach, and their rounding error with them.
    least = 300 * math.sqrt(jnp.finfo(dtype).eps)
    if rule.reach(n) < least:
        raise ValueError(
            f"sigma_points has alpha={rule.alpha}, which {jnp.dtype(dtype).name} cannot resolve: "
            f"use an alpha of at least {rule.alpha * least / rule.reach(n):.1g} (the default is 1)."
        )


class Regression(NamedTuple):
    """g(mean + factor·z) ≈ value + z·slope + e·bend, for independent standard normal z and e.

    Its mean, covariance and cross-covariance are exactly the unscented transform's. Unlike the
    usual weighted sum, the covariance stays a sum of squares when the centre's weight is negative.
    """

    value: Float[Array, "*time out"]
    slope: Float[Array, "*time axis out"]
    bend: Float[Array, "*time axis out"]

    @property
    def unexplained(self) -> Float[Array, " out"]:
        """One row's variance that a linear function cannot account for."""
        return sum_rows(each_row(jnp.square, self.bend))

    @property
    def variance(self) -> Float[Array, " out"]:
        return sum_rows(each_row(lambda slope, bend: slope**2 + bend**2, self.slope, self.bend))

    def scaled(self, factor: Float[Array, " out"]) -> "Regression":
        """One row's regression of factor · g."""
        slope, bend = (each_row(lambda axis: axis * factor, part) for part in self[1:])
        return Regression(self.value * factor, slope, bend)

    def extended(self, shares: Float[Array, " axis"] | None) -> "Regression":
        """One row's, from the points of `narrowed` to the whole Gaussian, along the same line."""
        if shares is None:
            return self
        return self._replace(slope=each_row(jnp.divide, self.slope, shares[:, None]))


def regress(
    function: Callable[[Float[Array, " state"]], Float[Array, " out"]],
    mean: Float[Array, " state"],
    factor: Float[Array, "state state"],
    rule: Unscented,
    space: Space,
) -> Regression:
    """For a function from states to states."""
    n, (factor, shares) = len(mean), narrowed(factor, rule, space)
    points = spread_points(mean, factor, rule, space)
    outputs = unfused(runs_last(fused_vmap(function)(points), n))
    return runs_last(
        rows_apart(lambda table: regress_outputs(table, n, rule, space).extended(shares), outputs),
        n,
    )


def narrowed(
    factor: Float[Array, "state axis"], rule: Unscented, space: Space
) -> tuple[Float[Array, "state axis"], Float[Array, " axis"] | None]:
    """The factor to spread points by, and the share of each column that it has kept.

    Points that went round the circle would come back on the other side, and give any slope at all.
    """
    if space.flat:
        return factor, None
    turns = rule.reach(len(factor)) * space.turn(factor.T)
    shares = _FARTHEST_TURN / jnp.maximum(turns, _FARTHEST_TURN)
    return factor * shares, shares


def spread_points(
    mean: Float[Array, " state"], factor: Float[Array, "state axis"], rule: Unscented, space: Space
) -> Float[Array, "point state"]:
    """Columns of the factor along which the function is constant may be left out."""
    offsets = rule.reach(len(mean)) * factor.T
    if space.rotations:  # One sum, since each is a long program.
        points = space.plus(mean, jnp.concatenate([0 * mean[None], offsets, -offsets]))
    else:
        points = jnp.concatenate([mean[None], mean + offsets, mean - offsets])
    return runs_last(points, len(mean))


def regress_outputs(
    outputs: Float[Array, "point out"],
    states: int,
    rule: Unscented,
    space: Space,
) -> Regression:
    """From a function's values at `spread_points`. `space` is that of the values."""
    reach, n = rule.reach(states), len(outputs) // 2
    centre = outputs[0]
    sides = [
        each_row(lambda output: space.minus(output, centre), side)
        for side in (outputs[1 : n + 1], outputs[n + 1 :])
    ]
    slope = each_row(lambda ahead, behind: (ahead - behind) * (0.5 / reach), *sides)
    bend = each_row(lambda ahead, behind: (ahead + behind) * (0.5 / reach), *sides)
    total = sum_rows(bend)
    # The transform's covariance adds (β − α²) times the squared shift of the mean. Stretching the
    # bends along their average absorbs that term, whatever its sign.
    stretch = math.sqrt(max(0.0, 1 + n * (rule.beta - rule.alpha**2) / reach**2)) - 1
    bend = each_row(lambda axis: axis + total * (stretch / n), bend)
    return Regression(space.plus(centre, total * (1 / reach)), slope, bend)


def rounded_factor(
    mean: Float[Array, " state"], factor: Float[Array, "state state"], rule: Unscented, space: Space
) -> Float[Array, "state state"]:
    """The factor as the points hold it after rounding.

    Dividing slopes by this one keeps a constant state constant over any number of float32 rows.
    """
    reach, (factor, shares) = rule.reach(len(mean)), narrowed(factor, rule, space)
    offsets = reach * factor
    rounded = ((mean[:, None] + offsets) - (mean[:, None] - offsets)) * (0.5 / reach)
    if space.rotations:  # These are not rounded as a sum is.
        rounded = jnp.where(
            Space(None, space.rotations).turning(len(mean))[:, None], factor, rounded
        )
    return rounded if shares is None else rounded / shares
