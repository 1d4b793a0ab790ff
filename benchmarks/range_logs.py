"""What `asor-jax smooth` achieves with no tuning: `python -m benchmarks.range_logs [part ...]`."""

import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from asor_jax.logs import Track, smooth_log
from benchmarks import recordings
from benchmarks.report import Row, run_parts
from benchmarks.simulated_logs import HEIGHT, MOVERS, simulate_log

_TIME_OUT = 900
# By readings a second: a log's readings, and the seeds. Sparse logs vary the most.
_SIMULATED = {1: (1000, 10), 10: (2500, 4), 100: (10_000, 2)}
_SIZES = 100_000, 1_000_000


def indoor(number: int) -> dict[str, Any]:
    """The arguments of `smooth_log` for one of the paper's recordings."""
    folder = recordings.data_dir() / "uwb_indoor"
    return {
        "logs": folder / f"Range{number}.csv",
        "anchors": folder / f"AC{number}.csv",
        "truth": folder / f"GTC{number}.csv",
        "height": recordings.TAG_HEIGHT,
    }


def outdoor() -> dict[str, Any]:
    """The same for the outdoor run, whose logs repeat their anchor's position in every row."""
    folder = recordings.data_dir() / "uwb_outdoor"
    logs = sorted(folder.glob("A*.csv"))
    firsts = pd.concat([pd.read_csv(log, nrows=1) for log in logs])
    return {
        "logs": logs,
        "anchors": firsts[["field.id", "field.x", "field.y", "field.z"]],
        "truth": folder / "trajectory.csv",
        "height": 1.0,
        "columns": "time=%time,anchor=field.id,range=field.distanceFromTag",
    }


def public() -> dict[str, dict[str, Any]]:
    """The arguments for each public recording, by name."""
    heights = {"labyrinth": None, "lias": 0.972, "wifi_canteen": None, "wifi_office": 1.4}
    logs = {}
    for name, height in heights.items():
        folder = recordings.data_dir() / "range_logs" / name
        files = {"logs": "log.csv", "anchors": "anchors.csv", "truth": "truth.csv"}
        logs[name] = {role: folder / file for role, file in files.items()} | {"height": height}
    return logs | {"outdoor": outdoor()} | {f"indoor {n}": indoor(n) for n in (1, 2, 3)}


def honesty(track: Track) -> tuple[float, float]:
    """The share of the truth inside the 95 % ellipse, and the RMS error that the track claims."""
    error = track.table[["x", "y"]].to_numpy() - track.truth
    known = np.isfinite(error[:, 0])
    error, cov = error[known], track.cov[known, :2, :2]
    distances = (error * np.linalg.solve(cov, error[..., None])[..., 0]).sum(1)
    return np.mean(distances < -2 * np.log(0.05)), np.sqrt(np.trace(cov, axis1=1, axis2=2).mean())


def least_squares(track: Track) -> tuple[float, float]:
    """The RMSE of a fix at each time from each anchor's latest range, and of its moving average.

    It is favoured twice: Gauss-Newton starts at the truth, and the truth picks the window.
    """
    readings = track.readings.assign(row=track.reading_rows)
    table = readings.pivot_table("range", "row", "anchor").reindex(range(len(track.table)))
    recent = 2 * round(table.size / len(readings)) - 2
    ranges = (table.ffill(limit=recent) if recent else table).to_numpy()
    anchors = track.anchors.set_index("id").loc[table.columns]
    above = anchors.get("z", pd.Series([0.0])).to_numpy() - track.height
    known = np.isfinite(track.truth[:, 0]) & (np.isfinite(ranges).sum(1) >= 3)
    ranges, truth = ranges[known], track.truth[known]
    fixes = truth.copy()
    for _ in range(30):
        offsets = fixes[:, None] - anchors[["x", "y"]].to_numpy()
        distances = np.sqrt((offsets**2).sum(2) + above**2)
        slopes = np.isfinite(ranges)[..., None] * offsets / distances[..., None]
        pull = slopes.mT @ np.nan_to_num(ranges - distances)[..., None]
        fixes += np.linalg.solve(slopes.mT @ slopes + 1e-3 * np.eye(2), pull)[..., 0] / 2
    averages = (
        pd.DataFrame(fixes).rolling(2**k + 1 if k else 1, min_periods=1, center=True).mean()
        for k in range(10)
    )
    errors = [np.sqrt(((each.to_numpy() - truth) ** 2).sum(1).mean()) for each in averages]
    return errors[0], min(errors)


