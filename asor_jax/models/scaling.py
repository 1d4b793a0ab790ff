"""A covariance times a factor, or one a block, in any of the forms that a `Model` takes."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from asor_jax.backend import matmul
from asor_jax.linalg.dense import cholesky
from asor_jax.models.motion import CoordinatedTurn
from asor_jax.models.tracking import StepCov
from asor_jax.summary import numbers


class ScaledCov(eqx.Module):
    """A user's function for Q, times a fitted factor."""

    function: Callable[[Any], Float[Array, "state state"]]
    factor: Float[Array, ""]

    def __call__(self, inputs: Any) -> Float[Array, "state state"]:
        return self.factor * self.function(inputs)

    def __str__(self) -> str:
        return f"{self.factor:.3g} times the given function"


class BlockScaledCov(eqx.Module):
    """A function for Q, with a factor on each of its noises."""

    function: Callable[[Any], Float[Array, "noise noise"]]
    factors: Float[Array, " noise"]

    def __call__(self, inputs: Any) -> Float[Array, "noise noise"]:
        return _scale_noises(self.function(inputs), self.factors)

    def __str__(self) -> str:
        own = type(self.function).__str__ is not object.__str__
        function = self.function if own else "the given function"
        return f"{function}, by state times {numbers(self.factors)}"


def scale_blocks(value: Any, free: Float[Array, " block"], blocks: tuple[int, ...]) -> Any:
    """With each block's noise variance times exp(free). `blocks` has the block of each noise."""
    if not blocks:
        return value
    factors = jnp.exp(free)[np.array(blocks)]
    if isinstance(value, BlockScaledCov):
        return BlockScaledCov(value.function, value.factors * factors)
    motion = value.motion if isinstance(value, StepCov) else None
    if (
        isinstance(motion, CoordinatedTurn) and motion.blocks == blocks
    ):  # Files have no more arrays.
        noises = motion.noise, motion.turn_noise
        scaled = [(x * factors[at]).astype(x.dtype) for x, at in zip(noises, (0, -1), strict=True)]
        return StepCov(eqx.tree_at(lambda x: [x.noise, x.turn_noise], motion, scaled))
    if callable(value):
        return BlockScaledCov(value, factors)
    return jnp.vectorize(_scale_noises, signature="(k,k),(k)->(k,k)")(value, factors)


def _scale_noises(
    cov: Float[Array, "noise noise"], factors: Float[Array, " noise"]
) -> Float[Array, "noise noise"]:
    """L · diag(factors) · Lᵀ. For blocks that are independent, that is each times its factor."""
    lower = cholesky(jnp.asarray(cov))
    return matmul(lower * factors[None].astype(lower.dtype), lower.T)


def scale_cov(value: Any, free: Float[Array, "..."]) -> Any:
    if isinstance(value, BlockScaledCov):
        return BlockScaledCov(scale_cov(value.function, free), value.factors)
    if isinstance(value, ScaledCov):
        return ScaledCov(value.function, scale_cov(value.factor, free))
    if isinstance(value, StepCov):
        return StepCov(value.motion.scaled(jnp.exp(free)))
    if callable(value):
        return ScaledCov(value, jnp.exp(free))
    # An R that is NaN where there is no reading must stay out of the factor's gradient.
    known = jnp.isfinite(value)
    return jnp.where(known, jnp.where(known, value, 0) * jnp.exp(free), value).astype(value.dtype)
