"""Check a model against its recording, and lay the two out for the sweeps."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PyTree, Shaped

from asor_jax.backend import fused_vmap, jit, own_promotion, states_read
from asor_jax.backend.meshes import with_callers_axes
from asor_jax.backend.settings import callers_promotion
from asor_jax.checks import (
    check_choice,
    check_covariance,
    check_range,
    check_shape,
    is_key,
    is_traced,
    once,
    real_array,
)
from asor_jax.kalman.sigma_points import Cubature, Unscented, check_rule
from asor_jax.kalman.system import Marginals, Rows, System
from asor_jax.linalg.dense import cholesky
from asor_jax.linalg.states import Space
from asor_jax.model import NOT_A_MATRIX, Model, check_model
from asor_jax.sensor_errors.many_sensors import EXACT_SENSORS, PATTERNS
from asor_jax.smoothing.gaps import fill_gaps
from asor_jax.smoothing.priors import lay_out_errors, lay_out_manoeuvres, time_steps
from asor_jax.smoothing.repeats import count_repeats

_RULES = {"unscented": Unscented(), "cubature": Cubature()}
_PER_READING = "measurement_var", "outlier_odds"
_MANY_TURNS = 100.0  # radians
_CONSTANTS = (
    "For a value c that every row shares, let f or h close over it, or pass "
    "jnp.broadcast_to(c, (T, *jnp.shape(c)))."
)
_NO_STATE = (
    "Q cannot depend on the state. For noise that does, pass noise_gain=G, a function of the state "
    "as f is: a step then adds G · w, with w drawn from Q."
)


def as_rule(sigma_points: Unscented | str) -> Unscented:
    if isinstance(sigma_points, Unscented):
        return sigma_points
    check_choice("sigma_points, unless Unscented(...) or Cubature(),", sigma_points, _RULES)
    return _RULES[sigma_points]


def as_inputs(inputs: Any) -> PyTree:
    """A pytree of arrays, in which a list of numbers is one array rather than many leaves."""

    def is_table(node: Any) -> bool:
        if not isinstance(node, list | tuple) or not node:
            return False
        return is_table(node[0]) or isinstance(node[0], int | float | np.number)

    def as_array(leaf: Any) -> Any:
        return leaf if is_key(leaf) else real_array("inputs", leaf)

    return jax.tree.map(as_array, inputs, is_leaf=is_table)


def as_recording(model: Model, measurements: Any, inputs: Any) -> tuple[Any, PyTree]:
    """The recording as arrays, after every check that needs concrete values."""
    check_model(model)
    measurements, inputs = real_array("measurements", measurements), as_inputs(inputs)
    if measurements.ndim != 2 or not measurements.size:
        raise ValueError(
            "measurements must have shape (T, m), with at least one row and one sensor, got "
            f"{measurements.shape}. One sensor is (T, 1); for many runs use smooth_batch."
        )
    check_steps(model, inputs)
    for name in _PER_READING:
        _check_gaps(name, getattr(model, name), measurements)
    return measurements, inputs


def _table_forms(T: int, m: int) -> dict[str, tuple[int, ...]]:
    return {"a number": (), "(m,)": (m,), "(T, m)": (T, m), "(T, 1)": (T, 1), "(1, m)": (1, m)}


def _check_gaps(
    name: str, table: Float[Array, "..."] | None, measurements: Shaped[Array, "time sensor"]
) -> None:
    """R and the odds may be NaN only where there is no reading."""
    if table is None or is_traced((table, measurements)):
        return
    if jnp.shape(table) in _table_forms(*measurements.shape).values():
        values = np.asarray(table)
        if np.isnan(values).any():
            at_readings = np.where(np.isfinite(measurements), values, 1)
            check_range(f"{name}, wherever there is a reading,", at_readings, 0)


@once
def check_steps(model: Model, inputs: PyTree) -> None:
    """The values of a Q that is a function of the inputs."""
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(inputs)}
    if len(lengths) > 1 or lengths & {(), (0,)}:
        shapes = [leaf.shape for leaf in jax.tree.leaves(inputs)]
        raise ValueError(
            f"inputs must have T rows in every array, got shapes {shapes}. {_CONSTANTS}"
        )
    if callable(model.dynamics_cov) and lengths and not is_traced((model, inputs)):
        are_steps = hasattr(model.dynamics, "time_step") and getattr(inputs, "ndim", 0) == 1
        if are_steps and (back := np.asarray(inputs)[1:] < 0).any():
            raise ValueError(
                f"inputs, the time steps, must not be negative, but row {back.argmax() + 1}'s is. "
                "Sort the rows by their times."
            )
        covs = _compiled_covs(model, inputs)
        check_covariance("dynamics_cov(inputs)", covs, first_row=1)


@own_promotion()
def working_dtype(model: Model, *arrays: Shaped[Array, "..."]) -> DTypeLike:
    """The widest of the prior's and the data's floating types, and at least float32."""
    given = (model.initial_mean, model.initial_cov, *arrays)
    floats = [array for array in given if jnp.issubdtype(jnp.result_type(array), jnp.floating)]
    return jnp.promote_types(jnp.result_type(*floats), jnp.float32)


def sensor_count(model: Model, inputs: PyTree) -> int:
    shape = _output_shape("measurement", model.measurement, model.initial_mean, inputs)
    if len(shape) != 1:
        raise ValueError(f"measurement must return shape (m,), one entry a sensor, got {shape}.")
    return shape[0]


class _OfStateAndInputs(eqx.Module):
    """f, G or h in one form. Unlike a closure it is a pytree, so equal systems share traces."""

    function: Callable
    takes_inputs: bool = eqx.field(static=True)
    dtype: DTypeLike = eqx.field(static=True)

    def __call__(self, state: Float[Array, " state"], inputs: PyTree) -> Float[Array, " output"]:
        arguments = (state, inputs) if self.takes_inputs else (state,)
        return jnp.asarray(with_callers_axes(self.function, *arguments), self.dtype)


class _Constant(eqx.Module):
    value: Float[Array, "state noise"]

    def __call__(self, *_: Any) -> Float[Array, "state noise"]:
        return self.value


def build_system(
    model: Model,
    measurements: Shaped[Array, "time sensor"],
    inputs: PyTree,
    rule: Unscented,
    differentiable: bool = True,
) -> System:
    _check_shapes(model, measurements.shape, inputs)
    dtype = working_dtype(model, measurements)
    (T, m), n = measurements.shape, len(model.initial_mean)
    check_rule(rule, n, dtype)

    def next_rows(table: Array) -> Array:
        return jnp.concatenate([table[1:], table[-1:]])

    def with_inputs(function: Callable) -> Callable:
        return _OfStateAndInputs(function, inputs is not None, dtype)

    Q = _dynamics_covs(model, inputs) if callable(model.dynamics_cov) else model.dynamics_cov
    k, gain = Q.shape[-1], model.noise_gain
    steps = Q[None] if Q.ndim == 2 else jnp.concatenate([Q[1:], jnp.eye(k, dtype=dtype)[None]])
    if k == n:  # One call for all, since each costs compile time.
        factors = fused_vmap(cholesky)(
            jnp.concatenate([model.initial_cov[None], steps], dtype=dtype)
        )
        first_factor, factors = factors[0], factors[1:]
    else:
        first_factor = cholesky(model.initial_cov.astype(dtype))
        factors = fused_vmap(cholesky)(steps.astype(dtype))
    if gain is not None:
        gain = with_inputs(gain if callable(gain) else _Constant(gain))
    readings = measurements.astype(dtype)
    seen = jnp.isfinite(readings)
    readings = jnp.where(seen, readings, 0)
    if model.angular is not None:
        # An exact remainder, once: `wrap` would leave a huge angle with a huge rounding error.
        angles = jax.lax.stop_gradient(jnp.where(model.angular, readings, 0))
        huge = eqxi.unvmap_any(jnp.abs(angles).max() > _MANY_TURNS)
        turned = jax.lax.cond(huge, _remainder, lambda same: same, angles)
        readings = turned + (readings - angles)
    mean, first_inputs = model.initial_mean.astype(dtype), jax.tree.map(lambda u: u[0], inputs)
    measurement = with_inputs(model.measurement)
    variance = jnp.asarray(model.measurement_var, dtype)
    # The runs of a batch share R only while it does not depend on their gaps. So a traced R that
    # is unusable spoils the reading instead, where there is one.
    readings = jnp.where(seen & ~(variance > 0), jnp.nan, readings)
    variance, repeats = jnp.broadcast_to(jnp.where(variance > 0, variance, 1), (T, m)), None
    if model.errors is not None and model.errors.repeats is not None:
        repeats = model.errors.repeats.astype(dtype) * count_repeats(readings, seen).astype(dtype)
        variance = variance * (1 + repeats)
    next_steps = next_rows(time_steps(model, inputs, T).astype(dtype))
    prior = Marginals(mean, first_factor)
    fills = differentiable and getattr(model.measurement, "reads_inputs", True)
    system = System(
        prior=prior,
        rows=Rows(
            readings=readings,
            seen=seen,
            repeats=repeats,
            noise_std=jnp.sqrt(variance),
            inputs=fill_gaps(measurement, prior, inputs, seen) if fills else inputs,
            next_inputs=jax.tree.map(next_rows, inputs),
            next_noise_factor=jnp.broadcast_to(factors, (T, k, k)),
            outlier_odds=_lay_out_odds(model.outlier_odds, seen, dtype),
        ),
        dynamics=with_inputs(model.dynamics),
        measurement=measurement,
        angular=model.angular,
        space=Space.of(model),
        rule=rule,
        watched=states_read(measurement, mean, first_inputs),
        next_steps=next_steps,
        lasting=lay_out_errors(model, readings, seen, next_steps),
        manoeuvres=lay_out_manoeuvres(model, next_steps),
        patterns=m if m <= EXACT_SENSORS else PATTERNS,
        noise_gain=gain,
        jolted=getattr(model.dynamics, "jolted", None),
    )
    return with_learned_shape(system, model)


def _lay_out_odds(
    odds: Float[Array, "..."] | None, seen: Bool[Array, "time sensor"], dtype: DTypeLike
) -> Float[Array, "time sensor"] | None:
    """A network's exp may round to 0 or overflow. Traced odds below 0 give NaN, as R would."""
    if odds is None:
        return None
    odds, least = jnp.where(seen, jnp.asarray(odds, dtype), 1), float(jnp.finfo(dtype).eps) ** 2
    return jnp.where(odds >= 0, jnp.clip(odds, least, 1 / least), jnp.nan)


