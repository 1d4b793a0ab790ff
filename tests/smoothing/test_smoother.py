"""The smoother against dense references."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import asor_jax as asor
from asor_jax.models import ConstantVelocity, PaperScenario
from tests import dense
from tests.problems import Linear, apply_row, assert_same, cast, draw, robot, walk


def assert_follows_the_textbook(name, first_pass, counts, sigma_points, rule):
    problem = robot()
    method = asor.Gaussian() if name == "Gaussian" else getattr(asor, name)(first_pass=first_pass)
    sweeps = list(dense.smooth(problem, name, first_pass, max(counts), rule))
    for count in counts:
        options = {"tol": 0.0, "max_iters": count, "sigma_points": sigma_points}
        posterior = asor.smooth(problem.model, problem.y, method, linearize="filter", **options)
        means, covs, weights = sweeps[count - 1]
        assert posterior.iterations == count
        assert_allclose(dense.wrap(posterior.mean - means, problem.angular_state), 0, atol=1e-8)
        assert_allclose(posterior.cov, covs, atol=1e-9)
        assert_allclose(posterior.weights, weights, atol=1e-7)
        assert np.abs(posterior.mean[:, 2]).max() <= np.pi


def test_the_reference_problem_crosses_pi():
    problem = robot()
    assert problem.states[:, 2].min() < np.pi < problem.states[:, 2].max()
    bearings = np.array([problem.h(x)[0] for x in problem.states])
    assert bearings.min() < -3 and bearings.max() > 3


@pytest.mark.parametrize(
    ("name", "first_pass", "counts"),
    [
        ("Gaussian", "ones", [2]),
        ("ASOR", "ones", [1, 2, 6]),
        ("ASOR", "imq", [1, 3]),
        ("ASOR", "sensor", [1, 3]),
        ("SOR", "ones", [4]),
        ("ROR", "sensor", [4]),
        ("StudentT", "sensor", [3]),
        ("Huber", "imq", [3]),
    ],
)
def test_each_method_equals_the_textbook_sweep_for_sweep(name, first_pass, counts):
    assert_follows_the_textbook(name, first_pass, counts, "unscented", (1.0, 2.0, 0.0))


@pytest.mark.parametrize(
    ("sigma_points", "rule"),
    [("cubature", (1, 0, 0)), (asor.Unscented(0.01, 2, 1), (0.01, 2, 1))],
)
def test_other_sigma_points_equal_the_textbook(sigma_points, rule):
    assert_follows_the_textbook("Gaussian", "ones", [1], sigma_points, rule)


def linear_case(case):
    """Constant velocity in uneven steps, and a sensor bias."""
    rng = np.random.default_rng(1)
    steps = rng.uniform(0.1, 2, 15)
    mean, cov, drift, units = np.array([1.0, -1, 0.5]), np.diag([2.0, 1, 0.5]), 0.01, np.ones(3)
    if case == "singular Q":
        drift = 0
    elif case == "zero step":
        steps[[1, 6, 7]] = 0
    elif case == "known start":
        cov, drift = 0 * cov, 0
    elif case == "wide prior":
        cov = 1e8 * np.eye(3)
    elif case == "scales":
        units = np.array([1e3, 1e-3, 1])
    F = np.array([[[1, dt, 0], [0, 1, 0], [0, 0, 1]] for dt in steps])
    Q = np.array([np.pad(ConstantVelocity(0.3, 1).cov(dt), (0, 1)) for dt in steps])
    Q[:, 2, 2] = drift * steps
    if case == "rank one":
        Q = np.array([np.outer(*2 * [[dt**2 / 2, dt, 0]]) for dt in steps])
        cov = np.outer([1.0, 2, 3], [1, 2, 3])
    H, R = np.array([[1.0, 0, 0], [1, 0, 1]]), np.array([0.2, 0.05])
    y = np.cumsum(-steps)[:, None] + 0.3 * rng.standard_normal((15, 2))
    y[3], y[8, 0] = np.nan, np.nan
    outer = np.outer(units, units)
    return mean * units, cov * outer, F * units[:, None] / units, Q * outer, H / units, R, y, units


CASES = ["ordinary", "singular Q", "zero step", "known start", "rank one", "wide prior", "scales"]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    ("options", "dtype", "tol"),
    [
        ({}, np.float64, 1e-7),
        ({"linearize": "posterior"}, np.float64, 1e-7),
        ({"linearize": "posterior", "parallel": True}, np.float64, 1e-6),
        ({}, np.float32, 1e-2),
    ],
    ids=["filter", "posterior", "parallel", "float32"],
)
def test_a_linear_model_gives_the_exact_posterior(case, options, dtype, tol):
    mean, cov, F, Q, H, R, y, units = linear_case(case)
    model = asor.Model(mean, cov, apply_row, Q, Linear(jnp.array(H)), R)
    narrowed = cast((model, y, F), dtype)
    posterior = asor.smooth(*narrowed[:2], asor.Gaussian(), inputs=narrowed[2], **options)
    means, covs, _ = dense.linear_posterior(mean, cov, F, Q, H, R, y)
    assert posterior.converged and posterior.mean.dtype == posterior.cov.dtype == dtype
    assert_allclose(posterior.mean / units, means / units, atol=tol)
    assert_allclose((posterior.cov - covs) / np.outer(units, units), 0, atol=tol)


@pytest.mark.parametrize("case", CASES)
def test_the_default_on_degenerate_models_is_the_exact_posterior_for_its_weights(case):
    mean, cov, F, Q, H, R, y, units = linear_case(case)
    y[10, 1] += 50
    model = asor.Model(mean, cov, apply_row, Q, Linear(jnp.array(H)), R)
    posterior = asor.smooth(model, y, inputs=F, tol=1e-9, max_iters=500)
    variances = R / np.maximum(posterior.weights, 1e-30)
    means, *_ = dense.linear_posterior(mean, cov, F, Q, H, variances, y)
    assert posterior.converged and posterior.outlier_prob[10, 1] > 0.99
    assert_allclose(posterior.mean / units, means / units, atol=1e-6)


@pytest.mark.parametrize("case", CASES)
def test_log_likelihood_is_exact_for_a_linear_model(case):
    mean, cov, F, Q, H, R, y, _ = linear_case(case)
    model = asor.Model(mean, cov, apply_row, Q, Linear(jnp.array(H)), R)
    exact = dense.linear_posterior(mean, cov, F, Q, H, R, y)[2]
    assert_allclose(asor.log_likelihood(model, y, inputs=F), exact, rtol=1e-7)


def test_posterior_linearisation_is_close_to_the_papers_across_pi():
    problem = robot()
    paper, iterated = (
        asor.smooth(problem.model, problem.y, asor.ASOR(), linearize=where)
        for where in ("filter", "posterior")
    )
    gap = dense.wrap(paper.mean - iterated.mean, problem.angular_state)
    assert 0 < np.abs(gap / paper.std).max() < 0.3
    assert_allclose(iterated.std, paper.std, rtol=0.1)


def test_parallel_equals_sequential():
    problem = robot()
    assert_same(*(asor.smooth(problem.model, problem.y, parallel=on) for on in (True, False)), 1e-8)


def test_many_sensors_form_no_square_matrix_and_stay_exact():
    m, rng = 601, np.random.default_rng(0)
    H, y = rng.standard_normal((m, 2)), rng.standard_normal((3, m))
    model = walk(measurement=Linear(jnp.array(H)))
    assert f"{m},{m}]" not in str(jax.make_jaxpr(asor.smooth)(model, y))
    F, Q = np.array([np.eye(2)] * 3), np.array([model.dynamics_cov] * 3)
    means, covs, _ = dense.linear_posterior(np.zeros(2), np.eye(2), F, Q, H, 0.25, y)
    posterior = asor.smooth(model, y, asor.Gaussian())
    assert_same((posterior.mean, posterior.cov), (means, covs))


def test_one_row_of_integers_lists_and_masked_arrays():
    model = asor.Model([0], [[1]], lambda x: x, [[1]], lambda x: jnp.array([x[0], x[0]]), 1)
    both = asor.smooth(model, [[3, 6]], asor.Gaussian())
    assert_allclose(both.mean, [[3.0]])
    assert_allclose(both.cov, [[[1 / 3]]])
    one = asor.smooth(model, np.ma.array([[3, 999]], mask=[[False, True]]), asor.Gaussian())
    assert_allclose(one.mean, [[1.5]])
    assert one.weights.tolist() == [[1, 0]]
    default = asor.smooth(model, [[np.nan, np.nan]])
    assert default.converged and default.mean == 0 and default.cov == pytest.approx(1)


def test_converged_is_false_at_max_iters_or_when_not_finite():
    problem = robot()
    cut_short = asor.smooth(problem.model, problem.y, asor.ASOR(), tol=1e-9, max_iters=3)
    assert cut_short.iterations == 3 and not cut_short.converged
    broken = walk(measurement=lambda x: jnp.log(x - 5))
    assert not asor.smooth(broken, np.zeros((4, 2)), asor.Gaussian()).converged


def test_a_traced_indefinite_covariance_is_not_converged():
    @jax.jit
    def converged(off_diagonal):
        model = walk(dynamics_cov=jnp.array([[1, off_diagonal], [off_diagonal, 1]]))
        return asor.smooth(model, np.zeros((4, 3)), asor.Gaussian()).converged

    assert converged(0.9) and not converged(1.5)


def test_a_user_method_needs_only_a_step():
    class Gate(asor.Method):
        def step(self, residuals, state):
            bad = residuals.expected_square > 25
            return asor.Weights(1.0 - bad, bad), state

    y = np.zeros((10, 3))
    y[4, 1] = 1e3
    posterior = asor.smooth(walk(), y, Gate())
    assert_allclose(posterior.mean, 0, atol=1e-9)
    assert posterior.outlier_prob.sum() == posterior.outlier_prob[4, 1] == 1


def test_asor_is_near_the_ideal_smoother_on_the_papers_simulation():
    scenario = PaperScenario(50, 0.4)
    runs = draw(scenario, 20)

    def error(runs, method):
        posterior = asor.smooth_batch(scenario.model, runs.measurements, method)
        return asor.rmse(posterior, runs.states, scenario.position).mean()

    ideal = error(runs.without_outliers(), asor.Gaussian())
    assert ideal < error(runs, asor.ASOR()) < 1.15 * ideal
    assert error(runs, asor.Gaussian()) > 10 * ideal
