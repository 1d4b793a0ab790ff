"""A body that turns through a half turn, against least squares on SciPy's rotations."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import asor_jax as asor
from asor_jax import models
from benchmarks.inertial import simulated

pytestmark = pytest.mark.slow

# The noise is small, so that the posterior's mean is all but its likeliest value.
ROWS, STD = 12, 0.001
STEP_STDS, PRIOR_STDS = np.array([4e-4, 2e-3, 1e-3]), np.array([2e-3, 1e-3, 0.15])
GAUSSIAN = {"method": asor.Gaussian(), "linearize": "posterior", "tol": 1e-5}


def body(first, rates):
    """Its prior is off by 0.2 rad, and no covariance is alike on all axes."""
    rng, attitudes = np.random.default_rng(0), [Rotation.from_rotvec(first)]
    for rate in rates[1:]:
        turns = simulated.TUMBLE_STEP * rate, STEP_STDS * rng.normal(size=3)
        attitudes.append(
            attitudes[-1] * Rotation.from_rotvec(turns[0]) * Rotation.from_rotvec(turns[1])
        )
    truth = Rotation.concatenate(attitudes)
    y = seen_from(truth) + STD * rng.normal(size=(ROWS, 6))
    y[5] = np.nan
    model = simulated.tumbling_model().replace(
        initial_mean=(truth[0] * Rotation.from_rotvec([0, 0, 0.2])).as_rotvec(),
        initial_cov=np.diag(PRIOR_STDS**2),
        dynamics_cov=np.diag(STEP_STDS**2),
        measurement_var=STD**2,
    )
    return SimpleNamespace(model=model, y=y, rates=rates, truth=truth)


def seen_from(attitudes):
    return np.hstack([attitudes.inv().apply(direction) for direction in simulated.DIRECTIONS])


def gaps(mean, attitudes):
    return (attitudes.inv() * Rotation.from_rotvec(np.array(mean))).as_rotvec()


@pytest.fixture(scope="module")
def case():
    """With the likeliest path, and the covariance of all its rows in the body's frame."""
    case = body([0.3, -0.4, 2.4], np.tile([1.0, 0.5, 3.0], (ROWS, 1)))

    def residuals(change, around):
        path = around * Rotation.from_rotvec(change.reshape(-1, 3))
        moved = path[:-1] * Rotation.from_rotvec(simulated.TUMBLE_STEP * case.rates[1:])
        first = Rotation.from_rotvec(np.array(case.model.initial_mean)).inv() * path[0]
        steps = (moved.inv() * path[1:]).as_rotvec() / STEP_STDS
        readings = np.nan_to_num(case.y - seen_from(path)) / STD
        return np.r_[first.as_rotvec() / PRIOR_STDS, steps.ravel(), readings.ravel()]

    case.best = case.truth
    for _ in range(2):
        fit = least_squares(residuals, np.zeros(3 * ROWS), args=(case.best,))
        case.best = case.best * Rotation.from_rotvec(fit.x.reshape(-1, 3))
    case.joint = np.linalg.inv(fit.jac.T @ fit.jac).reshape(ROWS, 3, ROWS, 3)
    case.cov = np.einsum("titj->tij", case.joint)
    assert np.abs(np.diff(case.best.as_rotvec(), axis=0)).max() > 5  # It passes a half turn.
    return case


def assert_close(mean, cov, case, share, rows=slice(None)):
    """In units of the right posterior's own covariance."""
    whiten = np.linalg.inv(np.linalg.cholesky(case.cov[rows]))
    assert np.abs(whiten @ gaps(mean, case.best[rows])[..., None]).max() < share
    assert np.abs(whiten @ cov @ whiten.mT - np.eye(3)).max() < share


def test_the_posterior_linearisation_finds_the_likeliest_path_and_its_covariance(case):
    found = asor.smooth(case.model, case.y, inputs=case.rates, **GAUSSIAN)
    assert_close(found.mean, found.cov, case, 0.005)
    assert np.linalg.norm(found.mean, axis=1).max() <= np.pi


def test_a_filter_that_starts_close_does_too_whole_or_online(case):
    model = case.model.replace(initial_mean=found_prior(case)[0], initial_cov=found_prior(case)[1])
    y = np.vstack([np.full(6, np.nan), case.y[1:]])
    whole = asor.smooth(model, y, asor.Gaussian(), inputs=case.rates)
    assert_close(whole.mean, whole.cov, case, 0.01)
    online = asor.Online(model, asor.Gaussian(), lag=3)
    _, rows = jax.lax.scan(
        lambda state, row: online.step(state, *row), online.init(case.rates[0]), (y, case.rates)
    )
    assert_close(rows.mean[-1], rows.cov[-1], case, 0.01, ROWS - 4)


