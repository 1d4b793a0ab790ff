"""Heavy-tailed noise on each reading."""

from typing import Any

from jaxtyping import Array, Float

from asor_jax.checks import float_array
from asor_jax.outliers.first_pass import MethodWithFirstPass
from asor_jax.outliers.method import Residuals, State, Weights, hyperparameter, rejection


class StudentT(MethodWithFirstPass):
    """Student-t noise with ν degrees of freedom and scale √R: w = (ν + 1) / (ν + W)."""

    nu: Float[Array, ""] = hyperparameter()

    def __init__(self, nu: Any = 4.0, c: Any = None, first_pass: str = "sensor") -> None:
        super().__init__(c, first_pass)
        self.nu = float_array("nu", nu)

    def step(self, residuals: Residuals, state: State) -> tuple[Weights, State]:
        return rejection((self.nu + 1) / (self.nu + residuals.expected_square)), state
