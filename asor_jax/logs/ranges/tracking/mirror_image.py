"""Whether the ranges can tell a track from its mirror image in anchors that are nearly flat.

Anchors a little off one plane, or at a fixed height off one line, give the two slightly different
ranges. Noise averages out, but a lasting error of that size makes either track fit.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from asor_jax.logs.ranges.least_squares import fit_ranges
from asor_jax.logs.ranges.tracking.space import APART, Space

_MOST_ROWS = 400  # The verdict is a share of the rows, for which a sample will do.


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
        if (np.abs(depth) > APART * depth_std).all():  # It never comes near enough to cross.
            return

    ranges = np.linalg.norm(space.lifted(position)[:, None] - anchors, axis=2)
    image = fit_ranges(ranges, anchors, position - 2 * depth[:, None] * normal)
    misfit = np.linalg.norm(image.errors, axis=1)
    gaps = (image.unknowns - position) ** 2 / cov.diagonal(0, 1, 2)
    if np.mean((misfit < APART * lasting_std) & (gaps.max(axis=1) > APART**2)) > 0.5:
        where, cure = ("plane", "--height") if space.dim == 3 else ("line", "--start")
        yield (
            f"the anchors are so nearly in one {where} that the ranges' lasting errors hide which "
            f"side the tag is on, so stretches of the track may be mirrored; an anchor well off "
            f"that {where} would settle it, and {cure} may"
        )
