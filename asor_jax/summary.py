"""A model's noise in a few readable lines."""

from typing import Any

import numpy as np

from asor_jax.calibrated import Calibration
from asor_jax.noise import SHARED, Manoeuvres, SensorErrors

_MOST_LISTED = 8


def describe(
    dynamics: Any,
    dynamics_cov: Any,
    variance: Any,
    errors: SensorErrors | None,
    manoeuvres: Manoeuvres | None,
    calibration: Calibration | None,
    outlier_odds: Any,
) -> str:
    if not callable(dynamics_cov):
        stds = np.sqrt(np.diagonal(np.asarray(dynamics_cov), 0, -2, -1))
        stds = stds if stds.ndim == 1 else np.median(stds, 0)
        named = hasattr(dynamics, "describe_noise") and len(stds) == len(dynamics.blocks)
        motion = dynamics.describe_noise(stds) if named else f"{numbers(stds)} a step"
    else:
        own = type(dynamics_cov).__str__ is not object.__str__
        motion = str(dynamics_cov) if own else "a function of the inputs"
    lines = ["Model, with sizes as standard deviations", f"  motion noise  {motion}"]
    if calibration is not None and (axes := int(calibration.axes)):
        factors = np.linalg.norm(np.asarray(calibration.dynamics_shape)[:axes], axis=1)
        lines.append(f"  by axis       times {', '.join(f'{factor:.2g}' for factor in factors)}")
    if calibration is not None and calibration.excess > 1:
        factor = np.sqrt(calibration.excess)
        lines.append(f"  widened       {factor:.2g} times, with bias and drift, as f's errors last")
    if (time := getattr(getattr(dynamics, "motion", None), "time", None)) is not None:
        lines.append(f"  velocity      forgotten over {numbers(time)}")
    if manoeuvres is not None and manoeuvres.spread > 0:
        factor = np.exp(manoeuvres.spread / 2)
        lines.append(f"  manoeuvres    ×/÷ {factor:.3g}, lasting {manoeuvres.time:.3g}")

    noise = np.sqrt(np.asarray(variance))
    noise = (
        np.ma.median(np.ma.masked_invalid(noise), 0).filled(np.nan) if noise.ndim == 2 else noise
    )
    errors = errors or SensorErrors()
    groups = np.array(errors.groups or [0])
    for group in np.unique(groups):
        mine = groups == group if errors.groups else slice(None)
        if groups.any():
            lines.append(f"  group {group}, of {np.sum(groups == group)} sensors")
        parts = {"noise": noise} | {name: getattr(errors, name) for name in _LABELS}
        if errors.gain is None and calibration is not None:
            parts["gain"] = calibration.gain
        for name, sizes in parts.items():
            if sizes is None:
                continue
            sizes = np.asarray(sizes)
            sizes = sizes if sizes.size == 1 else sizes[group if name in SHARED else mine]
            if sizes.any():
                label = "  " * (1 + groups.any()) + name
                lines.append(f"{label:<16}{_LABELS.get(name, _plain)(sizes, errors)}")
    if outlier_odds is not None:
        odds = np.asarray(outlier_odds)
        lines.append(f"  outlier odds  times {numbers(odds[np.isfinite(odds)])}")
    return "\n".join(lines)


def numbers(values: Any) -> str:
    """One number if they are all alike, and their range if they are many."""
    texts = [f"{value:.3g}" for value in np.ravel(values)]
    if len(set(texts)) == 1:
        return texts[0]
    if len(texts) > _MOST_LISTED:
        return f"{np.nanmin(values):.3g} to {np.nanmax(values):.3g}"
    return ", ".join(texts)


def _plain(sizes: Any, _: SensorErrors) -> str:
    return numbers(sizes)


_LABELS = {
    "offset": _plain,
    "gain": lambda sizes, _: f"{numbers(100 * sizes)} %",
    "bias": _plain,
    "drift": lambda sizes, errors: f"{numbers(sizes)}, lasting {errors.drift_time:.3g}",
    "growth": lambda sizes, _: f"as the reading to the power {float(sizes.max()):.2f}",
}
