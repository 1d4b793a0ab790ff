"""What comes of a log: the track, the verdict on each reading, and the summary's figures."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from asor_jax.logs.problems import one_line
from asor_jax.logs.writing import summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Track:
    """A smoothed log. Printing it gives the command's summary.

    Attributes:
        table: `time,x,y[,z],x_std,y_std[,z_std]`, a row for each distinct time.
        readings: `time,anchor,range,residual,outlier_prob`, a row for each usable reading.
        anchors: `id,x,y[,z],used,missing,rejected`, the last being the share of the used readings
            that are more likely outliers than not; then the errors that were learned, NaN if they
            were not: `noise,offset,offset_std,gain,gain_std,bias,bias_std,drift,drift_time,growth`.
        seconds: Each row's time since the first.
        reading_rows: Each reading's row in `table`.
        cov: The covariance of each row's position.
        height: The tag's z, or None if it was estimated.
        motion: "constant-velocity" or "random-walk".
        motion_noise: The spectral density of the horizontal acceleration, or of the walk.
        motion_varies: Whether that density was raised and lowered along the path.
        range_noise: The standard deviation of a good reading.
        unsettled: The share of the log's windows in which the smoother did not converge.
        truth: The true x and y at each row's time; NaN outside the truth's span.
        notes: How the log was read, by topic: what a step is, which lines were skipped.
    """

    table: pd.DataFrame
    readings: pd.DataFrame
    anchors: pd.DataFrame
    seconds: Float[np.ndarray, " time"]
    reading_rows: Int[np.ndarray, " reading"]
    cov: Float[np.ndarray, "time axis axis"]
    height: float | None
    motion: str
    motion_noise: float
    motion_varies: bool
    range_noise: float
    unsettled: float
    truth: Float[np.ndarray, "time 2"] | None
    notes: Mapping[str, str] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, object]) -> None:
        """A pickle of layout 1 has no notes."""
        vars(self).update({"notes": {}} | state)

    @property
    def converged(self) -> bool:
        return not self.unsettled

    @property
    def rmse(self) -> float | None:
        """The horizontal error, over the rows that the truth spans. None without a truth."""
        if self.truth is None:
            return None
        squares = ((self.table[["x", "y"]].to_numpy() - self.truth) ** 2).sum(axis=1)
        return float(np.sqrt(np.nanmean(squares)))

    def plot(self) -> "Figure":
        """The track from above, and the ranges over time with the rejected ones marked."""
        from asor_jax.logs.writing.drawing import draw  # Matplotlib is slow to import.

        path, cov = self.table[["x", "y"]].to_numpy(), self.cov[:, :2, :2]
        seconds = self.seconds[self.reading_rows]
        return draw(path, cov, self.truth, self.anchors, self.readings, seconds)

    def __repr__(self) -> str:
        return f"<Track of {len(self.table):,} times from {len(self.readings):,} readings>"

    def __str__(self) -> str:
        rejected = (self.readings["outlier_prob"] > 0.5).mean()
        place = "in 3-D" if self.height is None else f"at height {self.height:g}"
        varies = ", varied along the path" if self.motion_varies else ""
        lines = {
            "track": f"{len(self.table):,} times, {place}",
            "readings": f"{len(self.readings):,} used, {self.anchors['missing'].sum():,} missing",
            **{topic: one_line(note) for topic, note in self.notes.items()},
            "rejected": f"{rejected:.1%} of those used",
            "by anchor": summary.rejected_shares(self.anchors),
            "range noise": f"{self.range_noise:.3g}",
            **summary.sensor_errors(self.anchors),
            "motion noise": f"{self.motion_noise:.3g} ({self.motion}{varies})",
            "converged": "yes" if self.converged else f"no, in {self.unsettled:.1%} of the windows",
        }
        if self.truth is not None:
            compared = np.isfinite(self.truth[:, 0]).sum()
            lines["RMSE"] = f"{self.rmse:.3f} (horizontal, at {compared:,} times)"
        return summary.as_text(lines)

    def rounded(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """`table` and `readings` with the digits that mean something, for writing."""
        stds = [name for name in self.table.columns if name.endswith("_std")]
        table = summary.rounded(self.table, [*"xyz", *stds], self.table[stds].to_numpy().min())
        readings = summary.rounded(self.readings, ["residual"], self.range_noise)
        return table, readings.round({"outlier_prob": 4})
