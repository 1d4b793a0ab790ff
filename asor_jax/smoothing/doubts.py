"""Signs that a result is wrong, in plain words and with the cure."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from asor_jax.backend import jit
from asor_jax.checks import is_traced, real_array, under_transformation
from asor_jax.layout import appended
from asor_jax.linalg.states import WIDE, Space
from asor_jax.model import Model
from asor_jax.posterior import Posterior
from asor_jax.smoothing.rejected_runs import name_rows, outvoted_rows, rejected_runs

# The paper's simulation is still solved with 80 % outliers.
_NEARLY_ALL = 0.9
# Rounding to this share of a standard deviation adds little once, but it builds up over the rows.
# From the second share on, it can keep a loop from reaching the default tolerance.
_COARSE = 0.1
_RESTLESS = 0.003
_SPACING = float(np.finfo(np.float32).eps) / _COARSE


class DoubtfulResult(RuntimeWarning):
    """The warning that `smooth` and `smooth_batch` give for each finding of `diagnose`.

    `calibrate`, `log_evidence` and `fit` give it too, when their own loops fail.

    Examples:
        ```python
        import warnings

        with warnings.catch_warnings():
            warnings.simplefilter("error", asor.DoubtfulResult)  # raise it instead
            asor.smooth(model, readings)
        ```
    """


class Signs(NamedTuple):
    """What speaks against each run."""

    # Not finite, mostly rejected, too coarse, not converged, ambiguous; and last, only for a model
    # with angles or rotations, that one of them is still unknown.
    flags: Bool[Any, "*run flag"]
    missed: Bool[Any, "*run time"]  # the rows of `rejected_runs`


def diagnose(
    posterior: Posterior, model: Model | None = None, measurements: Any = None
) -> list[str]:
    """What speaks against a result, one finding an entry; empty if nothing does.

    It takes one run or a batch, outside `jit`. With the model and the measurements it also checks
    that the floating type can hold the readings, and is quicker to see a move that was rejected.

    Args:
        posterior: what `smooth` or `smooth_batch` returned.
        model: the model that it came from.
        measurements: its readings, (T, m) or (runs, T, m).

    Examples:
        ```python
        for finding in asor.diagnose(posterior, model, readings):
            print(finding)
        ```
    """
    if not isinstance(posterior, Posterior):
        raise TypeError(f"posterior must be what smooth returns, got {type(posterior).__name__}.")
    if is_traced(posterior):
        raise ValueError("diagnose needs values: return the posterior from jit, and call it then.")
    posterior = jax.device_get(posterior)
    readings = None if measurements is None else real_array("measurements", measurements)
    signs = signs_of_doubt(
        posterior, model, None if readings is None else np.asarray(readings, float)
    )
    return _findings(jax.device_get(signs), posterior, model, should_converge=True)


def warn_of_doubts(
    signs: Signs, posterior: Posterior, model: Model, tol: Any, resumed: bool
) -> None:
    if not under_transformation() and any(map(np.any, found := Signs(*map(np.asarray, signs)))):
        for finding in _findings(found, posterior, model, float(np.asarray(tol)) > 0, resumed):
            warnings.warn(finding, DoubtfulResult, stacklevel=3)


def signs_of_doubt(
    posterior: Posterior, model: Model | None, measurements: Any, two_ways: Any = None
) -> Signs:
    """It takes NumPy's arrays or JAX's, so that a program can look at its own result.

    `two_ways` is from `choose_beginning`.
    """
    xp: Any = np if isinstance(posterior.mean, np.ndarray) else jnp
    variance = xp.asarray(model.measurement_var) if model and model.initial_mean.ndim == 1 else None
    if xp is jnp:
        posterior, variance, measurements = jax.lax.stop_gradient(
            (posterior, variance, measurements)
        )
    variances = xp.where(np.eye(posterior.mean.shape[-1], dtype=bool), posterior.cov, 0).sum(-1)
    finite = xp.isfinite(posterior.mean + variances).all((-2, -1))
    coarse = xp.zeros_like(finite)
    if posterior.mean.dtype == np.float32:
        coarse = _mostly_lost(posterior.mean, variances).any(-1)
        if variance is not None and measurements is not None:
            sensors = _mostly_lost(measurements, variance)
            # A sensor that is stuck at an absurd value is an outlier, and no fault of the type's.
            coarse = coarse | (2 * sensors.sum(-1) >= sensors.shape[-1])
    rejected = mostly_rejected(posterior)
    few = posterior.weights.shape[-1] < posterior.mean.shape[-1]
    missed = _missed_rows(posterior.outlier_prob, posterior.weights, measurements, few)
    calibration = model and model.calibration
    ambiguous = finite & (xp.asarray(calibration.ambiguous) if calibration else False)
    flags = [~finite, rejected, coarse, finite & ~posterior.converged, ambiguous]
    if model is not None and not (space := Space.of(model)).flat:
        turning = xp.asarray(space.turning(variances.shape[-1]))
        wide = (turning & (variances[..., 0, :] > WIDE**2)).any(-1)
        flags.append(finite & (wide if two_ways is None else wide | two_ways))
    return Signs(xp.stack(flags, -1), missed & ~rejected[..., None])


@jit
def _missed_rows(
    outlier_prob: Array, weights: Array, measurements: Array | None, few: bool
) -> Array:
    """With `few` sensors, fewer than states, the others may fit a wrong path without a lost one."""

    def of_one(outlier_prob: Array, weights: Array, measurements: Array | None) -> Array:
        rows = rejected_runs(outlier_prob, weights, measurements)
        alone = few and measurements is not None and outvoted_rows(outlier_prob, measurements)
        return rows | alone

    of_runs: Any = of_one
    for _ in outlier_prob.shape[:-2]:
        of_runs = jax.vmap(of_runs)
    if measurements is not None:
        measurements = jnp.broadcast_to(measurements, weights.shape).astype(weights.dtype)
    return of_runs(outlier_prob, weights, measurements)


def mostly_rejected(posterior: Posterior) -> Bool[Any, "*run"]:
    chance = posterior.outlier_prob
    readings = ((chance != 0) | (posterior.weights != 0)).sum((-2, -1))
    return (chance > 0.5).sum((-2, -1)) > _NEARLY_ALL * readings


def _mostly_lost(sizes: Any, variances: Any) -> Bool[Any, "*run column"]:
    """Whether most rows of each column are lost in float32's rounding."""
    counted = (abs(sizes) < np.inf) & (variances > 0)
    lost = counted & (_SPACING * abs(sizes) > abs(variances) ** 0.5)
    return 2 * lost.sum(-2) > counted.sum(-2)


