"""How accurate the default is, with nothing tuned: `python -m benchmarks.accuracy [part ...]`."""

from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

import asor_jax as asor
from asor_jax.models import PaperScenario, Simulation

from . import hard_cases, recordings
from .report import Row, run_parts

POSITION = (0, 2)
# By outlier rate, the RMSE over the ideal smoother's that the default must not exceed.
LIMITS = {0.0: 1.02, 0.2: 1.045, 0.4: 1.075, 0.6: 1.145, 0.8: 1.31}
METHODS = {
    name: getattr(asor, name)()
    for name in ("Adaptive", "ASOR", "SOR", "ROR", "StudentT", "Huber", "Gaussian")
}


def _keys(runs: int) -> jax.Array:
    return jax.random.split(jax.random.key(2410), runs)


def _errors(posterior: asor.Posterior, runs: Simulation) -> Float[np.ndarray, " run"]:
    return np.asarray(asor.rmse(posterior, runs.states, POSITION))


def _paper_runs(rate: float, runs: int) -> tuple[asor.Model, Simulation]:
    scenario = PaperScenario(50, rate)
    return scenario.model, jax.vmap(scenario)(_keys(runs))


class NearLimit(NamedTuple):
    ratio: float
    worst: float
    nees: float
    learned_rate: float
    sweeps: float
    unconverged: int


def near_the_limit(rate: float, runs: int) -> NearLimit:
    model, drawn = _paper_runs(rate, runs)
    ideal = asor.smooth_batch(model, drawn.without_outliers().measurements, asor.Gaussian())
    posterior = asor.smooth_batch(model, drawn.measurements)
    errors, least = _errors(posterior, drawn), _errors(ideal, drawn)
    return NearLimit(
        float(errors.mean() / least.mean()),
        float((errors / least).max()),
        float(asor.nees(posterior, drawn.states).mean() / 5),
        float(posterior.learned["outlier_rate"].mean()),
        float(posterior.iterations.mean()),
        int((~posterior.converged).sum()),
    )


def reliability(rate: float, runs: int) -> Iterator[tuple[str, int, float, float]]:
    """For each band of `outlier_prob`: its readings, their mean probability, the true share."""
    model, drawn = _paper_runs(rate, runs)
    said = np.asarray(asor.smooth_batch(model, drawn.measurements).outlier_prob)
    edges = [0, 0.1, 0.3, 0.5, 0.7, 0.9, 1]
    bands = np.digitize(said, edges[1:-1])
    for band in np.unique(bands):
        inside = bands == band
        share = np.asarray(drawn.outliers)[inside].mean()
        yield f"{edges[band]} to {edges[band + 1]}", int(inside.sum()), said[inside].mean(), share


def compare_methods(model: asor.Model, kind: str, runs: int) -> dict[str, float]:
    drawn = eqx.filter_jit(eqx.filter_vmap(hard_cases.corrupted, in_axes=(0, None, None)))(
        _keys(runs), model, kind
    )
    return {
        name: float(_errors(asor.smooth_batch(model, drawn.measurements, method), drawn).mean())
        for name, method in METHODS.items()
    }


def recovery(runs: int, method: asor.Method | None = None, **setting: float) -> list[np.ndarray]:
    """Each run's RMSE before the silence, and after it."""
    drawn = jax.vmap(lambda key: hard_cases.silence(key, **setting))(_keys(runs))
    mean = asor.smooth_batch(drawn.model, drawn.measurements, method, inputs=drawn.inputs[0]).mean
    halves = np.s_[:, : hard_cases.ROWS_BEFORE_SILENCE], np.s_[:, hard_cases.ROWS_BEFORE_SILENCE :]
    return [np.asarray(asor.rmse(mean[half], drawn.states[half], POSITION)) for half in halves]


def limit() -> Iterator[Row]:
    """The paper's simulation, 50 sensors, 500 runs"""
    yield (
        "rate",
        "target",
        "RMSE / ideal",
        "worst run",
        "NEES / n",
        "learned rate",
        "sweeps",
        "unconverged",
    )
    for rate, target in LIMITS.items():
        yield str(rate), str(target), *near_the_limit(rate, 500)


def calibration() -> Iterator[Row]:
    """Reliability of outlier_prob, 100 runs"""
    yield "rate", "outlier_prob", "readings", "its mean", "true share"
    for rate in (0.4, 0.8):
        yield from ((str(rate), *row) for row in reliability(rate, 100))


def zeros() -> Iterator[Row]:
    """The indoor recordings with their zeros left in, 200 drawn starts"""
    yield "recording", "median RMSE (m)", "share under 0.47 m"
    for number in (1, 2, 3) if recordings.available() else ():
        recording = recordings.indoor(number)
        errors = asor.rmse(recording.from_drawn_starts(None, starts=200), recording.path)
        yield number, np.median(errors), (errors < 0.47).mean()


def kinds() -> Iterator[Row]:
    """Other kinds of outlier: the default's RMSE over that of the best other method, 50 runs"""
    models = {
        "paper, 50 sensors": PaperScenario(50).model,
        "paper, 4 sensors": PaperScenario(4).model,
        "4 ranges": hard_cases.yard(4),
    }
    yield "outliers", *models
    for kind in hard_cases.CORRUPTIONS:
        cells = []
        for model in models.values():
            errors = compare_methods(model, kind, 50)
            default, best = errors.pop("Adaptive"), min(errors, key=errors.__getitem__)
            cells.append(f"{default / errors[best]:.3f} ({best})")
        yield kind, *cells


def silence() -> Iterator[Row]:
    """RMSE in metres around a silence of 100 s, median and worst of 50 runs"""
    yield "case", "before", "after", "after, ASOR()"
    cases = {
        "10 % outliers": {},
        "30 % outliers": {"outlier_rate": 0.3},
        "start 100 m wrong": {"start_error": 100.0},
    }
    for name, setting in cases.items():
        halves = [*recovery(50, **setting), recovery(50, asor.ASOR(), **setting)[1]]
        yield name, *(f"{np.median(half):.3f}, {half.max():.3f}" for half in halves)


if __name__ == "__main__":
    run_parts(__doc__, [limit, calibration, zeros, kinds, silence])