def with_learned_shape(system: System, model: Model) -> System:
    """With the shape of Q that `calibrate` found, if it looked for one."""
    found = model.calibration
    return system if found is None else system.shape_noise(found.dynamics_shape, found.axes)


def _remainder(angles: Float[Array, "time sensor"]) -> Float[Array, "time sensor"]:
    return jnp.where(jnp.abs(angles) > _MANY_TURNS, jnp.fmod(angles, 2 * jnp.pi), angles)


def _check_shapes(model: Model, shape: tuple[int, ...], inputs: PyTree) -> None:
    T, m, n = shape[0], sensor_count(model, inputs), len(model.initial_mean)
    if shape[1] != m:
        advice = "It looks transposed: pass measurements.T." if m == T else "Make the two agree."
        raise ValueError(
            f"measurements has shape {shape}, but the model's measurement function returns "
            f"{m} values, so (T, m) = (T, {m}) was expected. {advice}"
        )
    for leaf in jax.tree.leaves(inputs):
        if len(leaf) != T:
            raise ValueError(
                f"inputs must have T = {T} rows, as measurements has, got shape {leaf.shape}. "
                "Row k describes the step into row k, so the first step is a placeholder. "
                + _CONSTANTS
            )
    moved = _output_shape("dynamics", model.dynamics, model.initial_mean, inputs)
    check_shape("The output of dynamics", moved, {"(n,)": (n,)})
    if not callable(model.dynamics_cov):
        letter, k = noise_size(model, inputs)
        forms = {f"({letter}, {letter})": (k, k), f"(T, {letter}, {letter})": (T, k, k)}
        check_shape(_name_of_q(model), model.dynamics_cov.shape, forms)
    elif inputs is None:
        raise ValueError(
            f"dynamics_cov is a function of a row's inputs, so pass inputs=... {_NO_STATE}"
        )
    variances = _table_forms(T, m)
    if (given := jnp.shape(model.measurement_var)) == (m, m) and given not in variances.values():
        raise ValueError(NOT_A_MATRIX)
    check_shape("measurement_var", given, variances)
    if model.outlier_odds is not None:
        check_shape("outlier_odds", jnp.shape(model.outlier_odds), variances)
    if model.angular is not None:
        check_shape("angular", model.angular.shape, {"(m,)": (m,)})


