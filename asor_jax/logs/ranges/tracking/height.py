"""Find the tag's height over anchors in one plane, and check a height that the user gave.

Ranges give the distance from such a plane, but not the side. Nor do they give the distance well
near the plane, or apart from a range offset, if it may change all the time. So the height is held
level unless the ranges fit clearly better without that.

The fits are to snapshots, with the height given, or one unknown, or free at every moment. A wrong
height lengthens near ranges more than far ones, which no offset mimics once the tag has moved.
"""

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from asor_jax.logs.ranges.least_squares import Kit, fit_ranges
from asor_jax.logs.ranges.reading.range_log import RangeLog
from asor_jax.logs.ranges.tracking.snapshots import take_snapshots

# One fit is clearly better if the other's scatter is this many times its own. In short logs, the
# factor is 1 + _BY_CHANCE / √moments, which is 2.5 standard deviations of that ratio.
_CLEARLY, _BY_CHANCE = 1.2, 3.5
# Three anchors fit any height. A level one is refuted if it leaves this many times the noise.
_BEYOND_NOISE = 4.0
_OVERHEAD = 2.0  # Anchors this high are taken to be over the tag.
_NEGLIGIBLE = 0.02  # Heights that differ by this share of the usual range give the same track.
# Errors last, so however many the moments are, they weigh as this many against the priors. Fewer
# show no scatter.
_INDEPENDENT = 10
# A kit's usual errors, which could else pass for height. The offset is a share of the usual range.
_GAIN_STD, _OFFSET_STD = 0.02, 0.05

Heights = Literal["given", "level", "free"]


class HeightFit(NamedTuple):
    """`scatter` is the standard deviation of a range about the fit; NaN if none is to spare."""

    heights: Float[np.ndarray, " time"]
    std: float  # Of a level height.
    scatter: float


class Height(NamedTuple):
    """What the ranges say.

    Attributes:
        level: The tag's z, or None if it changes.
        std: Of `level`, with any changes that are too small to tell.
        first: The z at the start.
        above: The side that was taken, or None if the ranges left no choice.
    """

    level: float | None
    std: float
    first: float
    above: bool | None


class _Moments:
    """The snapshots that can place the tag, and the fits to them."""

    def __init__(
        self,
        log: RangeLog,
        positions: Float[np.ndarray, "anchor 3"],
        side: Float[np.ndarray, " 2"] | None,
    ) -> None:
        ranges, heard = take_snapshots(log)
        self.ranges, self.anchors = ranges[np.isfinite(ranges).sum(axis=1) >= 3], positions[heard]
        self.middle = float(self.anchors[:, 2].mean())
        self.usual = float(np.nanmedian(self.ranges)) if len(self.ranges) else np.nan
        self._aside = 0 if side is None else side * self.usual / 2

    def fit(self, height: float, heights: Heights) -> HeightFit:
        """The local fit from this height."""
        heard, usual, axes = np.isfinite(self.ranges), self.usual, 3 if heights == "free" else 2
        centre = np.r_[self.anchors[:, :2].mean(axis=0), height]
        anchors = self.anchors - centre
        start = _linear_fit(self.ranges, anchors) + self._aside

        def cauchy(errors: np.ndarray, _: float) -> np.ndarray:
            scale = max(2 * float(np.median(np.abs(errors[heard]))), usual / 1000)
            return 1 / (scale**2 + errors**2 / 4)

        rise = usual if heights == "level" else 1e-9 * usual
        kit = Kit((rise, _OFFSET_STD * usual, _GAIN_STD), min(_INDEPENDENT / len(heard), 1))
        fit = fit_ranges(self.ranges, anchors, start @ np.eye(2, axes), cauchy, kit=kit, steps=30)
        spare = heard.sum(axis=1) - axes
        squares = (fit.errors**2).sum(axis=1)[spare > 0] / _chi_square_median(spare[spare > 0])
        scatter = np.sqrt(np.median(squares)) if len(squares) >= _INDEPENDENT else np.nan
        found = height + fit.rise + fit.unknowns[:, 2:].sum(axis=1)
        return HeightFit(found, fit.rise_std, float(scatter))

    def both_sides(self, heights: Heights) -> tuple[HeightFit, HeightFit]:
        """The fits from below the anchors and from above."""
        below, above = (self.fit(self.middle + way * self.usual / 3, heights) for way in (-1, 1))
        return below, above

    def beats(self, one: HeightFit, other: HeightFit) -> bool:
        factor = max(_CLEARLY, 1 + _BY_CHANCE / len(self.ranges) ** 0.5)
        apart = np.sqrt(np.mean((one.heights - other.heights) ** 2)) > _NEGLIGIBLE * self.usual
        return bool(apart and factor * one.scatter < other.scatter)


