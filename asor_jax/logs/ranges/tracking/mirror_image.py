"""Whether the ranges can tell a track from its mirror image in anchors that are nearly flat.

Anchors a little off one plane, or at a fixed height off one line, give the two slightly different
ranges. Noise averages out, but a lasting error of that size makes either track fit.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from asor_jax.logs.ranges.tracking.space import Space

_APART = 3.0  # standard deviations
_MOST_ROWS = 400


def of_mirror_image(
    space: Space,
    anchors: Float[np.ndarray, "heard 3"],
    position: Float[np.ndarray, "time axis"],
    cov: Float[np.ndarray, "time axis axis"],
    lasting_std: float,
) -> Iterator[str]:
    """A sentence if most of the track has a mirror image that fits, outside its uncertainty.

    Args:
        lasting_std: of a range's bias and drift together.
    """
    if space.side is not None:  # Quite flat anchors have had their side chosen, and said so.
        return
    rows = slice(None, None, -(-len(position) // _MOST_ROWS))
    position, cov = position[rows], cov[rows]
    centre = anchors[:, : space.dim].mean(axis=0)
    normal = np.linalg.eigh(np.cov(anchors[:, : space.dim].T))[1][:, 0]
    depth = (position - centre) @ normal
    if space.start is not None and (depth * ((space.start - centre) @ normal) > 0).all():
        depth_std = np.sqrt(normal @ cov @ normal)
        if (np.abs(depth) > _APART * depth_std).all():  # It never comes near enough to cross.
            return

    image = position - 2 * depth[:, None] * normal
    image, misfit = _fit(image, _ranges(position, anchors)[0], anchors)
    gaps = (image - position) ** 2 / cov.diagonal(0, 1, 2)
    if np.mean((misfit < _APART * lasting_std) & (gaps.max(axis=1) > _APART**2)) > 0.5:
        where, cure = ("plane", "--height") if space.dim == 3 else ("line", "--start")
        yield (
            f"the anchors are so nearly in one {where} that the ranges' lasting errors hide which "
            f"side the tag is on, so stretches of the track may be mirrored; an anchor well off "
            f"that {where} would settle it, and {cure} may"
        )


def _ranges(
    position: Float[np.ndarray, "time axis"], anchors: Float[np.ndarray, "heard 3"]
) -> tuple[Float[np.ndarray, "time heard"], Float[np.ndarray, "time heard axis"]]:
    """The ranges, and their slopes in the position."""
    dim = position.shape[1]
    offsets = np.pad(position, ((0, 0), (0, 3 - dim)))[:, None] - anchors
    ranges = np.linalg.norm(offsets, axis=2) + 1e-12
    return ranges, offsets[..., :dim] / ranges[..., None]


def _fit(
    position: Float[np.ndarray, "time axis"],
    ranges: Float[np.ndarray, "time heard"],
    anchors: Float[np.ndarray, "heard 3"],
) -> tuple[Float[np.ndarray, "time axis"], Float[np.ndarray, " time"]]:
    """A few Gauss-Newton steps toward these ranges, and the length of the residual then."""
    for _ in range(5):
        predicted, slopes = _ranges(position, anchors)
        position = position + (np.linalg.pinv(slopes) @ (ranges - predicted)[..., None])[..., 0]
    return position, np.linalg.norm(ranges - _ranges(position, anchors)[0], axis=1)
