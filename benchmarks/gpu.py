"""The paper's simulation on a GPU, in float32: `python -m benchmarks.gpu [part ...]`.

`measured` needs a card and dynamax, and is what runs if there is one. `counts` and `memory` compile
for an H100 that need not be there.
"""

import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, wait
from contextlib import ExitStack
from functools import partial
from multiprocessing import get_context
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import asor_jax as asor
from asor_jax.backend.queue import lanes_for, queued_vmap
from asor_jax.models import PaperScenario, Simulation

from . import peers
from .launches import Work, count_on_h100
from .report import Row, run_parts, timed


class Sizes(NamedTuple):
    """The runs of each kind of job, and their rows."""

    batch: int = 8192
    study: int = 65_536
    few: int = 50
    wide: int = 2048  # at 200 sensors
    gradient: int = 1024
    rows: int = 100


class Job(NamedTuple):
    """Each has a process of its own, so that they can trace and compile side by side."""

    build: Callable[[PaperScenario, int], Callable[[], Any]]
    runs: int
    sensors: int = 50
    peer: str = ""  # the job of dynamax's to set it against
    target: str = ""  # the speed-up on that
    pallas: str = ""  # for ASOR_JAX_PALLAS


class Measured(NamedTuple):
    first: float  # the seconds of the first call
    each: float  # those of a later one, for each run
    mean: Any = None
    std: Any = None


def _draw(scenario: PaperScenario, runs: int) -> Simulation:
    return jax.block_until_ready(jax.vmap(scenario)(jax.random.split(jax.random.key(0), runs)))


def _dynamax(scenario: PaperScenario, runs: int) -> Callable[[], Any]:
    smooth = jax.jit(jax.vmap(peers.dynamax(scenario.model)))
    return partial(smooth, _draw(scenario, runs).measurements)


def _batch(scenario: PaperScenario, runs: int) -> Callable[[], Any]:
    return partial(asor.smooth_batch, scenario.model, _draw(scenario, runs).measurements)


def _mapped(scenario: PaperScenario, runs: int) -> Callable[[], Any]:
    smooth = jax.jit(jax.vmap(lambda y: asor.smooth(scenario.model, y)))
    return partial(smooth, _draw(scenario, runs).measurements)


def _study(scenario: PaperScenario, runs: int, method: Any = None) -> Callable[[], Any]:
    return lambda: asor.monte_carlo(jax.random.key(0), scenario, {"": method}, runs=runs).values


def _papers_study(scenario: PaperScenario, runs: int) -> Callable[[], Any]:
    return _study(scenario, runs, asor.ASOR())


def _gradient(scenario: PaperScenario, runs: int) -> Callable[[], Any]:
    def loss(y: jax.Array, truth: jax.Array) -> jax.Array:
        return asor.path_loss(scenario.model, y, truth=truth, states=scenario.position)

    drawn = _draw(scenario, runs)
    slope = jax.jit(jax.grad(lambda y, truth: jax.vmap(loss)(y, truth).mean()))
    return partial(slope, drawn.measurements, drawn.states)


def jobs(sizes: Sizes) -> list[dict[str, Job]]:
    """In waves, each of which fits the card's memory. The first calls of the first are timed."""
    peer, few, wide, some = (f"dynamax{kind}" for kind in ("", ", few", ", wide", ", some"))
    return [
        {peer: Job(_dynamax, sizes.batch), _BATCH: Job(_batch, sizes.batch, 50, peer, "4")},
        {
            _TWIN: Job(_batch, sizes.batch, 50, peer, pallas="0"),
            few: Job(_dynamax, sizes.few),
            "few runs": Job(_batch, sizes.few, 50, few, "1"),
            wide: Job(_dynamax, sizes.wide, 200),
            "200 sensors": Job(_batch, sizes.wide, 200, wide, "10"),
            some: Job(_dynamax, sizes.gradient),
            "the path loss's gradient": Job(_gradient, sizes.gradient, 50, some, "1/20"),
        },
        {
            "`monte_carlo`": Job(_study, sizes.study, 50, peer, "4"),
            "`monte_carlo`, `ASOR()`": Job(_papers_study, sizes.study, 50, peer, "3"),
            "`jit(vmap(smooth))`": Job(_mapped, sizes.batch, 50, peer, "1"),
        },
    ]


_BATCH, _TWIN = "`smooth_batch`", "`smooth_batch`, without the Pallas kernel"
_READY: list[Callable[[], Any]] = []  # in a job's process: its call