def _linear_fit(
    ranges: Float[np.ndarray, "time anchor"], anchors: Float[np.ndarray, "anchor 3"]
) -> Float[np.ndarray, "time 2"]:
    """At z = 0, from r² − |a|² = −2 a·p + s, with s as a further unknown."""
    heard = np.isfinite(ranges)
    design = heard[..., None] * np.column_stack([-2 * anchors[:, :2], np.ones(len(anchors))])
    known = np.where(heard, ranges**2 - (anchors**2).sum(axis=1), 0)
    return (np.linalg.pinv(design, rcond=1e-9) @ known[..., None])[:, :2, 0]


def _chi_square_median(degrees: np.ndarray) -> np.ndarray:
    return degrees * (1 - 2 / (9 * degrees)) ** 3  # Wilson and Hilferty's.


def find_height(
    log: RangeLog,
    positions: Float[np.ndarray, "anchor 3"],
    side: Float[np.ndarray, " 2"] | None,
    above: bool | None,
    noise: float,
) -> Height | None:
    """None if three anchors are never heard together.

    Args:
        side: as in a `Space`, if the anchors are in line when seen from above.
        above: the user's choice. Without one, the tag is below anchors that are overhead, and
            below others unless it would then be under the floor, z = 0.
        noise: a range's standard deviation, roughly.
    """
    moments = _Moments(log, positions, side)
    if not len(moments.ranges):
        return None
    levels, frees = moments.both_sides("level"), moments.both_sides("free")
    best = min(levels, key=lambda fit: fit.scatter)
    if np.isnan(frees[0].scatter):
        changes = best.scatter > _BEYOND_NOISE * noise
    else:
        changes = any(moments.beats(free, best) for free in frees)

    lowest = np.quantile(frees[0].heights, 0.1) if changes else levels[0].heights[0]
    # The level of a tag on the floor is as often found under it as over it.
    fits_below = moments.middle > 0 and lowest + min(levels[0].std, moments.middle / 4) > 0
    choice = not (fits_below or moments.middle >= _OVERHEAD) if above is None else above
    # A tilted plane has no level mirror image.
    settled = not changes and any(moments.beats(best, level) for level in levels)
    if settled:
        choice = best is levels[1]
    level, free = levels[choice], frees[choice].heights
    if changes:
        return Height(None, np.nan, float(np.median(free[:3])), choice)
    z = float(level.heights[0])
    unseen = 1.48 * np.median(
        [abs(part.mean() - z) for part in np.array_split(free, len(free) // 10 or 1)]
    )
    told = settled or side is not None
    return Height(z, float(np.hypot(level.std, unseen)), z, None if told else choice)


def doubt_of_height(
    log: RangeLog,
    positions: Float[np.ndarray, "anchor 3"],
    side: Float[np.ndarray, " 2"] | None,
    height: float,
) -> str | None:
    """What speaks against the height that the user gave, if anything."""
    moments = _Moments(log, positions, side)
    if not len(moments.ranges):
        return None
    given = moments.fit(height, "given")
    near, far = moments.both_sides("level")[:: 1 if height < moments.middle else -1]
    level = far if moments.beats(far, near) else near
    free = min(moments.both_sides("free"), key=lambda fit: fit.scatter)
    problem = f"the ranges contradict --height {height:g}: they fit clearly better"
    if moments.beats(free, given) and moments.beats(free, level):
        return f"{problem} if the tag climbs and sinks; leave --height out to follow it"
    if moments.beats(level, given):
        return (
            f"{problem} with the tag at about z = {level.heights[0]:.3g}; correct it, or leave it "
            "out, and check the anchors' z"
        )
    return None
