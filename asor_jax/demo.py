"""One run of the paper's simulation, smoothed by every method."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import jax
import numpy as np

import asor_jax as asor
from asor_jax.logs.choices import METHODS
from asor_jax.models import PaperScenario, Simulation
from asor_jax.study.spread import cpu_count, in_threads

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SENSORS = 50
OUTLIER_RATE = 0.4


def simulate_run() -> Simulation:
    return PaperScenario(SENSORS, OUTLIER_RATE)(jax.random.key(0))


def smooth_each(run: Simulation) -> Iterator[tuple[str, asor.Posterior, float]]:
    """Each method's name, posterior and position RMSE. "Ideal" is told the outliers."""
    cases = [(name, run, getattr(asor, name)()) for name in METHODS.values()]
    cases.append(("Ideal", run.without_outliers(), asor.Gaussian()))

    def smooth_one(case: tuple[str, Simulation, asor.Method]) -> tuple[str, asor.Posterior, float]:
        name, seen, method = case
        posterior = asor.smooth(seen.model, seen.measurements, method)
        return name, posterior, float(asor.rmse(posterior, run.states, PaperScenario.position))

    # Nearly all the time goes to compiling, which the cores can share.
    return in_threads(smooth_one, cases, cpu_count())


def draw(run: Simulation, posteriors: Mapping[str, asor.Posterior]) -> "Figure":
    from matplotlib import pyplot

    from asor_jax import plot

    figure, (above, errors) = pyplot.subplots(1, 2, figsize=(12, 5.5), layout="constrained")
    position = list(PaperScenario.position)
    for name, posterior in posteriors.items():
        plot.track(posterior.mean, truth=run.states, label=name, states=position, ax=above)
        line = next(line for line in above.lines if line.get_label() == name)
        distances = np.linalg.norm(np.asarray(posterior.mean - run.states)[:, position], axis=1)
        errors.semilogy(distances, color=line.get_color(), linestyle=line.get_linestyle())
    above.set(xlabel="x (m)", ylabel="y (m)")
    errors.set(xlabel="time (s)", ylabel="distance from the true path (m)")
    return figure
