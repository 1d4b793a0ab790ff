"""The function that `calibrate` maximises, and that its steps climb it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import asor_jax as asor
from asor_jax.batch.interface import split_runs
from asor_jax.calibration.objective import Objective
from asor_jax.calibration.pilots import start_from_pilots
from asor_jax.calibration.rounds import Problem, next_round, unstarted
from asor_jax.calibration.sizes import Baseline, Parts, chosen_names
from asor_jax.smoothing.options import Options
from benchmarks import lasting
from tests.problems import Linear

ROWS, SENSORS = 40, 4
SLOPES = np.array([1.0, -1.0, 2.0, 0.5])
PARTS = Parts(*jnp.ones(5))
_start_from_pilots, _next_round = eqx.filter_jit(start_from_pilots), eqx.filter_jit(next_round)


class Climb:
    """`calibrate`'s rounds, one at a time."""

    def __init__(self, model, y, method, learn=None, axes=None):
        y, priors = y[None], jax.tree.map(lambda x: jnp.asarray(x, float), asor.Priors())
        options = Options(method, "posterior")
        self.problem = Problem(*split_runs(model, y, method, None, False), options)
        learned = chosen_names(learn, model)
        baseline = Baseline(model, y, model.measurement_var + 0 * y, learned, axes)
        assumed = jnp.zeros(1), baseline.zeros().dynamics_shape
        self.first, setting = _start_from_pilots(self.problem, baseline, priors, *assumed)
        self.objective = Objective(baseline, priors, setting, baseline.learnable())

    def settle(self, last, sweeps):
        """Sweep with the sizes held. The result has F at them, and the sizes after one step."""
        # A damped sweep would lag behind the sizes.
        step_sizes = self.first.runs.estimate.step_sizes
        last = eqx.tree_at(lambda x: x.runs.estimate.step_sizes, last, step_sizes)
        for _ in range(sweeps):
            held = self.objective._replace(free=jax.tree.map(jnp.zeros_like, last.sizes))
            last = _next_round(self.problem, held, PARTS, last)
        return _next_round(self.problem, self.objective, PARTS, unstarted(last.runs, last.sizes))


def walk(seed):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(ROWS, 1)).cumsum(0) * SLOPES + rng.normal(size=(ROWS, SENSORS))
    y += 3 * rng.normal() + rng.normal(size=SENSORS) + np.sin(np.arange(ROWS)[:, None] * SLOPES / 5)
    return asor.Model([0], [[4]], Linear(jnp.eye(1)), [[1]], Linear(SLOPES[:, None]), 1), y


def dense_evidence(model, y, trust):
    """ln ∫ p(y | c)^β p(c) dc for the offset and biases c, from the whole covariance matrix."""
    rows, errors = np.arange(ROWS), model.errors
    path = model.initial_cov[0, 0] + model.dynamics_cov[0, 0] * np.minimum.outer(rows, rows)
    fading = np.exp(-np.abs(rows - rows[:, None]) / errors.drift_time)
    cov = np.kron(path, np.outer(SLOPES, SLOPES)) + np.kron(fading, np.diag(errors.drift**2))
    cov += np.kron(np.eye(ROWS), np.diag(model.measurement_var))
    loadings = np.tile(np.c_[np.full(SENSORS, errors.offset[0]), np.diag(errors.bias)], (ROWS, 1))
    y, weights = y.ravel(), np.linalg.inv(cov)
    at_zero = -(y @ weights @ y + np.linalg.slogdet(2 * np.pi * cov)[1]) / 2
    pull = trust * loadings.T @ weights @ y
    precision = np.eye(SENSORS + 1) + trust * loadings.T @ weights @ loadings
    volume = np.linalg.slogdet(precision)[1]
    return trust * at_zero + (pull @ np.linalg.solve(precision, pull) - volume) / 2


@pytest.mark.parametrize("seed", range(4))
def test_the_value_is_the_closed_form_and_the_steps_climb_to_its_top(seed):
    model, y = walk(seed)
    learn = ["dynamics_scale", "measurement_var", "offset", "bias", "drift"]
    climb = Climb(model, y, asor.Gaussian(), learn)
    objective, last, values = climb.objective, climb.first, []

    def exact(sizes):
        sized = objective.baseline.sized(model, sizes, PARTS)
        return dense_evidence(sized, y, objective.trust) + objective.log_prior(sizes)

    for _ in range(15):
        sizes, last = last.sizes, climb.settle(last, 2)
        values.append(exact(sizes))
        assert_allclose(last.value, values[-1], atol=1e-6)
        part_way = jax.tree.map(lambda old, new: old + (new - old) / 4, sizes, last.sizes)
        assert exact(part_way) > values[-1] - 0.03  # The slope in the time is approximate.
    # A whole step may overshoot a little, since noise and drift can explain the same scatter.
    assert values[-1] > values[0] + 1 and np.diff(values).min() > -0.15

    top, unravel = ravel_pytree(last.sizes)
    for change in np.diag(0.3 * ravel_pytree(objective.free)[0]):
        nearby = (objective.within_limits(unravel(top + sign * change)) for sign in (1, -1))
        assert max(map(exact, nearby)) < values[-1] + 0.1


@pytest.mark.parametrize("seed", range(3))
def test_the_steps_climb_among_outliers_with_everything_learned(seed):
    case = lasting.ranges(seed, rows=100, offset=0.5, gain=0.02)
    climb = Climb(case.model, case.measurements, asor.Adaptive())
    last, values = climb.first, []
    for _ in range(8):
        last = climb.settle(last, 12)
        values.append(last.value)
    assert values[-1] > values[0] + 1 and np.diff(values).min() > -0.1


@pytest.mark.parametrize(
    ("given", "message"),
    [({"trust": 2}, "trust"), ({"size_factor": 0.5}, "size_factor"), ({"gain": [1, 2]}, "gain")],
)
def test_a_bad_prior_is_named(given, message):
    with pytest.raises(ValueError, match=f"Priors' {message}"):
        asor.Priors(**given)