def _findings(
    signs: Signs,
    posterior: Posterior,
    model: Model | None,
    should_converge: bool,
    resumed: bool = False,
) -> list[str]:
    calibrated = isinstance(model, Model) and appended(model.errors) is not None
    manoeuvres = posterior.dynamics_scale is not None
    refit = "If Q and R are guesses, learn them with model = calibrate(model, measurements)."
    if calibrated or (model is None and posterior.errors is not None):
        refit = "Check that f and h describe this recording, and that its rows are in order."
    follow = (
        refit if manoeuvres else "Give the model manoeuvres, which calibrate learns by default."
    )
    follow += getattr(model and model.dynamics, "likely_mistakes", "")
    missed = signs.missed.any(-1)
    rows = name_rows(signs.missed.reshape(missed.size, -1)[missed.argmax()]) if missed.any() else ""
    unsettled = signs.flags[..., 3] & should_converge
    rounding = _rounding(posterior) if unsettled.any() else ""  # It copies the path to the host.
    texts = [
        "the result is not finite. Check that f and h are finite within a few standard deviations "
        "of the prior, and narrow initial_cov if they are not.",
        "nearly all readings were rejected as outliers, so the path is little more than the "
        "model's guess. The prior, Q or R is far too narrow, or h does not match the readings' "
        f"units. {refit}",
        "these numbers do not fit in float32: they are so large beside their uncertainty "
        "that rounding spoils the result. Subtract an origin near the track from readings and "
        "model, or work in float64 with jax.config.update('jax_enable_x64', True).",
        f"the smoother did not converge in {np.max(np.asarray(posterior.iterations))} sweeps. "
        f"{'Raise' if resumed else 'Go on with start=posterior or raise'} max_iters. If it still "
        f"does not, the model may not fit the readings. {refit}{rounding}",
        "calibrate found explanations that fit its recording about equally well, but put the path "
        "far apart. The result is their average, and its covariance spans them. A sensor in "
        "another place, a narrower initial_cov, or priors that know your sensors would settle it.",
        "the readings leave an angle or a rotation open: values far apart explain them about "
        "equally well. The result describes one of these, and its covariance does not cover the "
        "others. Narrow that state's initial_cov if you know it or if any value will do, or add a "
        "sensor that sees it.",
    ][: signs.flags.shape[-1]]
    texts.append(
        f"readings that agree with each other were rejected in {rows}. If the target really "
        f"moved, the path is wrong there, and too sure of itself. {follow}"
    )
    flags = [*np.moveaxis(signs.flags, -1, 0), missed]
    flags[3] = unsettled
    findings = []
    for runs, text in zip(flags, texts, strict=True):
        if runs.any():
            where = f"In {runs.sum()} of {runs.size} runs (the first is {runs.argmax()}), "
            findings.append(where + text if runs.ndim else text[0].upper() + text[1:])
    return findings


def _rounding(posterior: Posterior) -> str:
    """Rounding can keep a path from settling well before it spoils it."""
    mean, std = np.asarray(posterior.mean), np.asarray(posterior.std)
    if mean.dtype != np.float32 or not (np.spacing(np.abs(mean)) > _RESTLESS * std).any():
        return ""
    return " Or float32's rounding is the cause: subtract an origin near the track, or use float64."
