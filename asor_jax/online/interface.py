"""Robust filtering and fixed-lag smoothing, a row at a time."""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from asor_jax.checks import check_count, is_traced, real_array, under_transformation
from asor_jax.kalman.sigma_points import Unscented
from asor_jax.linalg.states import WIDE, Space
from asor_jax.model import Model, check_model
from asor_jax.online.step import OnlineState, first_state, next_state
from asor_jax.outliers.method import Method, check_takes_odds
from asor_jax.posterior import RowEstimate
from asor_jax.smoothing.doubts import DoubtfulResult
from asor_jax.smoothing.options import as_method
from asor_jax.smoothing.prepare import as_inputs, as_rule, check_steps, sensor_count


# Not an Equinox module, whose methods `lax.scan` and `jax.jit` cannot hash.
@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False, init=False)
class Online:
    """The smoother for readings that come a row at a time, in fixed memory and time.

    Args:
        model: as for `smooth`, but with nothing that has T rows. Its lasting errors are estimated
            along with the state. Its prior sets the floating type.
        method: how outliers are treated. None is `Adaptive()`.
        lag: how many rows an estimate waits for. 0 is a filter.
        sigma_points: as for `smooth`.

    Examples:
        ```python
        online = asor.Online(model, lag=2)
        state = online.init()
        for row in readings:
            state, estimate = online.step(state, row)
        print(estimate.row, estimate.mean)
        ```
    """

    model: Model
    method: Method
    lag: int
    sigma_points: Unscented

    def __init__(
        self,
        model: Model,
        method: Method | None = None,
        *,
        lag: int = 0,
        sigma_points: Unscented | str = "unscented",
    ) -> None:
        check_model(model)
        check_count("lag", lag, 0)
        _check_timeless(model)
        rule, method = as_rule(sigma_points), as_method(method)
        check_takes_odds(method, model.outlier_odds)
        vars(self).update(model=model, method=method, lag=int(lag), sigma_points=rule)

    def init(self, inputs: PyTree = None) -> OnlineState:
        """The state before the first row.

        Args:
            inputs: any one row's, if the number of sensors can be told from nothing else.
        """
        sensors = _count_sensors(self.model, as_inputs(inputs))
        _warn_of_wide_angles(self.model)
        return first_state(self.model, self.method, self.lag, sensors)

    def step(
        self, state: OnlineState, readings: Any, inputs: PyTree = None
    ) -> tuple[OnlineState, RowEstimate]:
        """Take in a row, and estimate the one `lag` rows back. It is a pure function.

        Args:
            state: what `init` or the last step returned.
            readings: (m,). NaN, inf or a masked entry is no reading.
            inputs: this row's, for h and for the step into it.

        Returns:
            The next state, and the estimate.
        """
        if not isinstance(state, OnlineState):
            raise TypeError(
                f"state must be what init returns, or the first of the two things that step "
                f"returns; got {type(state).__name__}."
            )
        readings, inputs = real_array("readings", readings), as_inputs(inputs)
        rows, sensors = state.site.push.shape[-2:]
        if rows != self.lag + 1:
            raise ValueError(f"state was made for lag={rows - 1}, not {self.lag}: call init again.")
        if readings.shape != (sensors,):
            raise ValueError(
                f"readings must be one row, of shape (m,) = ({sensors},), got {readings.shape}. "
                "Mark a silent sensor with NaN. For many rows use jax.lax.scan(online.step, state, "
                "measurements). If m depends on the inputs, pass one row's to init."
            )
        if callable(self.model.dynamics_cov) and not is_traced((inputs, state)) and state.rows > 0:
            check_steps(self.model, jax.tree.map(_twice, inputs))
        return next_state(self.model, self.method, self.sigma_points, state, readings, inputs)

    def tree_flatten(self) -> tuple[tuple[Model, Method, Unscented], int]:
        return (self.model, self.method, self.sigma_points), self.lag

    @classmethod
    def tree_unflatten(cls, lag: int, parts: tuple[Model, Method, Unscented]) -> "Online":
        online = object.__new__(cls)
        vars(online).update(model=parts[0], method=parts[1], lag=lag, sigma_points=parts[2])
        return online


def _twice(leaf: Any) -> Any:
    return (np if isinstance(leaf, np.ndarray) else jnp).stack([leaf, leaf])


def _warn_of_wide_angles(model: Model) -> None:
    space = Space.of(model)
    if space.flat or under_transformation():
        return
    wide = np.asarray(space.turning(len(model.initial_mean))) & (
        np.diag(model.initial_cov) > WIDE**2
    )
    if wide.any():
        warnings.warn(
            f"The prior leaves state {wide.argmax()}, an angle or a rotation, wide open. Online "
            "linearises about one value of it, so unless f and h are linear in it, or a sensor "
            "reads it at once, it may settle on a wrong one. smooth tries all sides: run it on the "
            "first rows, and take its last mean and covariance as the prior.",
            DoubtfulResult,
            stacklevel=3,
        )


def _check_timeless(model: Model) -> None:
    if not callable(model.dynamics_cov) and model.dynamics_cov.ndim == 3:
        raise ValueError(
            "Online needs a dynamics_cov with no axis of time. Pass one (n, n) matrix, or a "
            "function of a row's inputs such as `lambda u: u['Q']`."
        )
    for name in ("measurement_var", "outlier_odds"):
        if (table := getattr(model, name)) is None:
            continue
        if table.ndim == 2 and len(table) != 1:
            raise ValueError(
                f"Online needs {name} to be a number or (m,), got {table.shape}. For one that "
                f"changes, call Online(model.replace({name}=row), ...).step on each row, with the "
                "same state."
            )
        if not is_traced(table) and np.isnan(table).any():
            raise ValueError(f"Online needs {name} to hold no NaN: give a silent sensor any.")
    errors = model.errors
    if errors is not None and errors.growth is not None and errors.typical is None:
        raise ValueError(
            "Online needs SensorErrors' typical beside its growth, as there is no recording to "
            "take it from. Pass a typical reading, or use the model that calibrate returns."
        )


def _count_sensors(model: Model, inputs: PyTree) -> int:
    if inputs is not None:
        return sensor_count(model, jax.tree.map(lambda leaf: leaf[None], inputs))
    with suppress(ValueError):
        return sensor_count(model, None)
    for given in (model.angular, model.measurement_var, model.outlier_odds):
        if given is not None and given.size > 1:
            return given.shape[-1]
    with suppress(ValueError, TypeError, AttributeError):  # Most inputs are a time step.
        return sensor_count(model, np.ones(1))
    try:
        return sensor_count(model, None)
    except ValueError as error:
        raise ValueError(
            f"init cannot count the sensors. If h takes inputs, pass any one row's, as in "
            f"init(inputs). {error}"
        ) from error
