"""The whole job: read the tables, follow the tag, and report."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

import asor_jax
from asor_jax.logs.choices import METHODS, MOTIONS
from asor_jax.logs.problems import LogError, check_choice, warn
from asor_jax.logs.reading.anchors import Anchors
from asor_jax.logs.reading.range_log import RangeLog
from asor_jax.logs.reading.recording import read_recording
from asor_jax.logs.reading.sources import Source
from asor_jax.logs.reading.truth import Truth
from asor_jax.logs.track import Track
from asor_jax.logs.tracking.space import Space, choose_space

if TYPE_CHECKING:
    from asor_jax.logs.tracking.tracker import Path
    from asor_jax.outliers.method import Method

_LARGEST = 1e12  # Of an option's value, so that its square and cube keep clear of overflow.


def smooth_log(
    logs: Source | Iterable[Source],
    anchors: Source | None = None,
    *,
    height: float | None = None,
    truth: Source | None = None,
    method: "str | Method" = "adaptive",
    motion: str | None = None,
    motion_noise: float | None = None,
    range_noise: float | None = None,
    start: Sequence[float] | None = None,
    progress: bool = False,
    columns: str | Mapping[str, str] | None = None,
    names: str | Sequence[str] | None = None,
    tag: str | int | None = None,
    rate: float | None = None,
    time_unit: str | None = None,
    range_unit: str | None = None,
    anchor_unit: str | None = None,
    truth_unit: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Track:
    """Find the track behind a log of ranges to anchors, in float64.

    Args:
        logs: one or more files or data frames: tables, JSON, or what a kit printed.
        anchors: `id,x,y[,z]`. None takes them from logs that hold their positions.
        height: the tag's z. None estimates it, if the anchors are not in one plane.
        truth: `time,x,y[,z]`, to compare the track with. It has no part in the estimate.
        method: how outliers are treated: a name such as "asor", or a `Method`.
        motion: "constant-velocity" or "random-walk". None lets the log decide.
        motion_noise: the spectral density of the acceleration, or of the walk. None estimates it.
        range_noise: the standard deviation of a good reading. None estimates it.
        start: (x, y) or (x, y, z) at the first time. None finds it.
        progress: show a bar on standard error.

    The other arguments say how to read the tables, and are described in docs/log-files.md.

    Raises:
        LogError: for input that cannot be used. Doubtful input gives a `LogWarning`.
    """
    if isinstance(method, str):
        check_choice("--method", method, METHODS)
    check_choice("--motion", motion, MOTIONS)
    height = _number("--height", height, -_LARGEST)
    motion_noise = _number("--motion-noise", motion_noise, 1 / _LARGEST)
    range_noise = _number("--range-noise", range_noise, 1 / _LARGEST)
    first = None if start is None else _point(start)

    known, log, true_path = read_recording(
        logs,
        anchors,
        truth,
        columns=columns,
        names=names,
        tag=tag,
        rate=_number("--rate", rate, 1 / _LARGEST),
        time_unit=time_unit,
        range_unit=range_unit,
        anchor_unit=anchor_unit,
        truth_unit=truth_unit,
        decimal=decimal,
        date_order=date_order,
        encoding=encoding,
        sheet=sheet,
    )
    reference = None if true_path is None else _at_times(true_path, log)
    space = choose_space(known.positions, known.positions[np.unique(log.anchor)], height, first)

    # Imported only now, so that bad input is refused without waiting for JAX.
    import jax

    from asor_jax.logs.tracking.tracker import follow
    from asor_jax.smoothing.options import as_method

    with jax.enable_x64(True):
        path = follow(
            log,
            space,
            getattr(asor_jax, METHODS[method])() if isinstance(method, str) else as_method(method),
            order=MOTIONS[motion] if motion else None,
            density=motion_noise,
            range_std=range_noise,
            progress=progress,
        )
    _check_path(path)
    return _report(log, known, space, path, reference)


def _number(flag: str, value: Any, least: float) -> float | None:
    if value is None:
        return None
    try:
        if least <= float(value) <= _LARGEST:
            return float(value)
    except (TypeError, ValueError):
        pass
    raise LogError(f"{flag} cannot be {value!r}; give a number from {least:g} to {_LARGEST:g}")


def _point(start: Any) -> Float[np.ndarray, " coordinate"]:
    if np.shape(start) not in ((2,), (3,)):
        raise LogError(f"--start cannot be {start!r}; give x,y or x,y,z")
    return np.array([_number("--start", value, -_LARGEST) for value in start], float)


def _at_times(truth: Truth, log: RangeLog) -> Float[np.ndarray, "time 2"]:
    axes = truth.positions.T[:2]
    path = np.column_stack([np.interp(log.seconds, truth.seconds, x, np.nan, np.nan) for x in axes])
    if np.isnan(path).all():
        raise LogError("the truth spans none of the log's times; give one that covers the log")
    return path


def _check_path(path: "Path") -> None:
    if not (np.isfinite(path.position).all() and np.isfinite(path.cov).all()):
        raise LogError(
            "no finite track fits these ranges; check the anchors, and leave --method, --start "
            "and the noise at their defaults"
        )
    if (rejected := np.mean(path.outlier_prob > 0.5)) > 0.5:
        warn(
            f"{rejected:.0%} of the readings were rejected, so the track may be wrong; check the "
            "anchors' ids and positions, the units and --height"
        )


def _report(
    log: RangeLog,
    anchors: Anchors,
    space: Space,
    path: "Path",
    truth: Float[np.ndarray, "time 2"] | None,
) -> Track:
    stds = np.sqrt(path.cov.diagonal(0, 1, 2))
    table = {
        "time": log.times,
        **dict(zip("xyz", path.position.T, strict=False)),
        **dict(zip(("x_std", "y_std", "z_std"), stds.T, strict=False)),
    }
    readings = {
        "time": log.times[log.row],
        "anchor": np.array(anchors.ids, object)[log.anchor],
        "range": log.range,
        "residual": path.residual,
        "outlier_prob": path.outlier_prob,
    }
    used = np.bincount(log.anchor, minlength=len(anchors.ids))
    by_anchor = {
        "id": anchors.ids,
        **dict(zip("xyz", anchors.positions.T, strict=False)),
        "used": used,
        "missing": log.missing,
        "rejected": np.bincount(log.anchor, path.outlier_prob > 0.5, len(used)) / used.clip(1),
    }
    return Track(
        table=pd.DataFrame(table),
        readings=pd.DataFrame(readings),
        anchors=pd.DataFrame(by_anchor),
        seconds=log.seconds,
        reading_rows=log.row,
        cov=path.cov,
        height=space.height,
        motion=next(name for name, order in MOTIONS.items() if order == path.noise.order),
        motion_noise=float(path.noise.density[0]),
        motion_varies=path.varied,
        range_noise=float(path.noise.range_std),
        unsettled=path.unsettled,
        truth=truth,
        notes=log.notes,
    )
