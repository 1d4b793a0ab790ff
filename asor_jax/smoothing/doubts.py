"""Signs that a result is wrong, in plain words and with the cure."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Bool

from asor_jax.checks import is_traced, under_transformation
from asor_jax.model import Model
from asor_jax.posterior import Posterior

# The paper's simulation is still solved with 80 % outliers.
_NEARLY_ALL = 0.9
# Rounding to this share of a standard deviation adds little once, but it builds up over the rows.
_COARSE = 0.1


class DoubtfulResult(RuntimeWarning):
    """The warning that `smooth` and `smooth_batch` give for each finding of `diagnose`."""


def diagnose(
    posterior: Posterior, model: Model | None = None, measurements: Any = None
) -> list[str]:
    """What speaks against a result, one finding an entry; empty if nothing does.

    It takes one run or a batch, outside `jit`. With the model and the measurements it also checks
    that the floating type can hold the readings.
    """
    if not isinstance(posterior, Posterior):
        raise TypeError(f"posterior must be what smooth returns, got {type(posterior).__name__}.")
    if is_traced(posterior):
        raise ValueError("diagnose needs values: return the posterior from jit, and call it then.")
    return _findings(posterior, model, measurements, should_converge=True)


def warn_of_doubts(posterior: Posterior, model: Model, measurements: Any, tol: Any) -> None:
    if not under_transformation():
        for finding in _findings(posterior, model, measurements, float(np.asarray(tol)) > 0):
            warnings.warn(finding, DoubtfulResult, stacklevel=3)


def mostly_rejected(posterior: Posterior) -> Bool[np.ndarray, "*run"]:
    chance = np.asarray(posterior.outlier_prob)
    readings = ((chance != 0) | (np.asarray(posterior.weights) != 0)).sum((-2, -1))
    return (chance > 0.5).sum((-2, -1)) > _NEARLY_ALL * readings


def _findings(
    posterior: Posterior, model: Model | None, measurements: Any, should_converge: bool
) -> list[str]:
    mean = np.asarray(posterior.mean)
    variances = np.asarray(posterior.cov).diagonal(0, -2, -1)
    finite = np.isfinite(mean + variances).all((-2, -1))
    findings = []

    def find(runs: Any, text: str) -> None:
        if runs.any():
            where = f"In {runs.sum()} of {runs.size} runs (the first is {runs.argmax()}), "
            findings.append(where + text if runs.ndim else text[0].upper() + text[1:])

    find(
        ~finite,
        "the result is not finite. Check that f and h are finite within a few standard deviations "
        "of the prior, and narrow initial_cov if they are not.",
    )
    find(
        mostly_rejected(posterior),
        "nearly all readings were rejected as outliers, so the path is little more than the "
        "model's guess. The prior, Q or R is far too narrow, or h does not match the readings' "
        "units: use model = calibrate(model, measurements).",
    )
    if mean.dtype == np.float32:
        find(
            _too_coarse(mean, variances, model, measurements),
            "these numbers do not fit in float32: they are so large beside their uncertainty "
            "that rounding spoils the result. Subtract an origin near the track from readings and "
            "model, or work in float64 with jax.config.update('jax_enable_x64', True).",
        )
    if should_converge:
        find(
            finite & ~np.asarray(posterior.converged),
            f"the smoother did not converge in {np.max(np.asarray(posterior.iterations))} sweeps. "
            "Go on with start=posterior or raise max_iters. If it still does not, the noise may "
            "not fit the readings: use model = calibrate(model, measurements).",
        )
    return findings


def _too_coarse(mean: Any, variances: Any, model: Model | None, measurements: Any) -> Any:
    """Whether most rows of some state, or most readings of some sensor, are lost in rounding."""
    spacing = np.finfo(np.float32).eps / _COARSE

    def mostly(sizes: Any, variances: Any) -> Any:
        with np.errstate(invalid="ignore"):
            counted = np.isfinite(sizes) & (variances > 0)
            lost = counted & (spacing * np.abs(sizes) > np.sqrt(variances))
        return 2 * lost.sum(-2) > counted.sum(-2)

    coarse = mostly(mean, variances).any(-1)
    if model is not None and measurements is not None and model.initial_mean.ndim == 1:
        sensors = mostly(np.asarray(measurements, float), np.asarray(model.measurement_var))
        # A sensor that is stuck at an absurd value is an outlier, and no fault of the type's.
        coarse = coarse | (2 * sensors.sum(-1) >= sensors.shape[-1])
    return coarse
