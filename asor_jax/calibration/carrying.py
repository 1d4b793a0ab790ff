"""Put what `calibrate` learned on another model, or take it off again."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from asor_jax.calibrated import Variant
from asor_jax.calibration.damping_time import damped_motion, with_damping_time
from asor_jax.layout import appended
from asor_jax.model import Model, check_model
from asor_jax.models.scaling import scale_blocks, scale_cov
from asor_jax.noise import Manoeuvres

_SIZES = Variant._fields[2:]
_OWN = (
    "initial_mean",
    "initial_cov",
    "dynamics",
    "measurement",
    "time_step",
    "outlier_odds",
    "noise_gain",
)


def apply_calibration(calibrated: Model, model: Model) -> Model:
    """`model`, with what `calibrate` learned for `calibrated`.

    A calibrated model suits any recording by the same sensors, unless its Q or R has an entry for
    each row. Then make the new recording's model as you made the first guess, and pass it here.
    It keeps its start and its odds, and its Q and R get the factors that were learned.

    Args:
        calibrated: what `calibrate` returned, having learned lasting errors as it does by default.
        model: a guess in the same units, for a recording of any length.

    Examples:
        ```python
        guess = model.replace(measurement_var=1.0)
        learned = asor.calibrate(guess, readings)
        next_guess = guess.replace(initial_mean=[5.0, 5.0], measurement_var=np.ones((25, 4)))
        next_model = asor.apply_calibration(learned, next_guess)  # for a recording of 25 rows
        ```
    """
    check_model(calibrated)
    check_model(model)
    if (calibration := calibrated.calibration) is None:
        raise ValueError(
            "calibrated must come from calibrate, with lasting errors among what it learned. For "
            "none but the noise, give learn=['noise', 'repeats']."
        )
    noise = calibration.guess.measurement_scale
    if jnp.shape(model.measurement_var)[-1:] not in ((), (1,), noise.shape):
        raise ValueError(
            f"model must have the {len(noise)} sensors that were calibrated, but its "
            f"measurement_var has shape {jnp.shape(model.measurement_var)}."
        )
    changed: dict[str, Any] = {"dynamics_cov": model.dynamics_cov}
    if (damped := damped_motion(calibrated)) and damped_motion(model):
        changed = with_damping_time(model, damped.time)
    changed["dynamics_cov"] = scale_cov(changed["dynamics_cov"], -calibration.guess.dynamics_scale)
    changed["dynamics_cov"] = _with_blocks_of(calibrated, changed["dynamics_cov"], 1)
    return calibrated.replace(
        **{name: getattr(model, name) for name in _OWN} | changed,
        measurement_var=model.measurement_var * jnp.exp(-noise),
    )


def _with_blocks_of(calibrated: Model, cov: Any, sign: int) -> Any:
    """A Q with the factors that the blocks of another got, or for a sign of −1 without them."""
    held, calibration = appended(calibrated.errors), calibrated.calibration
    assert held is not None and calibration is not None
    return scale_blocks(cov, sign * calibration.block_scales, held.blocks)


def given_names(model: Model) -> frozenset[str]:
    """The sizes that the user's model has."""
    names = {name for name in _SIZES if getattr(model.errors, name, None) is not None}
    if model.manoeuvres is not None:
        names.add("manoeuvres")
    return frozenset(f"given {name}" for name in names)


def as_guessed(model: Model, learned: frozenset[str]) -> Model:
    """A calibrated model, with all that is to be learned again as the user first gave it.

    Or the last result would be the next prior, and the recording would count twice.
    """
    held, calibration, errors = appended(model.errors), model.calibration, model.errors
    if held is None or calibration is None or errors is None:
        return model
    guess, (damping_time, spread, time) = calibration.guess, calibration.guessed_motion
    recorded = guess.measurement_scale.any() | (calibration.discount > 0)  # not in layout 2

    def first(value: Array, now: Array) -> Array:
        return jnp.where(recorded, value, now).astype(now.dtype)

    sizes: dict[str, Any] = {
        name: first(getattr(guess, name), getattr(errors, name))
        if f"given {name}" in held.names
        else None
        for name in sorted(learned & set(_SIZES))
    }
    if sizes.get("drift", errors.drift) is not None and sizes.get("drift_time", 0) is None:
        del sizes["drift_time"]
    changed: dict[str, Any] = {"dynamics_cov": model.dynamics_cov, "manoeuvres": model.manoeuvres}
    if "damping_time" in learned and (damped := damped_motion(model)):
        changed |= with_damping_time(model, first(damping_time, damped.time))
    if "dynamics_scale" in learned:
        changed["dynamics_cov"] = scale_cov(changed["dynamics_cov"], guess.dynamics_scale)
        changed["dynamics_cov"] = _with_blocks_of(model, changed["dynamics_cov"], -1)
    if "measurement_scale" in learned:
        changed["measurement_var"] = model.measurement_var * jnp.exp(guess.measurement_scale)
    if "manoeuvres" in learned and (now := model.manoeuvres):
        given = "given manoeuvres" in held.names
        changed["manoeuvres"] = (
            Manoeuvres(first(spread, now.spread), first(time, now.time)) if given else None
        )
    return replace(model, errors=replace(errors, **sizes), **changed)
