"""What `asor-jax smooth` achieves with no tuning: python -m benchmarks.range_logs [PART...]

recordings  the RMSE on the public recordings
simulated   the RMSE on simulated logs, over that of the library told the true model
scale       the command's time and memory, each run in a new process (POSIX only)
"""

import argparse
import os
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from asor_jax.logs import smooth_log
from benchmarks import recordings
from benchmarks.simulated_logs import HEIGHT, MOVERS, simulate_log

_TIME_OUT = 900
_READINGS = {1: 1000, 10: 4000, 100: 20_000}  # By readings a second.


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


def run_recordings() -> None:
    if not recordings.available():
        print(f"No recordings in {recordings.data_dir()}: see docs/range-logs.md.")
        return
    print("recording  RMSE (m)")
    for name, arguments in [
        *((f"indoor {n}", indoor(n)) for n in (1, 2, 3)),
        ("outdoor", outdoor()),
    ]:
        print(f"{name:<11}{smooth_log(**arguments).rmse:8.3f}", flush=True)


def run_simulated(seeds: int) -> None:
    print("tag          readings/s  RMSE (m)  informed  ratio  each seed's ratio")
    for name, mover in MOVERS.items():
        for rate, readings in _READINGS.items():
            scores = np.empty((seeds, 2))
            for seed in range(seeds):
                run = simulate_log(mover, rate, readings, seed)
                track = smooth_log(run.log, run.anchors, height=HEIGHT, truth=run.truth)
                scores[seed] = track.rmse, run.informed_rmse()
            ours, informed = scores.mean(axis=0)
            each = " ".join(f"{a / b:.2f}" for a, b in scores)
            print(
                f"{name:<13}{rate:10}{ours:10.3f}{informed:10.3f}{ours / informed:7.2f}  {each}",
                flush=True,
            )


def run_scale(sizes: list[int]) -> None:
    print("log                 seconds  peak GB  RMSE (m)")
    with tempfile.TemporaryDirectory() as name:
        folder, costs = Path(name), []
        if recordings.available():
            _run_command("outdoor", folder, **outdoor())
        for size in sizes:
            # Made in a process of its own: a child's peak memory starts from its parent's.
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                arguments = pool.submit(_write_walker, folder, size).result()
            costs.append(_run_command(f"{size:,} readings", folder, **arguments))
    if len(costs) > 1:
        seconds, memory = np.divide(costs[-1], costs[0])
        print(f"{'last over first':<18}{seconds:9.1f}{memory:9.2f}")


def _write_walker(folder: Path, size: int) -> dict[str, Any]:
    run = simulate_log(MOVERS["walker"], 50, size, seed=0)
    run.log.round({"range": 3}).to_csv(folder / "log.csv", index=False)
    run.truth[::10].to_csv(folder / "truth.csv", index=False)
    files = {"logs": [folder / "log.csv"], "truth": folder / "truth.csv"}
    return {**files, "anchors": run.anchors, "height": HEIGHT}


def _run_command(
    label: str, folder: Path, logs: list[Path], anchors: pd.DataFrame, **flags: Any
) -> tuple[float, float]:
    """The seconds and peak gigabytes of a cold start."""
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
        raise SystemExit(f"{label}: the command failed or timed out after {seconds:.0f} s")
    gigabytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    rmse = summary.rpartition("RMSE")[2].split()[0]
    print(f"{label:<18}{seconds:9.1f}{gigabytes:9.2f}{rmse:>10}", flush=True)
    return seconds, gigabytes


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="all three by default")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--sizes", type=int, nargs="+", default=[100_000, 1_000_000])
    options = parser.parse_args()
    parts = {
        "scale": lambda: run_scale(options.sizes),  # First, while this process is small.
        "recordings": run_recordings,
        "simulated": lambda: run_simulated(options.seeds),
    }
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no part {min(unknown)!r}; choose from {', '.join(parts)}")
    jax.config.update("jax_enable_x64", True)
    for name, run in parts.items():
        if name in (options.parts or parts):
            run()


if __name__ == "__main__":
    main()
