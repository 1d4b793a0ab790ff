"""The paper's simulation: a turning target, watched by bearing and range sensors."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from asor_jax.backend import jit
from asor_jax.checks import bounded, check_count
from asor_jax.kalman.sigma_points import Unscented, regress
from asor_jax.linalg.dense import cholesky, square
from asor_jax.linalg.states import PLAIN
from asor_jax.model import Model
from asor_jax.models.motion import CoordinatedTurn
from asor_jax.models.sensors import Bearing, Range, Stack
from asor_jax.models.simulation import Simulation, as_chance, simulate
from asor_jax.models.tracking import tracking_model


class PaperScenario(eqx.Module):
    """Call it with a key for a `Simulation`.

    The first half of the sensors read bearings, and the second half ranges. The two kinds stand
    opposite each other on two lines 350 m apart, one pair every 350 m.

    Args:
        sensors: how many, an even number.
        outlier_rate: the chance that a reading is an outlier.
        rows: the number of rows, a second apart.
        outlier_scale: an outlier's standard deviation, in units of the noise's.

    Examples:
        ```python
        paper = models.PaperScenario(sensors=4, outlier_rate=0.2, rows=30)(key)
        print(paper.measurements.shape, paper.states.shape)  # (30, 4) and (30, 5)
        ```
    """

    position: ClassVar[tuple[int, int]] = (0, 2)

    model: Model
    outlier_rate: Float[Array, "..."]
    outlier_scale: Float[Array, "..."]
    rows: int = eqx.field(static=True)

    def __init__(
        self,
        sensors: int = 50,
        outlier_rate: Any = 0.4,
        *,
        rows: int = 100,
        outlier_scale: Any = 1000**0.5,
    ) -> None:
        check_count("sensors", sensors, 2)
        check_count("rows", rows)
        if sensors % 2:
            raise ValueError(f"sensors must be even (half bearings, half ranges), got {sensors}.")
        j = np.arange(1, sensors // 2 + 1)
        bearings = Bearing(350.0 * np.stack([j - 1, j % 2], 1), math.radians(0.2) ** 2)
        ranges = Range(350.0 * np.stack([j - 1, (j + 1) % 2], 1), 10.0)
        motion = CoordinatedTurn(noise=0.1, turn_noise=1.75e-4)
        self.model = tracking_model(motion, Stack(bearings, ranges), *_prior(motion), dt=1.0)
        self.outlier_rate = as_chance("outlier_rate", outlier_rate)
        self.outlier_scale = bounded("outlier_scale", outlier_scale, 0, closed=True)
        self.rows = rows

    def __call__(self, key: PRNGKeyArray) -> Simulation:
        return simulate(
            key,
            self.model,
            self.rows,
            outlier_rate=self.outlier_rate,
            outlier_scale=self.outlier_scale,
        )


@jit
def _prior(motion: CoordinatedTurn) -> tuple[Float[Array, " state"], Float[Array, "state state"]]:
    """The paper's prior lies one step before the first row, so it is predicted once."""
    start, Q = jnp.array([0, 10, 0, -5, math.radians(-3)]), motion.cov(1.0)
    moved = regress(lambda x: motion(x, 1.0), start, cholesky(10 * Q), Unscented(), PLAIN)
    return moved.value, square(moved.slope.T) + square(moved.bend.T) + Q
