"""The picture of a track."""

import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure

from asor_jax import plot
from asor_jax.logs.track import Track

_MOST_LABELS = 40
_MOST_POINTS = 50_000


def draw(track: Track) -> Figure:
    figure, (above, ranges) = pyplot.subplots(
        2, figsize=(9, 9), height_ratios=(2, 1), layout="constrained"
    )
    path, anchors = track.table[["x", "y"]].to_numpy(), track.anchors
    plot.track(
        path,
        track.cov[:, :2, :2],
        truth=None if track.truth is None else track.truth[np.isfinite(track.truth[:, 0])],
        anchors=anchors[["x", "y"]].to_numpy(),
        anchor_labels=list(anchors["id"]) if len(anchors) <= _MOST_LABELS else None,
        ax=above,
    )

    rejected = track.readings["outlier_prob"].to_numpy() > 0.5
    lengths = track.readings["range"].to_numpy()
    # One absurd range would flatten all the others, so it is drawn at the top edge.
    top = 1.5 * min(
        np.quantile(lengths[~rejected] if not rejected.all() else lengths, 0.999), 1e100
    )
    for name, chosen, style in [
        ("kept", ~rejected, {"marker": ".", "color": "0.55", "markersize": 3}),
        ("rejected", rejected, {"marker": "x", "color": "#D55E00", "markersize": 4}),
    ]:
        shown = np.flatnonzero(chosen)
        if len(shown) > _MOST_POINTS:
            shown = np.random.default_rng(0).choice(shown, _MOST_POINTS, replace=False)
        points = track.seconds[track.reading_rows[shown]], np.minimum(lengths[shown], top)
        label = f"{name} ({chosen.sum():,})"
        ranges.plot(*points, linestyle="", label=label, rasterized=True, **style)
    ranges.set(xlabel="seconds or steps since the first time", ylabel="range")
    ranges.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderpad=0)
    return figure
