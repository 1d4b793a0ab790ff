"""One compiled program of a study: simulate, smooth and score, with one method."""

import hashlib
import inspect
import re
from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from asor_jax.checks import is_key
from asor_jax.models.simulation import Simulation
from asor_jax.outliers.method import Method
from asor_jax.posterior import Posterior
from asor_jax.smoothing.smoother import smooth
from asor_jax.study.grid import Cell, describe_cell
from asor_jax.study.metrics import rmse
from asor_jax.study.results import by_name, check_columns

Estimator = Method | Callable[[Simulation], Posterior] | None
Metric = Callable[[Posterior, Simulation], Any]
Floats = Mapping[str, Float[ArrayLike, "*run"]]


class Run(NamedTuple):
    """What differs from run to run."""

    number: Int[ArrayLike, "*run"]
    floats: Floats


class Trial(NamedTuple):
    """What the runs share."""

    seed: tuple[Array, str]  # the key's data, and its kind
    scenario: Callable[..., Any]
    fixed: Cell | None  # the cell's values that are not floats; None without a grid
    method: Estimator = None
    metric: Metric | None = None
    options: Mapping[str, Any] = {}


def score_run(trial: Trial, run: Run) -> tuple[Any, Bool[Array, ""]]:
    """The run's scores, and whether its smoother converged."""
    scenario, drawn = _simulate(trial, run)
    if callable(method := trial.method) and not isinstance(method, type):
        posterior = method(drawn)
    else:
        given = drawn.model, drawn.measurements, method
        posterior = smooth(*given, inputs=drawn.inputs, **trial.options)  # type: ignore[arg-type]
    if trial.metric is None:
        states, model = getattr(scenario, "position", None), drawn.model
        turning = {"angular_state": model.angular_state, "rotations": model.rotations}
        scores = rmse(posterior, drawn.states, states, **turning)
    else:
        scores = _as_scores(trial.metric(posterior, drawn))
    check_columns([*(trial.fixed or {}), *run.floats, *by_name(scores)])  # type: ignore[arg-type]
    return scores, posterior.converged


def _simulate(trial: Trial, run: Run) -> tuple[Callable[..., Any], Simulation]:
    (data, impl), scenario, fixed, *_ = trial
    if fixed is not None:
        # Weakly typed, as Python's floats are, so that a float32 model stays one.
        floats = {name: lax.full_like(0.0, value) for name, value in run.floats.items()}
        scenario = _in_cell(scenario, fixed | floats)
    drawn = scenario(jax.random.fold_in(jax.random.wrap_key_data(data, impl=impl), run.number))
    if not isinstance(drawn, Simulation):
        raise TypeError(f"scenario must be a function key -> Simulation; it gave {type(drawn)}.")
    return scenario, drawn


def _in_cell(maker: Callable[..., Any], cell: Cell) -> Callable[..., Any]:
    form = f"With a grid, scenario must take {list(cell)} and return a function key -> Simulation"
    try:
        inspect.signature(maker).bind(**cell)
    except TypeError as error:
        raise TypeError(f"{form}, as the class models.PaperScenario does; but: {error}.") from None
    if not callable(scenario := maker(**cell)):
        raise TypeError(f"{form}; it gave {type(scenario)}.")
    return scenario


def _as_scores(result: Any) -> Any:
    try:
        if not isinstance(result, Mapping):
            return jnp.asarray(result)
        if result and all(isinstance(name, str) for name in result):
            # JAX would sort a plain dict.
            return OrderedDict((name, jnp.asarray(value)) for name, value in result.items())
    except (TypeError, ValueError):
        pass
    raise TypeError(
        "metric must return a number, an array, or a flat dict of them by name, as {'rmse': ...}; "
        f"got {jax.tree.map(lambda leaf: type(leaf).__name__, result)}."
    )


def outline(trial: Trial, floats: Floats) -> Simulation:
    """The shapes of a run, in cells with these floats.

    Traced values escape every check. So the least and the greatest are first tried as they are.
    """
    if not floats:
        return _shapes(_drawn, trial, _any_run(floats))
    for extreme in (np.min, np.max):
        cell = (trial.fixed or {}) | {name: float(extreme(each)) for name, each in floats.items()}
        try:
            _shapes(_drawn, trial._replace(fixed=cell), _any_run({}))
        except Exception as error:
            error.add_note(f"In the grid's cell {describe_cell(cell)}.")
            raise
    try:
        return _shapes(_drawn, trial, _any_run(floats))
    except (TypeError, ValueError, IndexError) as error:
        raise TypeError(
            f"grid's floats, {list(floats)}, are traced, and scenario cannot take them so "
            f"({type(error).__name__}). Use jax.numpy on them, and jnp.where in place of `if`. Or "
            "list them as strings and call float() in scenario, at one compilation a value."
        ) from error


def score_shapes(trial: Trial, floats: Floats) -> dict[str, tuple[int, ...]]:
    scores, _ = _shapes(score_run, trial, _any_run(floats))
    return {name: score.shape for name, score in by_name(scores).items()}


def fingerprint(trial: Trial, floats: Floats) -> str:
    """A hash of the program and its arguments, and so of all that the user's functions close over.

    Equal ones compute the same. Unequal ones may too, as under another release of JAX. An empty
    one says nothing.
    """
    arguments = score_run, _split((trial, _any_run(floats)))
    program = _traced.lower(*arguments).as_text()
    if "jax.const" in program:  # JAX 0.12 leaves large constants out, unless it exports.
        try:
            exported = jax.export.export(_traced)(*arguments).mlir_module()
        except (NotImplementedError, ValueError):  # as for a callback
            return ""
        program += "".join(re.findall("dense<[^>]*>", exported))
    digest = hashlib.sha256(program.encode())
    for leaf in filter(eqx.is_array, jax.tree.leaves((trial, floats))):
        digest.update(np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf).tobytes())
    return digest.hexdigest()


def _drawn(trial: Trial, run: Run) -> Simulation:
    return _simulate(trial, run)[1]


def _any_run(floats: Floats) -> Run:
    return Run(np.zeros((), int), {name: np.asarray(each)[0] for name, each in floats.items()})


def _shapes(function: Callable[..., PyTree], *arguments: Any) -> PyTree:
    """`eqx.filter_eval_shape`, but with `jit`'s cache, so that a second call traces nothing."""
    return _join(_traced.eval_shape(function, _split(arguments)))


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Static:
    leaves: tuple[Any, ...]
    structure: Any


def _split(tree: PyTree) -> tuple[list[Any], _Static]:
    leaves, structure = jax.tree.flatten(tree)
    arrays, others = eqx.partition(leaves, eqx.is_array)
    return arrays, _Static(tuple(others), structure)


def _join(parts: tuple[list[Any], _Static]) -> PyTree:
    arrays, static = parts
    return jax.tree.unflatten(static.structure, eqx.combine(arrays, list(static.leaves)))


@partial(jax.jit, static_argnums=0)
def _traced(function: Callable[..., PyTree], parts: tuple) -> tuple[list[Any], _Static]:
    return _split(function(*_join(parts)))
