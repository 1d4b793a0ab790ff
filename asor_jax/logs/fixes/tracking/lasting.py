"""The part of a receiver's error that lasts, which no smoothing removes and no fix shows.

Only the error that changes from fix to fix can be learned from the fixes, or averaged away. A
lasting one moves the track as a whole. So it leaves the estimate as it is, and its variance adds to
the estimate's.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from asor_jax.logs.fixes.reading.accuracy import METRES_PER_HDOP
from asor_jax.logs.fixes.reading.fixes import Fixes
from asor_jax.logs.fixes.tracking import priors
from asor_jax.logs.fixes.tracking.paths import TrackEstimates
from asor_jax.logs.fixes.tracking.series import Times


def add_lasting_errors(
    fixes: Fixes,
    grid: Sequence[Times],
    places: TrackEstimates,
    altitudes: TrackEstimates | None,
    given: float | None,
) -> str | None:
    """Widen the covariances in place, and say for the summary what was assumed."""
    stated, claimed = np.sqrt((fixes.accuracy.stds**2).mean(axis=1)), fixes.accuracy.claimed
    sizes = np.where(claimed, np.sqrt((stated**2 - places.noise**2).clip(0)), _usual(stated, given))
    assumed = []
    for track, every in enumerate(fixes.rows_by_track):
        rows = every[places.outlier_prob[every] <= 0.5]
        if claimed[rows].any():  # The others of such a track take their neighbours'.
            rows = rows[claimed[rows]]
        if not len(rows):
            continue
        assumed.append(sizes[rows[~claimed[rows]]])
        # A receiver that claims to do better than usual is often wrong, as with a false RTK fix.
        own = np.maximum(sizes[rows], np.median(sizes[rows]))
        for paths, factor in [
            (places, 1.0),
            *([(altitudes, priors.VERTICAL)] if altitudes else []),
        ]:
            at_rows, on_grid = (
                (factor * np.interp(times, fixes.seconds[rows], own)[:, None, None]) ** 2
                for times in (fixes.seconds[every], grid[track])
            )
            paths.at_rows.cov[every] += at_rows * np.eye(2)
            paths.on_grid[track].cov[:] += on_grid * np.eye(2)
    if not (sizes := np.concatenate([[], *assumed])).any():
        return None
    source = "as given" if given is not None else "usual for GPS; --accuracy changes it"
    return f"{np.median(sizes[sizes > 0]):.3g} m is in the deviations ({source})"


def _usual(stated: Float[np.ndarray, " row"], given: float | None) -> Float[np.ndarray, " row"]:
    """It grows with a poor HDOP. Argos's errors, which are stated roughly, do not last."""
    if given is not None:
        return np.full(len(stated), given)
    usual = priors.LASTING_ERROR * np.fmax(stated / METRES_PER_HDOP, 1)
    return np.where(stated >= priors.ROUGH, 0, usual)
