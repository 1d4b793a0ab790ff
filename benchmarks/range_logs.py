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

from asor_jax.logs import smooth_log
from benchmarks import recordings
from benchmarks.report import Row, run_parts
from benchmarks.simulated_logs import HEIGHT, MOVERS, simulate_log

_TIME_OUT = 900
# By readings a second: a log's readings, and the seeds. Sparse logs vary the most.
_SIMULATED = {1: (1000, 20), 10: (4000, 5), 100: (20_000, 3)}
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


def recorded() -> Iterator[Row]:
    """The RMSE on the public recordings; docs/paper.md says where to get them"""
    yield "recording", "RMSE (m)"
    if recordings.available():
        for number in (1, 2, 3):
            yield f"indoor {number}", smooth_log(**indoor(number)).rmse
        yield "outdoor", smooth_log(**outdoor()).rmse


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
            yield "outdoor", *_run_command(folder, **outdoor())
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
    """The seconds, the peak gigabytes and the RMSE of a cold start."""
    anchors.to_csv(folder / "anchors.csv", index=False)
    flags |= {"anchors": folder / "anchors.csv", "out": folder / "track.csv"}
    command = [sys.executable, "-m", "asor_jax", "smooth", *map(str, logs)]
    command += [f"--{flag}={value}" for flag, value in flags.items()]
    environment = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "false"}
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
    run_parts(__doc__, [scale, recorded, simulated])  # The first, while this process is small.
