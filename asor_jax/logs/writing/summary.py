"""The lines that sum a track up."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from asor_jax.logs.problems import one_line

_MOST_LISTED = 24


def as_text(lines: Mapping[str, str]) -> str:
    indent = "\n" + " " * 14
    return "\n".join(f"{name:<14}" + text.replace("\n", indent) for name, text in lines.items())


def rejected_shares(anchors: pd.DataFrame) -> str:
    heard = anchors[anchors["used"] > 0]
    shown = heard.nlargest(_MOST_LISTED, "rejected").sort_index()
    cells = [f"{one_line(a['id'])}: {a['rejected']:.1%}" for a in shown.to_dict("records")]
    if len(heard) > len(shown):
        cells.append(f"{len(heard) - len(shown):,} more at {shown['rejected'].min():.1%} or less")
    return _in_rows(cells, 6)


def sensor_errors(anchors: pd.DataFrame) -> dict[str, str]:
    """Nothing if they were not learned."""
    heard = anchors[anchors["used"] > 0]
    if "bias" not in heard or heard["bias"].isna().all():
        return {}
    shared = heard.drop(columns="id").median()
    shown = heard.loc[heard["bias"].abs().nlargest(_MOST_LISTED).index].sort_index()
    cells = [
        f"{one_line(a['id'])}: {_measured(a['bias'], a['bias_std'])}"
        for a in shown.to_dict("records")
    ]
    if len(heard) > len(shown):
        cells.append(f"{len(heard) - len(shown):,} more are smaller")
    return {
        "range offset": _measured(shared["offset"], shared["offset_std"]),
        "range gain": _measured(100 * shared["gain"], 100 * shared["gain_std"]) + " %",
        "anchor bias": _in_rows(cells, 4),
        "drift": f"{shared['drift']:.2g}, lasting {shared['drift_time']:.2g} s",
        "growth": f"noise and drift go as the range to the power {shared['growth']:.2f}",
    }


def rounded(table: pd.DataFrame, columns: list[str], std: float) -> pd.DataFrame:
    """To a hundredth of a standard deviation or finer, since further digits mean nothing."""
    present = [name for name in columns if name in table]
    with np.errstate(over="ignore", invalid="ignore"):  # An absurd range has no decimals to lose.
        short = table[present].round(_decimals(std) + 1)
    return table.assign(**short.where(np.isfinite(short), table[present]))


def _measured(value: float, std: float) -> str:
    decimals = min(_decimals(std), 4)
    return f"{round(value, decimals) + 0.0:+.{decimals}f} ± {std:.{decimals}f}"


def _decimals(std: float) -> int:
    """Those that show two digits of a standard deviation."""
    return int(np.clip(1 - np.floor(np.log10(max(std, 1e-12))), 0, 12))


def _in_rows(cells: list[str], width: int) -> str:
    return "\n".join("   ".join(cells[i : i + width]) for i in range(0, len(cells), width))
