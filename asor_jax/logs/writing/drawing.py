"""The picture of a track."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib import pyplot
from matplotlib.figure import Figure

from asor_jax import plot

_MOST_LABELS = 40
_MOST_POINTS = 50_000


def draw(
    path: Float[np.ndarray, "time 2"],
    cov: Float[np.ndarray, "time 2 2"],
    truth: Float[np.ndarray, "time 2"] | None,
    anchors: pd.DataFrame,
    readings: pd.DataFrame,
    seconds: Float[np.ndarray, " reading"],
) -> Figure:
    """`anchors` and `readings` are a `Track`'s tables, and `seconds` is each reading's time."""
    figure, (above, ranges) = pyplot.subplots(
        2, figsize=(9, 9), height_ratios=(2, 1), layout="constrained"
    )
    plot.track(
        path,
        cov,
        truth=None if truth is None else truth[np.isfinite(truth[:, 0])],
        anchors=anchors[["x", "y"]].to_numpy(),
        anchor_labels=list(anchors["id"]) if len(anchors) <= _MOST_LABELS else None,
        ax=above,
    )

    rejected = readings["outlier_prob"].to_numpy() > 0.5
    lengths = readings["range"].to_numpy()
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
        points = seconds[shown], np.minimum(lengths[shown], top)
        label = f"{name} ({chosen.sum():,})"
        ranges.plot(*points, linestyle="", label=label, rasterized=True, **style)
    ranges.set(xlabel="seconds or steps since the first time", ylabel="range")
    ranges.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderpad=0)
    return figure