def recorded() -> Iterator[Row]:
    """The public recordings, in metres; docs/range-logs.md says where to get them"""
    yield "recording", "RMSE", "inside the ellipse", "claimed", "least squares", "and averaged"
    for name, arguments in public().items() if recordings.available() else ():
        track = smooth_log(**arguments)
        yield name, track.rmse, *honesty(track), *least_squares(track)


def miscalibrated() -> Iterator[Row]:
    """The mean RMSE of a walker's logs with an error in all ranges, over that without, 8 seeds"""
    yield "gain", "offset (m)", "ratio", "gain found", "offset found"
    runs = [simulate_log(MOVERS["walker"], 10, 2500, seed) for seed in range(8)]
    plain = None
    for gain, offset in [(0.0, 0.0), (0.07, 0.0), (0.0, 2.0)]:
        scores = []
        for run in runs:
            log = run._replace(ranges=(1 + gain) * run.ranges + offset).log
            track = smooth_log(log, run.anchors, height=HEIGHT, truth=run.truth)
            scores.append([track.rmse, *track.anchors.loc[0, ["gain", "offset"]]])
        error, *found = np.mean(scores, axis=0)
        plain = plain or error
        yield gain, offset, error / plain, *found


def simulated() -> Iterator[Row]:
    """The mean RMSE on simulated logs, against that of the library told the true model"""
    yield "tag", "readings a second", "RMSE (m)", "told the model", "ratio", "worst seed's"
    for name, mover in MOVERS.items():
        for rate, (readings, seeds) in _SIMULATED.items():
            scores = np.empty((seeds, 2))
            for seed in range(seeds):
                run = simulate_log(mover, rate, readings, seed)
                track = smooth_log(run.log, run.anchors, height=HEIGHT, truth=run.truth)
                scores[seed] = track.rmse, run.informed_rmse()
            ours, informed = scores.mean(axis=0)
            yield name, rate, ours, informed, ours / informed, np.divide(*scores.T).max()


def scale() -> Iterator[Row]:
    """The command's time and memory, each run in a new process (POSIX only)"""
    yield "log", "seconds", "peak memory (GB)", "RMSE (m)"
    with tempfile.TemporaryDirectory() as name:
        folder, costs = Path(name), []
        if recordings.available():
            yield "outdoor, first time", *_run_command(folder, **outdoor())
            yield "outdoor, again", *_run_command(folder, **outdoor())
        for size in _SIZES:
            # Made in a process of its own: a child's peak memory starts from its parent's.
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                arguments = pool.submit(_write_walker, folder, size).result()
            costs.append(_run_command(folder, **arguments))
            yield f"{size:,} readings", *costs[-1]
    yield "ratio", *np.divide(costs[-1], costs[0])


def _write_walker(folder: Path, size: int) -> dict[str, Any]:
    run = simulate_log(MOVERS["walker"], 50, size, seed=0)
    run.log.round({"range": 3}).to_csv(folder / "log.csv", index=False)
    run.truth[::10].to_csv(folder / "truth.csv", index=False)
    files = {"logs": [folder / "log.csv"], "truth": folder / "truth.csv"}
    return {**files, "anchors": run.anchors, "height": HEIGHT}


def _run_command(
    folder: Path, logs: list[Path], anchors: pd.DataFrame, **flags: Any
) -> tuple[float, float, float]:
    """The seconds, the peak gigabytes and the RMSE of the command, with its cache in `folder`."""
    anchors.to_csv(folder / "anchors.csv", index=False)
    flags |= {"anchors": folder / "anchors.csv", "out": folder / "track.csv"}
    command = [sys.executable, "-m", "asor_jax", "smooth", *map(str, logs)]
    command += [f"--{flag}={value}" for flag, value in flags.items()]
    environment = {**os.environ, "JAX_COMPILATION_CACHE_DIR": str(folder / "cache")}
    environment |= {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    began = time.monotonic()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        watchdog = threading.Timer(_TIME_OUT, process.kill)
        watchdog.start()
        summary = process.stdout.read() if process.stdout else ""
        _, status, usage = os.wait4(process.pid, 0)
        watchdog.cancel()
    seconds = time.monotonic() - began
    if status:
        raise SystemExit(f"The command failed or timed out after {seconds:.0f} s")
    gigabytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return seconds, gigabytes, float(summary.rpartition("RMSE")[2].split()[0])


if __name__ == "__main__":
    # The memory is measured first, while this process is small.
    run_parts(__doc__, [scale, recorded, miscalibrated, simulated])
