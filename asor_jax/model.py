"""What goes in: a state-space model with independent sensors."""

import dataclasses
import functools
import types
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from asor_jax.calibrated import Calibration
from asor_jax.checks import (
    check_covariance,
    check_range,
    check_rotations,
    check_shape,
    float_array,
    is_traced,
    mask_array,
    once,
    rotation_starts,
)
from asor_jax.layout import Appended, appended, unchecked
from asor_jax.noise import Manoeuvres, SensorErrors
from asor_jax.summary import describe

NOT_A_MATRIX = (
    "measurement_var holds one variance a sensor, not a matrix: each reading is judged on its own, "
    "so their noises must be independent. For a diagonal R pass np.diagonal(R, 0, -2, -1). For "
    "correlated sensors, put the noise that they share in the state (see the guide), or whiten the "
    "readings and h with the inverse of np.linalg.cholesky(R) and pass 1."
)


class Model(eqx.Module):
    """x[k] = f(x[k−1]) + N(0, Q) and y[k] = h(x[k]) + N(0, diag R), with n states and m sensors.

    Args:
        initial_mean: (n,), the prior mean of the first row.
        initial_cov: (n, n), its covariance. It may be singular.
        dynamics: f, as `x -> x`, or `(x, u) -> x` when inputs are given.
        dynamics_cov: Q, as (n, n), (T, n, n) or `u -> (n, n)`. Entry k is the step into row k, so
            entry 0 is never used. It may be singular.
        measurement: h, as `x -> (m,)`, or `(x, u) -> (m,)` when inputs are given.
        measurement_var: R, the variance of a good reading: a number, (m,), (T, 1) or (T, m). It
            may be NaN where there is no reading.
        angular: (m,) bool, the readings that are angles in radians.
        angular_state: (n,) bool, the states that are.
        errors: the sizes of the sensors' errors that outlast a reading. None is no such errors.
        manoeuvres: how Q varies along the path. None is not at all.
        time_step: the time into a row, as a number or `u -> number`, in which drifts and
            manoeuvres are timed. None counts rows, but `tracking_model` knows its own steps.
        outlier_odds: a positive factor on each reading's prior odds of being an outlier: a number,
            (m,), (T, 1) or (T, m). It may be NaN where there is no reading. The default method,
            `ASOR` and `SOR` take it, and the others refuse it.
        rotations: the states at which a rotation vector of three begins, as in [6]. f and h get
            and give rotation vectors. Their Q, covariances and errors are in the body's frame: the
            truth is R · exp(δ), for the mean R and an error δ.
        noise_gain: G, as (n, k), `x -> (n, k)`, or `(x, u) -> (n, k)` when inputs are given. A step
            then adds G · w to f(x), for w ~ N(0, Q), and Q is (k, k). The smoother takes G at its
            estimate of x.

    `calibrate` learns the noise and the errors from a recording. Printing a model sums them up.

    Examples:
        ```python
        walker = asor.Model(
            initial_mean=[10.0, 10.0],
            initial_cov=np.eye(2),
            dynamics=lambda x: x,
            dynamics_cov=0.05 * np.eye(2),
            measurement=lambda x: jnp.linalg.norm(x - anchors, axis=1),
            measurement_var=0.01,
        )
        print(walker.replace(measurement_var=0.04))
        ```
    """

    initial_mean: Float[Array, " state"]
    initial_cov: Float[Array, "state state"]
    dynamics: Callable[..., Float[Array, " state"]]
    dynamics_cov: Float[Array, "*time state state"] | Callable[[Any], Float[Array, "state state"]]
    measurement: Callable[..., Float[Array, " sensor"]]
    measurement_var: Float[Array, "..."]
    angular: Bool[Array, " sensor"] | None
    angular_state: Bool[Array, " state"] | None
    errors: SensorErrors | None = None
    manoeuvres: Manoeuvres | None = None
    time_step: Float[Array, ""] | Callable[[Any], Float[Array, ""]] | None = None
    outlier_odds: Float[Array, "..."] | None = None
    noise_gain: Float[Array, "state noise"] | Callable[..., Float[Array, "state noise"]] | None = (
        None
    )
    rotations: tuple[int, ...] = eqx.field(default=(), static=True)

    def __init__(
        self,
        initial_mean: Any,
        initial_cov: Any,
        dynamics: Callable[..., Any],
        dynamics_cov: Any,
        measurement: Callable[..., Any],
        measurement_var: Any,
        angular: Any = None,
        angular_state: Any = None,
        errors: SensorErrors | None = None,
        *,
        manoeuvres: Manoeuvres | None = None,
        time_step: Any = None,
        outlier_odds: Any = None,
        rotations: Any = None,
        noise_gain: Any = None,
    ) -> None:
        self.initial_mean = float_array("initial_mean", initial_mean)
        self.initial_cov = float_array("initial_cov", initial_cov)
        self.dynamics = _as_pytree("dynamics", dynamics)
        convert = _as_pytree if callable(dynamics_cov) else float_array
        self.dynamics_cov = convert("dynamics_cov", dynamics_cov)
        self.measurement = _as_pytree("measurement", measurement)
        if callable(measurement_var):
            raise TypeError(
                "measurement_var must be numbers, not a function. For an R that depends on the "
                "inputs pass jax.vmap(function)(inputs), which is (T, m). For noise that grows "
                "with the reading pass errors=SensorErrors(growth=1)."
            )
        self.measurement_var = float_array("measurement_var", measurement_var)
        self.angular = None if angular is None else mask_array("angular", angular)
        self.angular_state = (
            None if angular_state is None else mask_array("angular_state", angular_state)
        )
        # A calibrated model's errors bring their `repeats` along, but not that model's manoeuvres.
        self.errors = _compact_errors(errors) if errors and appended(errors) else errors
        self.manoeuvres = manoeuvres
        convert = _as_pytree if callable(time_step) else float_array
        self.time_step = None if time_step is None else convert("time_step", time_step)
        if callable(outlier_odds):
            raise TypeError(
                "outlier_odds must be numbers, not a function. For odds that depend on features of "
                "each row pass jax.vmap(function)(features), which is (T, m)."
            )
        self.outlier_odds = (
            None if outlier_odds is None else float_array("outlier_odds", outlier_odds)
        )
        convert = _as_pytree if callable(noise_gain) else float_array
        self.noise_gain = None if noise_gain is None else convert("noise_gain", noise_gain)
        self.rotations = rotation_starts(rotations)
        check_model(self)

    def replace(self, **changes: Any) -> "Model":
        """A copy with some of the arguments changed, as in `model.replace(errors=...)`."""
        new, held = dataclasses.replace(self, **changes), appended(self.errors)
        if held is None:
            return new
        return compact(new, "spread" in held.names and "manoeuvres" not in changes)

    @property
    def calibration(self) -> Calibration | None:
        """What `calibrate` found besides the sizes; None unless it learned lasting errors.

        `rival_weights` holds the probability of each explanation after the likeliest. `ambiguous`
        says whether a likely one put the path far away, and `unsettled` is 1 if the rounds ran out.
        `dynamics_shape`, (3, 3), is the learned shape of Q, which `dynamics_cov` does not
        include. All can be read under `jit`.
        """
        held = appended(self.errors)
        return None if held is None else held.get("calibration")

    def explanation(self, index: int) -> "Model":
        """With all the probability on one explanation: 0 is the likeliest, then come its rivals."""
        if (held := appended(self.errors)) is None or (found := self.calibration) is None:
            raise ValueError("explanation needs a model whose lasting errors were calibrated.")
        alone = np.eye(1 + len(found.rival_weights))[index, 1:]
        found = found._replace(rival_weights=jnp.asarray(alone))
        return compact(self, "spread" in held.names, calibration=found)

    def __getattribute__(self, name: str) -> Any:
        held = appended(self.errors) if name == "manoeuvres" else None
        if held and "spread" in held.names:
            return unchecked(Manoeuvres, {part: held.get(part) for part in ("spread", "time")})
        return super().__getattribute__(name)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle lacks some of the last fields."""
        optional = "errors", "manoeuvres", "time_step", "outlier_odds", "noise_gain"
        vars(self).update(dict.fromkeys(optional) | {"rotations": ()} | state)

    def __str__(self) -> str:
        if is_traced(self) or self.initial_mean.ndim != 1:
            return repr(self)
        noise = self.dynamics_cov, self.measurement_var, self.errors, self.manoeuvres
        return describe(self.dynamics, *noise, self.calibration, self.outlier_odds)


def without_odds(model: Model) -> Model:
    """For what is defined as having no outliers."""
    return (
        model if getattr(model, "outlier_odds", None) is None else model.replace(outlier_odds=None)
    )


def compact(
    model: Model, with_manoeuvres: bool, given: frozenset[str] = frozenset(), **entries: Any
) -> Model:
    """The same model, in as many arrays as it had in layout 2: see `layout.py`."""
    if model.errors is None or model.errors.typical is None or model.errors.groups is None:
        return model
    moved = vars(model.manoeuvres) if with_manoeuvres and model.manoeuvres else {}
    fields = {"errors": _compact_errors(model.errors, given, **moved, **entries)}
    fields["manoeuvres"] = None if moved else model.manoeuvres  # type: ignore[assignment]
    return unchecked(type(model), vars(model) | fields)


def _compact_errors(
    errors: SensorErrors, given: frozenset[str] = frozenset(), **entries: Any
) -> SensorErrors:
    assert errors.groups is not None
    if (held := appended(errors)) and "calibration" in held.names:
        entries.setdefault("calibration", held.get("calibration"))
        entries.setdefault("blocks", held.blocks)
        given |= held.names - set(held.neutral)
    if errors.repeats is not None:
        entries["repeats"] = errors.repeats
    held = Appended.of(errors.groups, given, typical=errors.typical, **entries)
    return unchecked(SensorErrors, vars(errors) | {"typical": held, "repeats": None})


@once
def check_model(model: Model) -> None:
    """Everything that can be checked without the data. `eqx.tree_at` bypasses the constructor."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be an asor_jax.Model, got {type(model).__name__}.")
    mean = float_array("initial_mean", model.initial_mean)
    if mean.ndim != 1 or not mean.size:
        raise ValueError(f"initial_mean must have shape (n,) with n ≥ 1, got {mean.shape}.")
    n = len(mean)
    check_range("initial_mean", mean)
    check_shape("initial_cov", model.initial_cov.shape, {"(n, n)": (n, n)})
    check_covariance("initial_cov", model.initial_cov)
    if not callable(model.dynamics_cov):
        shape = model.dynamics_cov.shape
        if model.noise_gain is None and (len(shape) > 3 or shape[-2:] != (n, n)):
            raise ValueError(
                f"dynamics_cov must have shape (n, n) = {(n, n)} or (T, n, n), got {shape}. "
                "A Q of another size needs a noise_gain."
            )
        if len(shape) not in (2, 3) or not shape[-1] or shape[-1] != shape[-2]:
            raise ValueError(f"dynamics_cov must have shape (k, k) or (T, k, k), got {shape}.")
        check_covariance("dynamics_cov", model.dynamics_cov, first_row=1)
    if model.angular_state is not None:
        check_shape("angular_state", model.angular_state.shape, {"(n,)": (n,)})
    check_rotations(model.rotations, n, model.angular_state)
    if model.noise_gain is not None and not callable(model.noise_gain):
        check_range("noise_gain", model.noise_gain)
    _check_variances(float_array("measurement_var", model.measurement_var))
    if model.outlier_odds is not None:
        _check_positive("outlier_odds", float_array("outlier_odds", model.outlier_odds))
    for name, kind in (("errors", SensorErrors), ("manoeuvres", Manoeuvres)):
        if not isinstance(given := getattr(model, name), kind | None):
            raise TypeError(f"{name} must be None or an asor_jax.{kind.__name__}, got {given!r}.")
    if model.errors is not None:
        model.errors.check()
    if model.time_step is not None and not callable(model.time_step):
        check_range("time_step", model.time_step, 0, closed=True)


