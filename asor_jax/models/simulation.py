"""Draw a path and its readings, outliers among them, from any model."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from asor_jax.backend import jit, matmul, scan
from asor_jax.backend.compiling import level_for
from asor_jax.checks import bounded, check_count, is_traced
from asor_jax.kalman.sigma_points import Unscented
from asor_jax.kalman.system import Rows
from asor_jax.linalg.dense import wrap
from asor_jax.model import Model, check_model
from asor_jax.smoothing.prepare import (
    as_inputs,
    build_system,
    check_steps,
    sensor_count,
    working_dtype,
)


class Simulation(NamedTuple):
    """One run: the model to smooth it with, what was read, and the truth.

    Attributes:
        model: the model that it was drawn from.
        measurements: (T, m), with NaN for a missing reading.
        states: (T, n), the true path.
        outliers: (T, m) bool, the readings that are outliers.
        inputs: the model's inputs, if it takes any.

    Examples:
        ```python
        print(run.outliers.mean(), np.isnan(run.without_outliers().measurements).mean())
        ```
    """

    model: Model
    measurements: Float[Array, "*run time sensor"]
    states: Float[Array, "*run time state"]
    outliers: Bool[Array, "*run time sensor"]
    inputs: PyTree = None

    def without_outliers(self) -> "Simulation":
        """The run with its outliers marked missing. `Gaussian()` on it is the ideal smoother."""
        return self._replace(measurements=jnp.where(self.outliers, jnp.nan, self.measurements))


def simulate(
    key: PRNGKeyArray,
    model: Model,
    rows: int,
    *,
    inputs: PyTree = None,
    outlier_rate: Any = 0.0,
    outlier_scale: Any = 1000**0.5,
    missing_rate: Any = 0.0,
) -> Simulation:
    """Simulate `rows` rows. The rates and the scale may be anything that broadcasts to (T, m).

    Args:
        key: a JAX random key.
        model: what to draw from. Its lasting errors, manoeuvres and `outlier_odds` play no part.
        rows: the number of rows, T.
        inputs: a pytree of arrays with T rows, for f, Q and h.
        outlier_rate: the chance that a reading is an outlier.
        outlier_scale: an outlier adds a fresh draw with this many times the noise's standard
            deviation to the ordinary noise.
        missing_rate: the chance that a reading is NaN.

    Examples:
        ```python
        rates = np.array([0.0, 0.0, 0.0, 0.5])  # one bad sensor
        faulty = models.simulate(key, model, rows=40, outlier_rate=rates, missing_rate=0.1)
        ```
    """
    check_model(model)
    check_count("rows", rows)
    inputs = as_inputs(inputs)
    check_steps(model, inputs)
    settings = {
        "outlier_rate": as_chance("outlier_rate", outlier_rate),
        "outlier_scale": bounded("outlier_scale", outlier_scale, 0, closed=True),
        "missing_rate": as_chance("missing_rate", missing_rate),
    }
    return Simulation(model, *_draw(key, model, rows, inputs, settings), inputs)


def _level(_: PRNGKeyArray, model: Model, rows: int, *__: Any) -> int:
    return level_for(rows, len(model.initial_mean), np.size(model.measurement_var))


@partial(jit, level=_level)
def _draw(
    key: PRNGKeyArray, model: Model, rows: int, inputs: PyTree, settings: dict[str, Array]
) -> tuple[Float[Array, "time sensor"], Float[Array, "time state"], Bool[Array, "time sensor"]]:
    shape, dtype = (rows, sensor_count(model, inputs)), working_dtype(model)
    for name, value in settings.items():
        if value.ndim > 2 or any(
            a not in (1, b) for a, b in zip(value.shape[::-1], shape[::-1], strict=False)
        ):
            raise ValueError(f"{name} must broadcast to (T, m) = {shape}, got {value.shape}.")
    keys = jax.random.split(key, 4)

    def step(state: Array, scanned: tuple[Rows, Array]) -> tuple[Array, Array]:
        row, shock = scanned
        state = system.space.wrap(state)
        moved = system.dynamics(state, row.next_inputs)
        return system.space.plus(moved, matmul(system.step_noise(state, row), shock)), state

    with jax.default_matmul_precision("highest"):
        # With no readings, so that none counts as a repeat.
        system = build_system(model, jnp.full(shape, jnp.inf, dtype), inputs, Unscented())
        n, k = len(model.initial_mean), system.rows.next_noise_factor.shape[-1]
        shocks = jax.random.normal(keys[0], (rows + 1, max(n, k)), dtype)
        start = system.space.plus(system.prior.mean, matmul(system.prior.factor, shocks[0, :n]))
        _, states = scan(step, start, (system.rows, shocks[1:, :k]))
        exact = jax.vmap(system.measurement)(states, inputs)
    missing = jax.random.uniform(keys[1], shape) < settings["missing_rate"]
    outliers = (jax.random.uniform(keys[2], shape) < settings["outlier_rate"]) & ~missing
    noise, extra = jax.random.normal(keys[3], (2, *shape), dtype)
    noise = noise + outliers * settings["outlier_scale"].astype(dtype) * extra
    readings = wrap(exact + noise * system.rows.noise_std, model.angular)
    return jnp.where(missing, jnp.nan, readings), states, outliers


def as_chance(name: str, value: Any) -> Float[Array, "..."]:
    chance = bounded(name, value, 0, closed=True)
    if not is_traced(chance) and np.max(np.asarray(chance)) > 1:
        raise ValueError(f"{name} must be between 0 and 1, got {np.max(np.asarray(chance)):g}.")
    return chance
