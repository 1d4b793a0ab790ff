"""Monte Carlo studies: simulate, smooth and score on the device, a chunk of runs at a time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from asor_jax.batch.progress import progress_bar
from asor_jax.batch.spread import map_runs, plan_runs
from asor_jax.checks import check_count
from asor_jax.models.simulation import Simulation
from asor_jax.outliers.gaussian import Gaussian
from asor_jax.outliers.method import Method
from asor_jax.posterior import Posterior
from asor_jax.smoothing.smoother import smooth
from asor_jax.study.metrics import rmse

Estimator = Method | Callable[[Simulation], Posterior] | None
Metric = Callable[[Posterior, Simulation], Float[Array, "..."]]


@dataclass(frozen=True)
class Study:
    """Every run's score, by method. A run whose score is not finite enters no mean.

    Printing it gives a table. `mean` and `standard_error` hold each method's, by name.

    Attributes:
        values: the metric of each run, (runs, ...) a method.
        converged: whether its smoother converged, (runs,) a method.

    Examples:
        ```python
        def scenario(key):
            return models.simulate(key, model, rows=40, outlier_rate=0.2)

        study = asor.monte_carlo(key, scenario, {"ideal": asor.ideal_smoother}, runs=8)
        print(study.mean["ideal"], study.standard_error["ideal"], study.diverged["ideal"])
        ```
    """

    values: dict[str, Float[np.ndarray, "run ..."]]
    converged: dict[str, Bool[np.ndarray, " run"]]

    @property
    def mean(self) -> dict[str, Any]:
        return {name: _summary(values)[0] for name, values in self.values.items()}

    @property
    def standard_error(self) -> dict[str, Any]:
        return {name: _summary(values)[1] for name, values in self.values.items()}

    @property
    def diverged(self) -> dict[str, int]:
        """How many runs did not converge, or have no finite score."""
        return {
            name: int((~self.converged[name] | ~_finite(values)).sum())
            for name, values in self.values.items()
        }

    def difference(self, name: str, other: str) -> tuple[Any, Any]:
        """The mean of one method's score less another's, run by run, and its standard error."""
        return _summary(self.values[name] - self.values[other])

    def __str__(self) -> str:
        def show(value: Any) -> str:
            return " ".join(f"{number:.4g}" for number in np.ravel(value))

        table = [("method", "mean", "standard error", "diverged")] + [
            (name, *map(show, _summary(values)), f"{self.diverged[name]} of {len(values)}")
            for name, values in self.values.items()
        ]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)


def ideal_smoother(run: Simulation) -> Posterior:
    """The Gaussian smoother, told which readings are outliers: a bound for any method.

    Args:
        run: what `models.simulate` or a scenario returned.

    Examples:
        ```python
        print(asor.rmse(posterior, run.states) / asor.rmse(asor.ideal_smoother(run), run.states))
        ```
    """
    return smooth(run.model, run.without_outliers().measurements, Gaussian(), inputs=run.inputs)


def monte_carlo(
    key: PRNGKeyArray,
    scenario: Callable[[PRNGKeyArray], Simulation],
    methods: Mapping[str, Estimator],
    metric: Metric | None = None,
    *,
    runs: int,
    chunk_size: int | None = None,
    progress: bool = False,
    **options: Any,
) -> Study:
    """Score several methods on the same simulated runs, using every device.

    Args:
        key: run i is `scenario(jax.random.fold_in(key, i))`, however the work is divided.
        scenario: `key -> Simulation`, such as `models.PaperScenario()`.
        methods: by name, each a method or a function `Simulation -> Posterior`.
        metric: `(posterior, simulation) ->` a number or an array. By default the RMSE of the
            states in `scenario.position`, or of all states if there is no such attribute.
        runs: how many.
        chunk_size: the runs in one call to the devices. A GPU takes no more than this at once, and
            by default as many as fit in its memory.
        progress: whether to draw a bar on standard error.
        **options: as for `smooth`.

    Examples:
        ```python
        def scenario(key):
            return models.simulate(key, model, rows=40, outlier_rate=0.2)

        methods = {"ideal": asor.ideal_smoother, "plain": asor.Gaussian()}
        study = asor.monte_carlo(key, scenario, methods, runs=8)
        print(study, study.difference("plain", "ideal"))
        ```
    """
    check_count("runs", runs)
    if chunk_size is not None:
        check_count("chunk_size", chunk_size)
    if not isinstance(methods, Mapping) or not methods:
        raise TypeError(
            f"methods must map names to methods, as {{'ASOR': ASOR()}}; got {methods!r}."
        )
    if not eqx.is_array(key):
        raise TypeError(f"key must be a JAX random key such as jax.random.key(0), got {key!r}.")
    sample = eqx.filter_eval_shape(scenario, key) if callable(scenario) else scenario
    if not callable(scenario) or not isinstance(sample, Simulation):
        raise TypeError(f"scenario must be a function key -> Simulation; it gave {type(sample)}.")
    plan = plan_runs(sample.model, sample.measurements, runs, (key, scenario))
    seed = jax.random.key_data(key), str(jax.random.key_impl(key))

    # A method at a time, so that studies which share a method share its compilation.
    values, converged = {}, {}
    with progress_bar("runs", runs * len(methods), progress) as update:
        for index, (name, method) in enumerate(methods.items()):
            shared = seed, scenario, method, metric, options

            def report(done: int, before: int = index * runs, name: str = name) -> None:
                update(before + done, name)

            shown = report if progress else None
            results = map_runs(_score_run, shared, np.arange(runs), plan, chunk_size, shown)
            values[name], converged[name] = map(np.asarray, results)
            report(runs)
    return Study(values, converged)


def _score_run(shared: tuple, index: Int[Array, ""]) -> tuple[Float[Array, "..."], Bool[Array, ""]]:
    (data, impl), scenario, method, metric, options = shared
    run = scenario(jax.random.fold_in(jax.random.wrap_key_data(data, impl=impl), index))
    if callable(method) and not isinstance(method, type):
        posterior = method(run)
    else:
        posterior = smooth(run.model, run.measurements, method, inputs=run.inputs, **options)
    if metric is not None:
        return jnp.asarray(metric(posterior, run)), posterior.converged
    states = getattr(scenario, "position", None)
    error = rmse(posterior, run.states, states, angular_state=run.model.angular_state)
    return error, posterior.converged


def _finite(values: Float[np.ndarray, "run ..."]) -> Bool[np.ndarray, " run"]:
    return np.isfinite(values).reshape(len(values), -1).all(1)


def _summary(values: Float[np.ndarray, "run ..."]) -> tuple[Any, Any]:
    """The mean of the finite runs, and its standard error."""
    kept, unknown = values[_finite(values)].astype(float), np.full(values.shape[1:], np.nan)[()]
    mean = kept.mean(0) if len(kept) else unknown
    return mean, kept.std(0, ddof=1) / len(kept) ** 0.5 if len(kept) > 1 else unknown
