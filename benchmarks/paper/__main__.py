"""Run the paper's studies. Each prints its tables, and writes them and a figure."""

import argparse
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
import matplotlib.style

from .. import recordings
from . import accuracy, indoor, influence, timing
from .report import Report

STUDIES: dict[str, Callable[[int], Report]] = {
    "rate": accuracy.against_rate,
    "sensors": accuracy.against_sensors,
    "time": timing.against_sensors,
    "influence": influence.of_one_row,
    "imq": accuracy.with_imq,
    "table1": indoor.table_1,
    "uncertainty": indoor.against_uncertainty,
    "bounded": influence.against_size,
}
NUMBERED = {str(number): name for number, name in enumerate(STUDIES, 1)}
RECORDED = ("table1", "uncertainty")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.paper", description=__doc__)
    choices = ", ".join(f"{number} or {name}" for number, name in NUMBERED.items())
    parser.add_argument("study", nargs="*", help=f"{choices} (default: all)")
    parser.add_argument("--runs", type=int, default=50, help="runs a setting (default: 50)")
    parser.add_argument("--out", type=Path, default="results", help="folder (default: results)")
    arguments = parser.parse_args(argv)
    names = [NUMBERED.get(name, name) for name in arguments.study or STUDIES]
    if unknown := [name for name in names if name not in STUDIES]:
        parser.error(f"no study {unknown[0]!r}; choose from {choices}")
    if arguments.runs < 2:
        parser.error("--runs must be at least 2, for a standard error")
    try:
        arguments.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {arguments.out}: {error.strerror}")

    jax.config.update("jax_enable_x64", True)
    matplotlib.style.use("tableau-colorblind10")
    for name in names:
        if name in RECORDED and not arguments.study and not recordings.available():
            print(f"Skipped {name}: docs/paper.md says how to get its recordings.", file=sys.stderr)
            continue
        report = STUDIES[name](arguments.runs)
        report.write(arguments.out, name)
        print(f"# {name}\n\n{report}", flush=True)
        # Each compiled program holds hundreds of memory maps, and a process may have only so many.
        jax.clear_caches()


if __name__ == "__main__":
    main()
