"""Learn a model's noise and its sensors' lasting errors from recordings, with no truth."""

import warnings
from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from asor_jax.backend import jit
from asor_jax.backend.compiling import level_for
from asor_jax.backend.meshes import with_callers_axes
from asor_jax.backend.tracing import holds_custom_vjp
from asor_jax.batch.interface import run_of, split_runs
from asor_jax.batch.progress import traced_progress_bar
from asor_jax.calibration.blocks import chosen_blocks
from asor_jax.calibration.carrying import as_guessed, given_names
from asor_jax.calibration.explanations import conclude
from asor_jax.calibration.priors import Priors
from asor_jax.calibration.rounds import Problem, next_round
from asor_jax.calibration.search import search
from asor_jax.calibration.sizes import ERRORS, Baseline, chosen_names
from asor_jax.calibration.starts import count_starts
from asor_jax.checks import check_count, is_traced, real_array, under_transformation
from asor_jax.kalman.sigma_points import Unscented
from asor_jax.layout import appended
from asor_jax.model import Model, check_model, compact
from asor_jax.outliers.method import Method
from asor_jax.smoothing.doubts import DoubtfulResult
from asor_jax.smoothing.implicit import as_fixed_point, as_fixed_point_in_reverse
from asor_jax.smoothing.options import Options, as_method, cast_method
from asor_jax.smoothing.prepare import working_dtype
from asor_jax.smoothing.trees import without_gradient


def calibrate(
    model: Model,
    measurements: Any,
    method: Method | None = None,
    *,
    inputs: PyTree = None,
    learn: Iterable[str] | str | None = None,
    batched_inputs: bool = False,
    per_run: bool = False,
    priors: Priors | None = None,
    axes: int | None = None,
    blocks: Any = None,
    sigma_points: Unscented | str = "unscented",
    tol: Any = 0.1,
    max_iters: int = 100,
    progress: bool = False,
) -> Model:
    """The model with its noise, manoeuvres and lasting errors learned. Print it to see them.

    It maximises the tempered log-evidence plus the log-prior, from several starts. Explanations
    that come out about as good stay in the result, and `smooth` averages them (docs/errors.md).

    Args:
        model: Q and R give only the form and the units. Sizes in its `errors` are taken as what
            to expect, and stay where the recording cannot tell them from the path. It may be one
            model a run, as for `smooth_batch`, each with its own start and variances.
        measurements: one recording, (T, m), or several by the same kind of sensors, (runs, T, m).
        method: how outliers are treated. None is `Adaptive()`.
        inputs: a pytree of arrays with T rows, for f, Q and h.
        batched_inputs: whether `inputs` has a leading axis of runs.
        learn: what to learn; the rest stays as it is. None is "noise", "errors" and "manoeuvres".
            "noise" is "dynamics_scale", "damping_time" (of a `DampedVelocity`),
            "measurement_scale" (one factor a group), "measurement_var" (one a sensor) and
            "initial_cov" (widened if the readings contradict it). "errors" is "offset", "gain",
            "bias", "drift", "drift_time", "drift_skew", "growth" and "repeats". Where the
            recording shows no manoeuvres, their spread is 0. None looks only for what suits your
            own f and h: no offset, a gain and growth only for distances, and no manoeuvres where
            inputs such as odometry drive f.
        per_run: whether each run gets sizes of its own. The result is then one model a run.
        priors: what to expect of the sizes. None is `Priors()`.
        axes: how many axes of space the state lists, each with its derivatives, as in [x, ẋ, y, ẏ].
            Q's shape across them is then learned along with its scale and the lasting errors. None
            takes a ready motion's if the sensors may have an offset, and 1 keeps the given shape.
        blocks: (n,) integers, or (k,) with a `noise_gain`. States with the same one share a factor
            on Q. None takes a ready motion's own, and for any other f one factor for all.
        sigma_points: as for `smooth`.
        tol: stop when no size moves more than this many of its standard errors.
        max_iters: the most rounds from each start, of one sweep each.
        progress: whether to draw a bar on standard error.

    Returns:
        A model for `smooth`, or one a run. Its `calibration` holds the rivals and the shape of Q.

    Examples:
        ```python
        guess = model.replace(measurement_var=1.0)
        learned = asor.calibrate(guess, readings + 0.5)  # ranges that are all too long
        print(learned)
        print(asor.rmse(asor.smooth(learned, readings + 0.5), run.states))
        ```
    """
    if not isinstance(learn, str | None):
        learn = tuple(learn)  # It is read twice, and may be a generator.
    if not isinstance(model, Model):
        check_model(model)  # For its message. `split_runs` checks a real one, run by run.
    if not isinstance(priors, Priors | None):
        raise TypeError(f"priors must be None or an asor_jax.Priors, got {priors!r}.")
    check_count("max_iters", max_iters, 2)
    method, measurements = as_method(method), real_array("measurements", measurements)
    if measurements.ndim == 2 and not batched_inputs and model.initial_mean.ndim != 2:
        measurements = measurements[None]
    shared, each = split_runs(model, measurements, method, inputs, batched_inputs)
    if not is_traced(measurements) and not np.isfinite(np.asarray(measurements)).any():
        raise ValueError("measurements must hold at least one reading to learn from, but has none.")
    problem = Problem(shared, each, Options(method, "posterior", sigma_points, tol, max_iters))
    first = run_of(shared, each, 0)
    learned = chosen_names(learn, first["model"])
    blocks = chosen_blocks(blocks, first["model"], first["inputs"], learned)
    plan = _Plan(learned, _appends(model, learn), bool(per_run), axes, blocks)

    runs = len(jax.tree.leaves(problem.each)[0]) if per_run else 1
    rounds = runs * max_iters * count_starts(plan.learned)
    with traced_progress_bar("calibrate", rounds, progress) as bar:
        result, doubts = _calibrate(problem, priors or Priors(), plan, bar)
    if under_transformation():
        return result
    if np.any(doubts.unsettled) and float(problem.options.tol):
        warnings.warn(
            f"calibrate had not settled after {max_iters} rounds. Raise max_iters, learn fewer "
            "things with learn=, or check that f and h describe the recording.",
            DoubtfulResult,
            stacklevel=2,
        )
    if np.any(doubts.incomplete):
        warnings.warn(
            "The distances' errors that last are several times their noise, so h probably leaves "
            "something out, such as a dependence on the bearing. The part that the sensors share "
            "moves the path unseen, and the covariance may be too small. Look at "
            "posterior.errors.drift against the state, and add what you find to h.",
            DoubtfulResult,
            stacklevel=2,
        )
    return result


