"""One vehicle's readings of its place, or of its altitude, and the windows that they are cut in."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from asor_jax.logs.fixes.globe import Chart, clockwise, times
from asor_jax.logs.tracking.windows import Span, spans

Times = Float[np.ndarray, " time"]

LONGEST = 1024  # The most rows of a window.
_MARGIN = 32  # The rows at each inner end of a window that only give it context.
_WIDEST_SCALE = 1.2  # Of a chart, at most of its fixes. It is reached 5,300 km from the centre.
_FEWEST_TO_HALVE = 16


class Series(NamedTuple):
    """Readings in the order of time. Altitudes are planar places with a NaN for y.

    Attributes:
        track: The index of the track that they belong to.
        stds: The stated standard deviations along each error ellipse's own east and north axes.
            Only their ratios count, as their common factor is learned.
        tilt: The azimuth of each ellipse's own north axis, in radians.
        velocity: East and north; NaN where there is none. None if the input has none at all.
    """

    track: int
    seconds: Float[np.ndarray, " row"]
    places: Float[np.ndarray, "row 2"]
    stds: Float[np.ndarray, "row 2"]
    tilt: Float[np.ndarray, " row"]
    velocity: Float[np.ndarray, "row 2"] | None
    planar: bool

    @property
    def moves(self) -> bool:
        """Readings that never change show neither noise nor motion."""
        return bool(np.ptp(np.nan_to_num(self.places), axis=0).any())

    def part(self, rows: slice | Int[np.ndarray, " kept"]) -> "Series":
        return Series(*(x[rows] if isinstance(x, np.ndarray) else x for x in self))  # type: ignore[arg-type]


class ProjectedWindow(NamedTuple):
    """A window on its chart. The readings are x and y, and then their rates if there are any."""

    seconds: Float[np.ndarray, " row"]
    readings: Float[np.ndarray, "row sensor"]
    stds: Float[np.ndarray, "row sensor"]
    tilt: Float[np.ndarray, " row"]


@dataclass(frozen=True)
class FixWindow:
    """Consecutive readings. It answers for those in `kept`, and for the times in `span`."""

    series: Series
    chart: Chart
    kept: slice
    span: tuple[float, float]  # The end is left out.

    def __len__(self) -> int:
        return len(self.series.seconds)

    def projected(self) -> ProjectedWindow:
        series = self.series
        charted = self.chart.draw(series.places)
        readings, stds = [charted.points], [series.stds]
        if series.velocity is not None:
            readings.append(times(charted.jacobian, series.velocity))
            stds.append(np.ones_like(series.stds))
        # A round ellipse has no axes of its own, and equal readings must stay equal.
        tilt = np.where(np.equal(*series.stds.T), 0, series.tilt + charted.turn)
        scaled = charted.scale[:, None] * np.hstack(stds)
        return ProjectedWindow(series.seconds, np.hstack(readings), scaled, tilt)


def cut_windows(series: Series) -> list[FixWindow]:
    """Windows that are short enough for one shape of array, and narrow enough for one chart."""
    whole = spans(len(series.seconds), LONGEST, _MARGIN)
    return [window for span in whole for window in _windows(series, span.begin, span.end)]


def _windows(series: Series, begin: int, end: int) -> Iterator[FixWindow]:
    span = Span(begin, end, min(_MARGIN, (end - begin) // 2))
    part = series.part(span.rows)
    chart = Chart.around(part.places, series.planar)
    if end - begin >= _FEWEST_TO_HALVE and _too_wide(chart, part):
        yield from _windows(series, begin, (begin + end) // 2)
        yield from _windows(series, (begin + end) // 2, end)
        return
    stop = series.seconds[end] if end < len(series.seconds) else np.inf
    yield FixWindow(part, chart, span.kept, (series.seconds[begin], stop))


def _too_wide(chart: Chart, series: Series) -> bool:
    """By a running median of five, so that a wild fix does not count."""
    scales = np.lib.stride_tricks.sliding_window_view(chart.draw(series.places).scale, 5)
    return bool(np.median(scales, axis=1).max() > _WIDEST_SCALE)


def marginal_variances(projected: ProjectedWindow) -> Float[np.ndarray, "row sensor"]:
    """Along the chart's axes, and not along each ellipse's own."""
    variances = projected.stds**2
    variances[:, :2] = times(clockwise(projected.tilt) ** 2, variances[:, :2])
    return variances


def fresh(places: Float[np.ndarray, "row 2"]) -> Bool[np.ndarray, " row"]:
    """Which places differ from the one before."""
    return np.diff(np.nan_to_num(places), axis=0, prepend=np.nan).any(axis=1)


def around(
    values: Float[np.ndarray, "row *axis"], half: int
) -> Float[np.ndarray, "row *axis near"]:
    """Each row's value and those of `half` rows on either side, mirrored at the ends."""
    padded = np.pad(values, [(half, half), *[(0, 0)] * (values.ndim - 1)], "reflect")
    return np.lib.stride_tricks.sliding_window_view(padded, 2 * half + 1, axis=0)


def course(
    points: Float[np.ndarray, "row 2"], steps: Float[np.ndarray, " step"], half: int
) -> Float[np.ndarray, "step 2"]:
    """The median velocity around each step."""
    return np.median(around(np.diff(points, axis=0) / steps[:, None], half), axis=-1)
