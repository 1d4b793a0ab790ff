"""From a log's readings to a path: estimate the noise, then smooth window by window."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from asor_jax.logs.reading.range_log import RangeLog
from asor_jax.logs.tracking.noise import estimate_noise
from asor_jax.logs.tracking.pace import measure_pace
from asor_jax.logs.tracking.passes import Noise, Pass, smooth_window
from asor_jax.logs.tracking.recovery import recover
from asor_jax.logs.tracking.rests import with_rests
from asor_jax.logs.tracking.rivals import best_of_rivals
from asor_jax.logs.tracking.space import Space
from asor_jax.logs.tracking.stop_and_go import vary_noise
from asor_jax.logs.tracking.windows import Window, cut_windows
from asor_jax.outliers.adaptive import Adaptive
from asor_jax.outliers.method import Method
from asor_jax.study.progress import progress_bar
from asor_jax.study.spread import cpu_count, in_threads

_TOL = 0.05


class Path(NamedTuple):
    """The smoothed log, in the anchors' own coordinates.

    Attributes:
        noise: As estimated for the whole log.
        varied: Whether the motion noise was raised and lowered along some of the path.
        unsettled: The share of the windows that did not converge.
    """

    position: Float[np.ndarray, "time axis"]
    cov: Float[np.ndarray, "time axis axis"]
    residual: Float[np.ndarray, " reading"]
    outlier_prob: Float[np.ndarray, " reading"]
    noise: Noise
    varied: bool
    unsettled: float


def follow(
    log: RangeLog,
    space: Space,
    method: Method,
    *,
    order: int | None = None,
    density: float | None = None,
    range_std: float | None = None,
    progress: bool = False,
) -> Path:
    """`order`, `density` and `range_std` are those of `Noise`; None has them estimated."""
    windows = cut_windows(log, space, measure_pace(log, space))

    def finish(window: Window) -> Pass:
        window, even = recover(window, partial(smooth_window, noise=noise, tol=_TOL))
        best = even
        if density is None and (uneven := vary_noise(window, even, order)) is not None:
            best = smooth_window(window, uneven, tol=_TOL)
            best = with_rests(window, even, best) if order is None else best
        guide = best_of_rivals(window, best, len(windows))
        if guide is None and best is even and final_std == noise.range_std:
            return even if type(method) is Adaptive else smooth_window(window, noise, method, _TOL)
        guide = best.position if guide is None else guide
        last = best.noise._replace(range_std=final_std)
        return smooth_window(window, last, method, _TOL, guide=guide)

    position = np.full((len(log.seconds), space.dim), np.nan)
    cov = np.zeros((*position.shape, space.dim))
    residual, outlier_prob = np.empty((2, len(log.range)))
    has_row = np.zeros(len(position), bool)
    varied, unsettled = False, 0
    with progress_bar("smoothing", len(windows), progress) as update:
        update(0, "compiling")
        noise, final_std = estimate_noise(
            windows, order, density, range_std, lambda: update(0, "estimating the noise")
        )
        results = zip(windows, in_threads(finish, windows, cpu_count()), strict=True)
        for done, (window, smoothed) in enumerate(results, 1):
            times, mine = window.time[window.kept], window.kept_readings
            position[times], cov[times] = smoothed.position[window.kept], smoothed.cov[window.kept]
            residual[window.reading[mine]] = smoothed.residual[mine]
            outlier_prob[window.reading[mine]] = smoothed.outlier_prob[mine]
            has_row[times] = True
            varied |= smoothed.noise.density is not noise.density
            unsettled += not smoothed.converged
            update(done)

    for column in (*position.T, *cov.reshape(len(cov), -1).T):
        column[~has_row] = np.interp(log.seconds[~has_row], log.seconds[has_row], column[has_row])
    return Path(
        position + space.origin,
        cov,
        residual,
        outlier_prob,
        noise._replace(range_std=final_std),
        varied,
        unsettled / len(windows),
    )
