"""From one tag's readings to its `Track`."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

import asor_jax
from asor_jax.logs.choices import METHODS, MOTIONS
from asor_jax.logs.problems import LogError, warn
from asor_jax.logs.ranges.reading.anchors import Anchors
from asor_jax.logs.ranges.reading.range_log import RangeLog
from asor_jax.logs.ranges.reading.truth import Truth
from asor_jax.logs.ranges.tracking import findings
from asor_jax.logs.ranges.tracking.blind import anchors_heard, blind_stretches, widened
from asor_jax.logs.ranges.tracking.mirror_image import of_mirror_image
from asor_jax.logs.ranges.tracking.report import report
from asor_jax.logs.ranges.tracking.scales import Scales, measure_scales
from asor_jax.logs.ranges.tracking.space import Space
from asor_jax.logs.ranges.tracking.space_choice import choose_space
from asor_jax.logs.ranges.tracking.usable import without_fillers
from asor_jax.logs.track import Track

if TYPE_CHECKING:
    from asor_jax import Method
    from asor_jax.logs.ranges.tracking.tracker import SmoothedLog


@dataclass(frozen=True)
class TrackOptions:
    """The arguments of `smooth_log` that concern the track, checked."""

    method: "str | Method"
    motion: str | None
    motion_noise: float | None
    range_noise: float | None
    calibrated: bool
    no_answer: float | str | None
    repeats: str | None
    height: float | None
    side: str | None
    start: Float[np.ndarray, " coordinate"] | None


def track_of(
    log: RangeLog, anchors: Anchors, truth: Truth | None, given: TrackOptions, progress: bool
) -> Track:
    log = without_fillers(log, anchors, given.no_answer, given.repeats)
    reference = None if truth is None else _at_times(truth, log)
    choice = choose_space(log, anchors.positions, given.height, given.side, given.start)
    space, scales = choice.space, measure_scales(log, choice.space)
    # These are told at once, so that the user need not wait for a wrong track.
    early = [*choice.doubts, *findings.of_swapped_anchors(log, anchors)]
    for sentence in [*findings.of_silent_anchors(log, anchors), *early]:
        warn(sentence)

    path = _follow(log, space, scales, given, progress)
    position, cov = space.on_its_side(path.position, path.cov)
    rejected = path.outlier_prob > 0.5
    stretches = blind_stretches(log, space, scales, ~rejected)
    heard, lasting = space.anchors[np.unique(log.anchor)], path.learned.lasting_std
    late = [
        *path.doubts,
        *of_mirror_image(space, heard, position, cov, lasting),
        *findings.of_rejections(log, anchors, rejected),
        *findings.of_stretches(log, anchors, stretches),
        *findings.of_unsettled(path.unsettled),
    ]
    for sentence in late:
        warn(sentence)
    path = path._replace(
        position=position, cov=widened(log, space, scales, position, cov, stretches)
    )
    return replace(report(log, anchors, choice, path), truth=reference, doubts=(*early, *late))


def _follow(
    log: RangeLog, space: Space, scales: Scales, given: TrackOptions, progress: bool
) -> "SmoothedLog":
    # Imported only now, so that bad input is refused without waiting for JAX.
    from asor_jax.logs.ranges.tracking.learning import ModelChoices
    from asor_jax.logs.ranges.tracking.model import Scene
    from asor_jax.logs.ranges.tracking.tracker import follow

    method = given.method
    if isinstance(method, str) or method is None:
        method = getattr(asor_jax, METHODS[method or "adaptive"])()
    if not isinstance(method, asor_jax.Method):
        raise TypeError(f"method must be a name or an instance such as ASOR(), got {method!r}.")
    order = MOTIONS[given.motion] if given.motion else None
    choices = ModelChoices(method, order, given.motion_noise, given.range_noise, given.calibrated)
    path = follow(Scene(log, space, scales, anchors_heard(log, scales)), choices, progress)
    if not (np.isfinite(path.position).all() and np.isfinite(path.cov).all()):
        raise LogError(
            "no finite track fits these ranges; check the anchors, and leave --method, --start "
            "and the noise at their defaults"
        )
    return path


def _at_times(truth: Truth, log: RangeLog) -> Float[np.ndarray, "time 2"]:
    axes = truth.positions.T[:2]
    path = np.column_stack([np.interp(log.seconds, truth.seconds, x, np.nan, np.nan) for x in axes])
    if np.isnan(path).all():
        raise LogError("the truth spans none of the log's times; give one that covers the log")
    return path