class _Doubts(NamedTuple):
    unsettled: Bool[Array, "*run"]
    incomplete: Bool[Array, "*run"]  # whether the user's h seems to be


class _Plan(NamedTuple):
    learned: frozenset[str]
    appends: bool
    per_run: bool
    axes: int | None
    blocks: tuple[int, ...]

    @property
    def relearns(self) -> bool:
        return bool(self.learned & set(ERRORS))


def _appends(model: Model, learn: Iterable[str] | str | None) -> bool:
    """Whether manoeuvres go into `errors.typical`, so that saved models keep their arrays
    (layout.py). They do unless they were given, or asked for by name."""
    if vars(model)["manoeuvres"] is not None:
        return False
    return learn is None or "manoeuvres" not in ([learn] if isinstance(learn, str) else learn)


def _compiler_level(problem: Problem, *_: Any) -> int:
    """How hard XLA should optimise, by the size of the job."""
    runs, whole = len(jax.tree.leaves(problem.each)[0]), eqx.combine(problem.shared, problem.each)
    rows, sensors = whole["measurements"].shape[-2:]
    return level_for(runs * rows, whole["model"].initial_mean.shape[-1], sensors)


@partial(jit, level=_compiler_level)
def _calibrate(
    problem: Problem, priors: Priors, plan: _Plan, bar: Int[ArrayLike, ""] | None
) -> tuple[Model, _Doubts]:
    def alone(run: dict[str, Any]) -> tuple[Model, _Doubts]:
        whole = eqx.combine(problem.shared, run)
        each, shared = eqx.partition(whole, {name: name == "measurements" for name in whole})
        each["measurements"] = whole["measurements"][None]
        return _learn(Problem(shared, each, problem.options), priors, plan, bar)

    with jax.default_matmul_precision("highest"):
        if plan.per_run:
            return lax.map(alone, problem.each)
        return _learn(problem, priors, plan, bar)


def _learn(
    problem: Problem, priors: Priors, plan: _Plan, bar: Int[ArrayLike, ""] | None
) -> tuple[Model, _Doubts]:
    """One set of sizes for all of the problem's runs."""
    if plan.relearns:
        problem = problem.with_models(partial(as_guessed, learned=plan.learned))
    first = run_of(problem.shared, problem.each, 0)
    dtype = working_dtype(first["model"], first["measurements"])
    priors = jax.tree.map(lambda x: jnp.asarray(x, dtype), priors)
    shared = problem.shared | {"method": cast_method(first["method"], dtype)}
    problem = problem._replace(shared=shared)

    def tables(run: dict[str, Any]) -> tuple[Array, Array]:
        run = eqx.combine(problem.shared, run)
        readings = run["measurements"].astype(dtype)
        variances = jnp.broadcast_to(run["model"].measurement_var, readings.shape)
        return readings, variances.astype(dtype)

    axes = plan.axes if plan.relearns else 1  # The shape is kept among the lasting errors.
    baseline = Baseline(
        first["model"], *jax.vmap(tables)(problem.each), plan.learned, axes, plan.blocks
    )
    found = search(*without_gradient((problem, baseline, priors)), bar)

    # The best explanation is a fixed point of its rounds, and has the derivative of one.
    objective = found.objective._replace(baseline=baseline, priors=priors)
    step = eqx.Partial(next_round, problem._replace(differentiable=True), objective, found.parts)
    settle = as_fixed_point_in_reverse if _reverse_only(first) else as_fixed_point
    best = settle(step, found.best, problem.options.tol.astype(dtype), problem.options.max_iters)
    sizes, parts, calibration = conclude(objective, best, found.outcomes)

    def calibrated(model: Model) -> Model:
        new = baseline.sized(model, sizes, parts, final=True)
        if plan.relearns:
            return compact(
                new, plan.appends, given_names(model), calibration=calibration, blocks=plan.blocks
            )
        return compact(new, plan.appends) if appended(model.errors) else new

    # No maker leaves a drift that is three of the prior's standard deviations over the usual one.
    drift = jnp.exp((best.sizes.drift - best.sizes.measurement_scale)[0] / 2)
    large = (drift > priors.drift * priors.size_factor**3) & (not baseline.was_given("drift"))
    doubts = _Doubts(calibration.unsettled > 0, large & calibration.gain.any())
    return problem.with_models(calibrated).model, doubts


def _reverse_only(run: dict[str, Any]) -> bool:
    """Whether f, G or h holds a `custom_vjp`, and so has no forward derivative."""
    model, inputs = run["model"], run["inputs"]
    row = () if inputs is None else (jax.tree.map(lambda table: table[0], inputs),)
    each = [f for f in (model.dynamics, model.noise_gain, model.measurement) if callable(f)]
    return holds_custom_vjp(lambda: [with_callers_axes(f, model.initial_mean, *row) for f in each])
