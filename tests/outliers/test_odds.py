"""A model's factor on each reading's prior odds of being an outlier."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logit
from scipy.stats import cauchy, norm

import asor_jax as asor
from asor_jax.kalman.system import Rows
from asor_jax.models import Simulation
from asor_jax.outliers.method import with_odds
from asor_jax.outliers.mixture import fitted_log_density
from asor_jax.smoothing import hypotheses
from tests import dense
from tests.problems import Linear, assert_same, cast, robot, walk

ROWS = 200
ONES = np.ones((ROWS, 3))


def flagged(seed=0):
    """A walk whose outliers are small, and come mostly where a flag says so."""
    rng = np.random.default_rng(seed)
    path = rng.normal(0, 0.1**0.5, (ROWS, 2)).cumsum(0)
    chance = np.where(rng.random(ONES.shape) < 0.3, 0.9, 0.01)
    bad = rng.random(ONES.shape) < chance
    y = path @ walk().measurement.matrix.T + rng.normal(0, np.where(bad, 3, 0.5))
    y, odds = np.array(y), np.exp(logit(chance) - logit(chance.mean()))
    y[3, 1] = odds[3, 1] = np.nan
    return Simulation(walk(outlier_odds=odds), y, path, bad)


RUN = flagged()


@pytest.mark.parametrize("name", ["ASOR", "SOR"])
def test_the_papers_methods_equal_the_textbook_with_a_theta_for_each_reading(name):
    problem = robot()
    problem.odds = np.exp(np.random.default_rng(0).normal(0, 2, problem.y.shape))
    model = problem.model.replace(outlier_odds=problem.odds)
    *_, (means, covs, weights) = dense.smooth(problem, name, "sensor", 2, (1.0, 2.0, 0.0))
    posterior = asor.smooth(model, problem.y, getattr(asor, name)(), tol=0.0, max_iters=2)
    assert_allclose(dense.wrap(posterior.mean - means, problem.angular_state), 0, atol=1e-8)
    assert_allclose(posterior.cov, covs, atol=1e-9)
    assert_allclose(posterior.weights, weights, atol=1e-7)


def test_a_factor_of_1_changes_nothing_and_true_odds_help_the_default():
    plain = asor.smooth(walk(), RUN.measurements)
    assert_same(asor.smooth(walk(outlier_odds=ONES), RUN.measurements), plain, 1e-12)
    told = asor.smooth(RUN.model, RUN.measurements)
    assert asor.rmse(told, RUN.states) < asor.rmse(plain, RUN.states)
    brier = [((each.outlier_prob - RUN.outliers) ** 2).mean() for each in (told, plain)]
    assert brier[0] < 0.4 * brier[1]


def residuals_of(values, odds=None):
    ones = jnp.ones_like(values)
    return with_odds(asor.Residuals(values, 0.1 * ones, ones > 0, ones), odds)


@jax.jit
def chances(method, values, odds):
    step = method.step(residuals_of(values, odds), method.init(values > -jnp.inf))
    return step[0].outlier_prob, method.first_weights(residuals_of(values[0], odds[0]))


@pytest.mark.parametrize("method", [asor.Adaptive(), asor.ASOR(first_pass="imq"), asor.SOR()])
@given(arrays(float, (6, 4), elements=st.floats(-4, 4)), st.floats(1.01, 100))
def test_one_number_multiplies_every_readings_odds(method, values, factor):
    (before, first), (after, later) = (chances(method, values, x + 0 * values) for x in (1, factor))
    assert_allclose(logit(after) - logit(before), np.log(factor), atol=1e-6)
    assert (later <= first).all() and (np.abs(values[0]).max() < 0.1 or (later < first).any())


def test_the_default_does_not_count_twice_a_bad_sensor_that_it_was_told_of():
    rng, chance = np.random.default_rng(0), np.array([0.05, 0.05, 0.05, 0.5])
    bad = rng.random((4000, 4)) < chance
    values = np.where(bad, 10 * rng.standard_cauchy(bad.shape), rng.normal(size=bad.shape))
    odds = np.exp(logit(chance) - logit(chance.mean())) + 0 * values
    assert_allclose(chances(asor.Adaptive(), values, odds)[0].mean(0), bad.mean(0), atol=0.03)


def test_the_losses_density_is_the_mixture_with_those_odds():
    error = np.random.default_rng(0).standard_t(2, (50, 3))
    density = jax.jit(lambda odds: jnp.exp(fitted_log_density(error**2, error > -np.inf, odds)))
    good, plain, bad = (density(odds + 0 * error) for odds in (1e-30, 1, 1e30))
    scale = np.roots([1, -1 / (np.pi * bad[0, 0]), error[0, 0] ** 2]).max()
    near = np.abs(error) < 5
    assert_allclose(good[near], norm.pdf(error)[near])
    assert_allclose(bad, cauchy.pdf(error, scale=scale))
    rate = (plain - good) / (bad - good)
    assert_allclose(density(3 + 0 * error), ((1 - rate) * good + 3 * rate * bad) / (1 + 2 * rate))


@pytest.mark.parametrize("loss", ["evidence", "held_out"])
def test_a_loss_prefers_the_true_odds_and_has_their_derivative(loss):
    def of_power(power):
        model = walk(outlier_odds=np.nan_to_num(RUN.model.outlier_odds, nan=1.0) ** power)
        if loss == "held_out":
            return asor.held_out_loss(model, RUN.measurements, tol=1e-9, max_iters=500)
        return -asor.log_evidence(model, RUN.measurements, tol=1e-9, max_iters=500)

    both = jax.jit(jax.value_and_grad(of_power) if loss == "evidence" else lambda p: (of_power(p),))
    assert both(1.0)[0] < both(0.0)[0] < both(-1.0)[0]
    if loss == "evidence":
        slope = (both(0.5 + 1e-5)[0] - both(0.5 - 1e-5)[0]) / 2e-5
        assert_allclose(both(0.5)[1], slope, rtol=1e-4)


def test_the_first_passs_search_scores_a_row_by_its_odds():
    def score(error, odds):
        row = Rows(*(None, np.array([True]), *5 * [None]), np.array([odds]))
        given = np.array([[error], [error**2]])
        return hypotheses._log_likelihood(asor.Adaptive(), *given, row)[0]

    assert score(2.0, 1e-30) == pytest.approx(norm.logpdf(2))
    assert score(4.0, 1e30) == pytest.approx(np.log(0.05 / 5))


def test_calibrate_tells_noise_from_small_outliers_by_their_odds():
    def learned(odds):
        guess = walk(measurement_var=2.0, outlier_odds=odds)
        return asor.calibrate(guess, RUN.measurements, learn="measurement_scale")

    told, misled = learned(RUN.model.outlier_odds), learned(1 / RUN.model.outlier_odds)
    noise = RUN.measurements - RUN.states @ np.asarray(walk().measurement.matrix).T
    assert_allclose(told.measurement_var, np.nanmean(noise[~RUN.outliers] ** 2), rtol=0.15)
    assert (misled.measurement_var > 2 * told.measurement_var).all()
    assert_array_equal(told.outlier_odds, RUN.model.outlier_odds)


def test_online_takes_each_rows_odds_even_after_a_start_without():
    @jax.jit
    def step(state, readings, odds):
        return asor.Online(walk(outlier_odds=odds), lag=2).step(state, readings)

    def estimates(odds):
        state, rows = asor.Online(walk(outlier_odds=ONES[0]), lag=2).init(), []
        for row in zip(RUN.measurements, odds, strict=True):
            state, estimate = step(state, *row)
            rows.append(estimate.outlier_prob)
        return np.array(rows[2:]), state

    (plain, _), (told, state) = estimates(ONES), estimates(np.asarray(RUN.model.outlier_odds))
    brier = [((each - RUN.outliers[:-2]) ** 2).mean() for each in (told, plain)]
    assert brier[0] < 0.4 * brier[1]
    without = asor.Online(walk(), lag=2)
    assert_same(pickle.loads(pickle.dumps(state)), state, 0)
    for after in (
        jax.eval_shape(step, without.init(), ONES[0], ONES[0]),
        jax.eval_shape(without.step, state, ONES[0]),
    ):
        assert jax.tree.structure(after[0]) == jax.tree.structure(state)


def test_odds_that_have_rounded_to_0_or_inf_give_finite_verdicts_and_gradients_in_float32():
    y = RUN.measurements[:6].astype("float32")

    @jax.jit
    @jax.value_and_grad
    def total(odds):
        model = cast(walk(outlier_odds=odds), "float32")
        return asor.smooth(model, y, asor.SOR(), tol=0.0, max_iters=1).outlier_prob.sum()

    value, slope = total(jnp.array([0, jnp.inf, 1], "float32"))
    assert value.dtype == "float32" and 5 <= value < 12 and np.isfinite(slope).all()
    assert np.isnan(total(jnp.array([-1, 1, 1], "float32"))[0])


class Unpacking(asor.Adaptive):
    """As a user may have written one before there were odds."""

    def step(self, residuals, state):
        value, spread, seen, noise_std = residuals
        return super().step(asor.Residuals(value, spread, seen, noise_std), state)


class Passing(asor.Adaptive):
    takes_odds = True

    def step(self, residuals, state):
        value, _, _, _ = residuals
        assert residuals._replace(value=value).outlier_odds.shape == (ROWS, 3)
        return super().step(residuals, state)


def test_residuals_still_hold_four_values():
    for model, method in (walk(), Unpacking()), (RUN.model, Passing()):
        posterior = eqx.filter_eval_shape(asor.smooth, model, RUN.measurements, method, max_iters=1)
        assert posterior.weights.shape == (ROWS, 3)


def test_odds_are_kept_and_a_model_without_has_no_array_for_them(tmp_path):
    assert len(jax.tree.leaves(RUN.model)) == len(jax.tree.leaves(walk())) + 1
    eqx.tree_serialise_leaves(tmp_path / "model.eqx", RUN.model.replace(measurement_var=2.0))
    loaded = eqx.tree_deserialise_leaves(tmp_path / "model.eqx", walk(outlier_odds=ONES))
    assert_array_equal(loaded.outlier_odds, RUN.model.outlier_odds)
    assert str(walk(outlier_odds=[1, 2, np.nan])).endswith("outlier odds  times 1, 2")
    assert eqx.filter_eval_shape(asor.ideal_smoother, RUN).mean.shape == (ROWS, 2)
    assert eqx.filter_eval_shape(asor.log_likelihood, *RUN[:2]).shape == ()


Y = ONES[:5]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: walk(outlier_odds=[1, 0, 1]), r"outlier_odds must be positive .* index \[1\]"),
        (lambda: walk(outlier_odds=Linear(jnp.eye(3))), "outlier_odds must be numbers"),
        (lambda: asor.smooth(walk(outlier_odds=Y.T), Y), "outlier_odds must have shape"),
        (lambda: asor.smooth(walk(outlier_odds=[1, np.nan, 1]), Y), "wherever there is a reading"),
        (lambda: asor.smooth(walk(outlier_odds=2), Y, asor.Gaussian()), "Gaussian has no prior"),
        (lambda: asor.smooth(walk(outlier_odds=2), Y, asor.Huber()), "outlier_odds=None"),
        (lambda: asor.Online(walk(outlier_odds=2), Unpacking()), "takes_odds = True"),
        (lambda: asor.log_evidence(walk(outlier_odds=2), Y, asor.Gaussian()), "Gaussian has no"),
        (lambda: asor.Online(RUN.model), r"model.replace\(outlier_odds=row\)"),
        (lambda: asor.fit(walk(), Y, params="outlier_odds"), "the model has none"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