def found_prior(case):
    """The first row, given its own readings alone."""
    y = np.where(np.arange(ROWS)[:, None] == 0, case.y, np.nan)
    found = asor.smooth(case.model, y, inputs=case.rates, **GAUSSIAN)
    return found.mean[0], found.cov[0]


def test_sampled_paths_have_the_joint_covariance(case):
    key, count = jax.random.key(0), 4000
    paths = asor.sample_paths(key, case.model, case.y, count=count, inputs=case.rates, **GAUSSIAN)
    draws = np.stack([gaps(paths[:, k], case.best[k]) for k in range(ROWS)], 1).reshape(count, -1)
    whitened = np.linalg.solve(np.linalg.cholesky(case.joint.reshape(3 * ROWS, -1)), draws.T)
    assert np.abs(whitened @ whitened.T / count - np.eye(3 * ROWS)).max() < 5 * (2 / count) ** 0.5


def test_simulated_steps_are_noisy_in_the_bodys_frame(case):
    rates = np.tile(case.rates[0], (3000, 1))
    states = models.simulate(jax.random.key(0), case.model, len(rates), inputs=rates).states
    moved = Rotation.from_rotvec(np.array(states[:-1])) * Rotation.from_rotvec(
        simulated.TUMBLE_STEP * rates[0]
    )
    assert_allclose(gaps(states[1:], moved).std(0), STEP_STDS, rtol=0.05)


def test_with_lasting_errors_and_manoeuvres_the_worlds_frame_does_not_matter(case):
    """Turned by `world`, the same path keeps far from a half turn."""
    errors, manoeuvres = asor.SensorErrors(bias=0.001, gain=0.02), asor.Manoeuvres(1.0, 5.0)

    def in_frame(world):
        vectors = jnp.asarray(world.apply(simulated.DIRECTIONS))
        model = case.model.replace(
            initial_mean=(
                world * Rotation.from_rotvec(np.array(case.model.initial_mean))
            ).as_rotvec(),
            measurement=jax.tree_util.Partial(towards, vectors),
            errors=errors,
            manoeuvres=manoeuvres,
        )
        found = asor.smooth(model, case.y, inputs=case.rates, tol=1e-5)
        return world.inv() * Rotation.from_rotvec(np.array(found.mean)), found.cov

    (path, cov), (other, other_cov) = in_frame(Rotation.identity()), in_frame(case.truth[6].inv())
    assert (path.inv() * other).magnitude().max() < 1e-6
    assert_allclose(cov, other_cov, atol=1e-10)
    assert (path.inv() * case.truth).magnitude().max() < 0.006


def towards(vectors, attitude, _):
    return models.rotate(-attitude, vectors).ravel()


@jax.jit
@jax.value_and_grad
def loss(y, model, truth):
    return asor.path_loss(model, y, truth=truth, inputs=jnp.zeros((ROWS, 3)), tol=1e-9)


@pytest.mark.parametrize("angle", [0, np.pi])
def test_the_gradient_is_right_at_no_turn_and_at_a_half_turn(case, angle):
    attitude = Rotation.from_rotvec(np.tile([0, 0, angle], (ROWS, 1)))
    model, y = case.model.replace(initial_mean=[0, 0, angle]), seen_from(attitude)
    truth = (attitude * Rotation.from_rotvec([0.1, 0, 0.1])).as_rotvec()
    truth[3, 0] = np.nan
    direction = 1e-6 * np.random.default_rng(0).normal(size=y.shape)
    (ahead, _), (behind, _) = (loss(y + each, model, truth) for each in (direction, -direction))
    assert_allclose((loss(y, model, truth)[1] * direction).sum(), (ahead - behind) / 2, rtol=1e-3)


@pytest.mark.computes
def test_a_tumbling_body_of_unknown_attitude_is_found_among_outliers_in_float32():
    gyro, readings, truth = map(np.float32, zip(*map(simulated.tumble, range(20)), strict=True))
    with jax.enable_x64(False):
        found = asor.smooth_batch(
            simulated.tumbling_model(), readings, inputs=gyro, batched_inputs=True
        )
        assert found.mean.dtype == np.float32
        assert np.degrees(asor.rmse(found, truth, rotations=[0])).mean() < 1.5
        assert 0.8 < asor.nees(found, truth, rotations=[0]).mean() / 3 < 1.25


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"rotations": [0, 2]}, "rotations overlap"),
        ({"rotations": [4]}, "takes three states, and there are 6"),
        ({"rotations": [-3]}, "counted from 0"),
        ({"rotations": [True] * 3 + [False] * 3}, "index of each rotation vector's first state"),
        ({"rotations": [0], "angular_state": np.arange(6) == 2}, "angular_state and rotations"),
    ],
)
def test_wrong_rotations_are_named(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        asor.Model(np.zeros(6), np.eye(6), abs, np.eye(6), abs, 1.0, **given)
