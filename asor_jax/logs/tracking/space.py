"""Decide what the anchors can tell: a position in space or at a height, and from which side."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from asor_jax.logs.problems import LogError, warn

# Anchors whose thickness is under this share of their length count as flat, or as in line.
_FLAT = 0.03


@dataclass(frozen=True)
class Space:
    """Coordinates around the anchors' centre, which keep their digits on a national grid.

    Attributes:
        origin: The centre, along the axes that are estimated.
        anchors: From the origin. At a fixed height, their z is measured from the tag.
        height: The tag's z, or None if it is estimated.
        side: If the anchors are in line, the normal that points to the tag's side of them.
        start: Where the tag is at the log's first time, if the user knows.
    """

    origin: Float[np.ndarray, " axis"]
    anchors: Float[np.ndarray, "anchor 3"]
    height: float | None
    side: Float[np.ndarray, " axis"] | None
    start: Float[np.ndarray, " axis"] | None

    @property
    def dim(self) -> int:
        return len(self.origin)


def choose_space(
    positions: Float[np.ndarray, "anchor coordinate"],
    heard: Float[np.ndarray, "heard coordinate"],
    height: float | None,
    start: Float[np.ndarray, " coordinate"] | None,
) -> Space:
    """`heard` are the anchors that have readings, which alone decide the geometry."""
    if (heard == heard[0]).all():
        raise LogError("the anchors that have ranges are all at one point; check their positions")
    if positions.shape[1] == 2:
        if height:
            warn(f"the anchors have no z, so they were put at 0 and the tag at {height:g}")
        positions, heard = (np.pad(points, ((0, 0), (0, 1))) for points in (positions, heard))
        height = height or 0.0
    centre = heard.mean(axis=0)
    if height is None and _flat_normal(heard - centre) is None:
        if start is not None and len(start) < 3:
            raise LogError("--start needs x,y,z for a track in 3-D; add its z, or give --height")
        return Space(
            centre, positions - centre, None, None, None if start is None else start - centre
        )
    if height is None:
        height = float(centre[2])
        warn(
            "the anchors lie in one plane, so ranges cannot tell the tag from its mirror image "
            f"in it; the tag was assumed at their mean height, {height:.4g}; give --height"
        )
    start = None if start is None else start[:2] - centre[:2]
    side = _flat_normal((heard - centre)[:, :2])
    if side is not None:
        toward = np.array([0.1, 1.0]) if start is None else start
        side = side if side @ toward >= 0 else -side
        warn(
            "the anchors lie on one line, so the track may be its own mirror image across it; "
            + ("choose the side with --start" if start is None else "--start chose the side")
        )
    return Space(centre[:2], positions - [*centre[:2], height], height, side, start)


def _flat_normal(points: Float[np.ndarray, "anchor axis"]) -> Float[np.ndarray, " axis"] | None:
    variances, directions = np.linalg.eigh(points.T @ points)
    return directions[:, 0] if variances[0] <= _FLAT**2 * variances[-1] else None