def noise_size(model: Model, inputs: PyTree) -> tuple[str, int]:
    """Q's side: its letter in the docs, and its length."""
    n, gain = len(model.initial_mean), model.noise_gain
    if gain is None:
        return "n", n
    shape = (
        _output_shape("noise_gain", gain, model.initial_mean, inputs)
        if callable(gain)
        else gain.shape
    )
    if len(shape) != 2 or shape[0] != n or not shape[1]:
        raise ValueError(
            f"noise_gain must give shape (n, k) = ({n}, k), with a column for each noise in Q, "
            f"got {shape}."
        )
    return "k", shape[1]


def _name_of_q(model: Model) -> str:
    return "dynamics_cov" + (", for a noise_gain of k columns," * (model.noise_gain is not None))


def _dynamics_covs(model: Model, inputs: PyTree) -> Float[Array, "time noise noise"]:
    letter, k = noise_size(model, inputs)
    with jax.default_matmul_precision("highest"), callers_promotion():
        try:
            covs = jax.vmap(lambda u: with_callers_axes(model.dynamics_cov, u))(inputs)  # type: ignore[arg-type]
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise _untraceable("dynamics_cov", error) from error
        except (TypeError, IndexError) as error:
            raise ValueError(
                f"dynamics_cov failed when called as dynamics_cov(u), with one row of inputs: "
                f"{error}. {_NO_STATE}"
            ) from error
    name = f"The output of {_name_of_q(model)}"
    check_shape(name, covs.shape[1:], {f"({letter}, {letter})": (k, k)})
    return covs


_compiled_covs = jit(_dynamics_covs)


def _untraceable(name: str, error: Exception) -> TypeError:
    return TypeError(
        f"{name} cannot be traced by JAX ({type(error).__name__}). Write it with jax.numpy in "
        "place of numpy and math, as in jnp.dot(M, x), and with jnp.where in place of `if` on its "
        "arguments. Do not convert them with float() or np.array()."
    )


@callers_promotion()
def _output_shape(
    name: str, function: Callable, state: Float[Array, " state"], inputs: PyTree
) -> tuple[int, ...]:
    rows = () if inputs is None else (jax.tree.map(lambda leaf: leaf[0], inputs),)
    try:
        return jax.eval_shape(
            lambda *arguments: jnp.asarray(function(*arguments)), state, *rows
        ).shape
    except (TypeError, ValueError, IndexError) as error:
        if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
            raise _untraceable(name, error) from error
        form = "(x, u), as inputs were given" if rows else "(x), as no inputs were given"
        raise ValueError(
            f"{name} failed when called as {name}{form}, with x of shape {state.shape}: {error}"
        ) from error