def _first_call(job: Job, rows: int) -> float:
    if job.pallas:
        os.environ["ASOR_JAX_PALLAS"] = job.pallas
    _READY.append(job.build(PaperScenario(job.sensors, rows=rows), job.runs))
    began = time.perf_counter()
    jax.block_until_ready(_READY[0]())
    return time.perf_counter() - began


def _later_calls() -> float:
    return timed(_READY[0], budget=0.5).seconds


def _moments() -> tuple[np.ndarray, np.ndarray]:
    posterior = _READY[0]()
    return np.asarray(posterior.mean), np.asarray(posterior.std)


def _run_wave(wave: dict[str, Job], rows: int) -> Iterator[tuple[str, Measured]]:
    with ExitStack() as stack:
        hosts = [stack.enter_context(ProcessPoolExecutor(1, get_context("spawn"))) for _ in wave]
        begun = [*map(lambda host, job: host.submit(_first_call, job, rows), hosts, wave.values())]
        wait(begun)
        for (name, job), host, first in zip(wave.items(), hosts, begun, strict=True):
            seconds = first.result(), host.submit(_later_calls).result() / job.runs
            moments = host.submit(_moments).result() if name in (_BATCH, _TWIN) else ()
            yield name, Measured(*seconds, *moments)


def measured(sizes: Sizes = Sizes()) -> Iterator[Row]:  # noqa: B008
    """Timed one at a time, beside one plain pass of dynamax"""
    found: dict[str, Measured] = {}
    yield "work", "runs", "µs a run", "dynamax's", "speed-up", "target"
    for wave in jobs(sizes):
        found.update(_run_wave(wave, sizes.rows))
        for name, job in wave.items():
            if job.peer:
                ours, theirs = found[name].each, found[job.peer].each
                times = f"{ours * 1e6:.1f}", f"{theirs * 1e6:.1f}"
                yield name, job.runs, *times, theirs / ours, job.target
    ours, theirs = found[_BATCH].first, found["dynamax"].first
    yield "the first call", sizes.batch, f"{ours:.0f} s", f"{theirs:.1f} s", theirs / ours, "1/5"
    # Rounding may tip a run's stopping rule, which moves it by about the tolerance of 0.01.
    gaps = (np.abs(found[_BATCH].mean - found[_TWIN].mean) / found[_TWIN].std).max((1, 2))
    for name, share in ("median", 0.5), ("largest", 1):
        label = f"the kernel's distance from plain XLA, in deviations: the {name}"
        yield label, sizes.batch, f"{np.quantile(gaps, share):.1e}", "", "", ""


def counts() -> Iterator[Row]:
    """Counted, not timed: `vmap` over as many runs as are swept at a time, compiled for an H100"""
    model, runs = PaperScenario().model, lanes_for(5, 50)
    y = jax.ShapeDtypeStruct((runs, 100, 50), jnp.float32)
    ours = count_on_h100(jax.vmap(lambda y: asor.smooth(model, y)), y)
    search, _, first, later = ours.trips
    rows = {
        "the first sweep": first,
        "each later sweep": later,
        "the rest": ours.once,
        "four sweeps in all": Work(*np.dot([1, 3, 1], [first, later, ours.once])),
        "a turn of the search": search,
        "dynamax, one pass": count_on_h100(jax.vmap(peers.dynamax(model)), y).once,
    }
    yield f"work for {runs} runs", "launches", "without the runs last", "traffic a run (MB)"
    for name, work in rows.items():
        yield name, int(work.kernels), int(work.across), f"{work.bytes / runs / 1e6:.1f}"


def memory() -> Iterator[Row]:
    """A study's memory on an H100, by the compiler's count"""
    scenario, key, runs = PaperScenario(), jax.random.key(0), Sizes().study
    yield "method", "runs", "kB a run"
    for method in asor.Adaptive(), asor.ASOR():

        def score(index: jax.Array, method: asor.Method = method) -> jax.Array:
            run = scenario(jax.random.fold_in(key, index))
            posterior = asor.smooth(run.model, run.measurements, method)
            return asor.rmse(posterior, run.states, scenario.position)

        counted = count_on_h100(queued_vmap(score), jax.ShapeDtypeStruct((runs,), jnp.int32))
        yield type(method).__name__, runs, f"{counted.memory / runs / 1e3:.0f}"


if __name__ == "__main__":
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # The processes share the card.
    usual = [counts, memory] if jax.default_backend() == "cpu" else [measured]
    run_parts(__doc__, [measured, counts, memory], x64=False, usual=usual)
