"""Studies 1, 2 and 5: position RMSE on the paper's simulation."""

from collections.abc import Mapping, Sequence

import jax

import asor_jax as asor
from asor_jax.models import PaperScenario

from .methods import RIVALS, named
from .report import Report, boxplots, compare

RATES = (0.2, 0.4, 0.5, 0.6)


def against_rate(
    runs: int, *, sensors: int = 50, rows: int = 100, methods: Sequence[str] = ("Ideal", *RIVALS)
) -> Report:
    scenarios = {f"λ = {rate}": PaperScenario(sensors, rate, rows=rows) for rate in RATES}
    return _score(scenarios, methods, runs)


def against_sensors(
    runs: int,
    *,
    counts: Sequence[int] = (50, 100, 150, 200),
    rows: int = 100,
    methods: Sequence[str] = ("Ideal", *RIVALS),
) -> Report:
    return _score({f"m = {m}": PaperScenario(m, 0.4, rows=rows) for m in counts}, methods, runs)


def with_imq(
    runs: int,
    *,
    sensors: int = 50,
    rows: int = 500,
    methods: Sequence[str] = ("Ideal", "ASOR", "ASOR-IMQ", "Adaptive"),
) -> Report:
    return against_rate(runs, sensors=sensors, rows=rows, methods=methods)


def _score(scenarios: Mapping[str, PaperScenario], methods: Sequence[str], runs: int) -> Report:
    studies = {
        setting: asor.monte_carlo(
            jax.random.key(0), scenario, named(methods), runs=runs, progress=True
        )
        for setting, scenario in scenarios.items()
    }
    return Report({"Position RMSE (m)": compare(studies)}, boxplots(studies, "position RMSE (m)"))
