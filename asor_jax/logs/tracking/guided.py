"""Let position fixes steer the first sweep, and hardly any other."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from asor_jax.outliers.method import Method, Residuals, State, Weights, sensor_weights


class Guided(Method):
    """`method`, for a model whose last `guides` sensors read a fix of the position.

    After a silence the prediction is too wide for ranges to find the tag again, and a fix narrows
    it. But fixes are made from the readings, so to keep them in the result would count those twice.
    Later sweeps give each row's fix only its `lasting` weight.
    """

    narrows: ClassVar[bool] = True

    method: Method
    guides: int = eqx.field(static=True)
    lasting: Float[Array, " time"]

    def first_weights(self, innovations: Residuals) -> Float[Array, "choice sensor"]:
        choices = jnp.atleast_2d(self.method.first_weights(self._ranges(innovations)))
        fixes = sensor_weights(innovations, 3.0)[-self.guides :]
        return jnp.concatenate([choices, jnp.tile(fixes, (len(choices), 1))], axis=1)

    def init(self, seen: Bool[Array, "time sensor"]) -> State:
        return self.method.init(seen[:, : -self.guides])

    def step(self, residuals: Residuals, state: State) -> tuple[Weights, State]:
        weights, state = self.method.step(self._ranges(residuals), state)
        fixes = jnp.tile(self.lasting[:, None], self.guides)
        ours = Weights(fixes, 0 * fixes, None if weights.site is None else (fixes, 0 * fixes))
        return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1), weights, ours), state

    def _ranges(self, residuals: Residuals) -> Residuals:
        return jax.tree.map(lambda x: x[..., : -self.guides], residuals)
