"""Many recordings, or many models or methods, in one call."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from asor_jax.backend.devices import stays_on_device
from asor_jax.backend.meshes import unsplit
from asor_jax.batch.spread import map_runs, plan_runs
from asor_jax.checks import check_range, check_shape, is_key, is_traced, real_array
from asor_jax.model import Model, check_model
from asor_jax.outliers.method import Method, bounds
from asor_jax.posterior import Posterior
from asor_jax.smoothing.doubts import warn_of_doubts
from asor_jax.smoothing.options import Options, as_method
from asor_jax.smoothing.prepare import as_inputs, as_recording, check_steps
from asor_jax.smoothing.results import check_start
from asor_jax.smoothing.smoother import solve


def smooth_batch(
    model: Model,
    measurements: Any,
    method: Method | None = None,
    *,
    inputs: PyTree = None,
    batched_inputs: bool = False,
    start: Posterior | Any = None,
    **options: Any,
) -> Posterior:
    """`vmap(smooth)`, in bounded memory and on every core and device.

    Args:
        model: one model, or one a run: a leading axis on every array, as `jax.vmap` makes.
        measurements: (runs, T, m); or (T, m), to smooth one recording with many models or methods.
        method: one method, or one a run, as in `ASOR(B=jnp.array([10.0, 100.0]))`.
        inputs: shared by all runs, or with a leading axis of runs if `batched_inputs`.
        batched_inputs: whether `inputs` has that axis.
        start: an earlier result for the same runs, to go on from; or plain paths, (runs, T, n).
        **options: as for `smooth`.

    Returns:
        A posterior whose arrays have a leading axis of runs.

    Examples:
        ```python
        both = asor.smooth_batch(model, np.stack([readings, readings[::-1]]))
        print(both.mean.shape)  # (2, T, n)
        ```
    """
    shared, each = split_runs(model, measurements, as_method(method), inputs, batched_inputs)
    runs = len(jax.tree.leaves(each)[0])
    if isinstance(start, Posterior):
        check_shape("start.converged", start.converged.shape, {"(runs,)": (runs,)})
    elif start is not None:
        start = real_array("start", start)
        check_shape("start", start.shape, {"(runs, T, n)": (runs, *start.shape[-2:])})
        check_range("start", start)
    shared["start"], each["start"] = None, start
    first = run_of(shared, each, 0)
    plan = plan_runs(first["model"], first["measurements"], runs, (each, shared), whole=True)
    settings = Options(first["method"], **options, model=first["model"])
    check_start(first["start"], first["model"], first["measurements"])
    posterior, signs = map_runs(_smooth_run, (shared, settings), each, plan)
    warn_of_doubts(signs, posterior, model, settings.tol, start is not None)
    return posterior


def split_runs(
    model: Model, measurements: Any, method: Method, inputs: PyTree, batched_inputs: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The checked arguments, parted into what all runs share and what has an axis of runs."""
    measurements = real_array("measurements", measurements)
    many_models = isinstance(model, Model) and model.initial_mean.ndim == 2
    many_methods = any(np.ndim(getattr(method, name)) for name in bounds(method))
    whole = dict(model=model, measurements=measurements, method=method, inputs=as_inputs(inputs))  # noqa: C408
    varies = {
        "model": eqx.is_array if many_models else False,
        "measurements": measurements.ndim == 3,
        "method": (lambda leaf: eqx.is_array(leaf) and leaf.ndim > 0) if many_methods else False,
        "inputs": bool(batched_inputs),
    }
    each, shared = eqx.partition(whole, varies)
    counts = {
        name: sorted({leaf.shape[:1] for leaf in jax.tree.leaves(part)})
        for name, part in each.items()
        if jax.tree.leaves(part)
    }
    if not counts or measurements.ndim not in (2, 3) or not measurements.size:
        raise ValueError(
            f"measurements must have shape (runs, T, m), none of them 0, got {measurements.shape}. "
            "For one recording use smooth."
        )
    if len({count for found in counts.values() for count in found}) > 1:
        raise ValueError(f"Every batched array must have the same number of runs, got {counts}.")

    first = run_of(shared, each, 0)
    as_recording(first["model"], first["measurements"], first["inputs"])
    if (many_models or batched_inputs) and not is_traced(whole):
        for index in range(1, len(jax.tree.leaves(each)[0])):
            run = run_of(shared, each | {"measurements": None}, index)
            try:
                check_model(run["model"])
                check_steps(run["model"], run["inputs"])
            except ValueError as error:
                raise ValueError(f"In run {index}: {error}") from None
    return shared, each


def run_of(shared: dict[str, Any], each: dict[str, Any], index: int) -> dict[str, Any]:
    def pick(leaf: Any) -> Any:
        if is_traced(leaf) or is_key(leaf) or (index == 0 and _stays(leaf)):
            return unsplit(leaf)[index]
        return np.asarray(leaf)[index, ...]

    return eqx.combine(shared, jax.tree.map(pick, each))


def _stays(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and stays_on_device(leaf)


def _smooth_run(common: tuple[dict[str, Any], Options], run: dict[str, Any]) -> tuple:
    run, options = eqx.combine(common[0], run), common[1]
    recording = run["measurements"], run["inputs"]
    return solve(run["model"], *recording, run["method"], options, run["start"])