def _check_variances(variance: Float[Array, "..."]) -> None:
    if is_traced(variance):
        return
    values = np.asarray(variance)
    square = values.ndim >= 2 and values.shape[-1] == values.shape[-2]
    if square and (values.ndim == 3 or ((values <= 0).any() and (values == values.T).all())):
        raise ValueError(NOT_A_MATRIX)
    _check_positive("measurement_var", variance)


def _check_positive(name: str, table: Float[Array, "..."]) -> None:
    """Whether a NaN falls where there is no reading, only the recording can tell."""
    if not is_traced(table):
        values = np.asarray(table)
        check_range(name, np.where(np.isnan(values), 1, values) if values.ndim else values, 0)


def _owns_arrays(function: Any) -> bool:
    """Whether it is a method of a module. Taken whole, it would hide the module's arrays, and a
    compiled program would go on using them after they had been updated in place."""
    if not isinstance(function, types.MethodType):
        return False
    leaves = jax.tree.leaves(function.__self__)
    return any(map(eqx.is_array, leaves)) and all(map(eqx.is_array_like, leaves))


def _as_pytree(name: str, function: Any) -> Any:
    """A bare function would be a leaf, which `jax.jit` and `jax.vmap` refuse."""
    if not callable(function):
        raise TypeError(
            f"{name} must be a function, got {type(function).__name__}. "
            "For a matrix M, pass `lambda x: M @ x`."
        )
    if type(function) is functools.partial and _owns_arrays(function.func):
        return eqx.Partial(_as_pytree(name, function.func), *function.args, **function.keywords)
    if _owns_arrays(function):
        return jax.tree_util.Partial(function.__func__, function.__self__)
    return jax.tree_util.Partial(function) if jax.tree_util.all_leaves([function]) else function
