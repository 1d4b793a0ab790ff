"""Where readings are too sparse to check each other, look for better ways to tell good from bad.

One accepted outlier can bend the path so that its good neighbours are rejected, and no sweep undoes
that. Each rival is therefore started without some of the readings. Such mistakes are local, so the
path takes from every rival the stretches that it explains better.
"""

import numpy as np
from jaxtyping import Bool, Float

from asor_jax.logs.tracking.evidence import leverage, row_costs
from asor_jax.logs.tracking.passes import Pass, smooth_window
from asor_jax.logs.tracking.windows import Window

_DECISIVE = 0.5  # A reading's share in what is known of its own range.
_SPARSE = 0.02  # The share of decisive readings from which rivals are worth their time.
_RIVALS = 8  # For each window,
_ALL_RIVALS = 800  # and for a whole log, so that a long one stays quick.
_HIDDEN = 0.3  # The share of the readings that a rival starts without.
_MARGIN = 2  # Rows on either side of a stretch, in which its readings still differ.


def best_of_rivals(
    window: Window, first: Pass, windows: int
) -> Float[np.ndarray, "row axis"] | None:
    """A path to start the sweeps from, or None if the readings are dense enough to need none."""
    rivals = min(_RIVALS, _ALL_RIVALS // windows)
    if not rivals or np.mean(leverage(first).sum(axis=1) > _DECISIVE) < _SPARSE:
        return None
    random = np.random.default_rng(0)
    path, std = first.position.copy(), np.trace(first.cov, axis1=1, axis2=2) ** 0.5
    costs = row_costs(window, first, first)
    for _ in range(rivals):
        hidden = random.random(len(window.reading)) < _HIDDEN
        start = smooth_window(window, first.noise, hidden=hidden)
        rival = smooth_window(window, first.noise, guide=start.position)
        rival_costs = row_costs(window, rival, first)
        differs = np.linalg.norm(rival.position - path, axis=1) > std / 2
        won = _stretches_won(differs, costs - rival_costs)
        path[won], costs[won] = rival.position[won], rival_costs[won]
    return path


def _stretches_won(
    differs: Bool[np.ndarray, " row"], gain: Float[np.ndarray, " row"]
) -> Bool[np.ndarray, " row"]:
    near = np.convolve(differs, np.ones(2 * _MARGIN + 1))[_MARGIN:-_MARGIN] > 0
    stretch = np.cumsum(np.diff(near, prepend=False))
    return near & (np.bincount(stretch, gain) > 0)[stretch]
