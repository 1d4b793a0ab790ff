import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose

import asor_jax as asor
from tests import dense
from tests.problems import Linear

ANCHORS = np.array([[12.0, 1.5], [-9.0, 7.0], [2.0, -11.0]])


@pytest.mark.parametrize("std", [0.5, 1.0, 1.8, np.pi, 100.0])
@pytest.mark.parametrize("angle", [0.5, -2.5])
def test_a_linear_model_is_exact_under_a_prior_of_any_width(std, angle):
    y, cov = np.full((10, 1), angle), np.diag([std**2, 1, 1, 1])
    y[0] = np.nan
    f, h = Linear(jnp.eye(4)), Linear(jnp.eye(1, 4))
    plain = asor.Model(np.zeros(4), cov, f, 1e-4 * np.eye(4), h, 0.01)
    found, exact = (
        asor.smooth(model, y, asor.Gaussian())
        for model in (plain.replace(angular_state=np.arange(4) == 0), plain)
    )
    assert_allclose(found.mean, exact.mean, atol=1e-9)
    assert_allclose(found.cov, exact.cov, atol=1e-9)


def drive(x, xp=jnp):
    return xp.stack([x[0] + 0.2 * xp.cos(x[2]), x[1] + 0.2 * xp.sin(x[2]), x[2] + 0.02])


def ranges(anchors, x):
    return jnp.linalg.norm(x[:2] - anchors, axis=1)


def robot(heading, anchors=ANCHORS):
    """Only its motion shows its heading."""
    rng, states = np.random.default_rng(0), [np.array([0, 0, heading])]
    for _ in range(39):
        states.append(drive(states[-1], np) + rng.normal(0, 0.01, 3))
    y = np.linalg.norm(np.array(states)[:, None, :2] - anchors, axis=2)
    y += rng.normal(0, np.where(rng.random(y.shape) < 0.1, 3, 0.1))
    prior, h = (np.zeros(3), np.diag([0.1, 0.1, np.pi]) ** 2), Partial(ranges, anchors)
    model = asor.Model(*prior, drive, 1e-4 * np.eye(3), h, 0.01, angular_state=np.arange(3) == 2)
    return model, y, np.array(states)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("heading", np.arange(-3, 5) * np.pi / 4)
def test_an_unknown_heading_gives_the_posterior_of_one_that_is_roughly_known(heading):
    model, y, states = robot(heading)
    told = model.replace(initial_mean=states[0], initial_cov=np.diag([0.1, 0.1, 0.4]) ** 2)
    found, expected = asor.smooth(model, y), asor.smooth(told, y)
    assert np.abs(dense.wrap(found.mean - expected.mean, [0, 0, 1]) / expected.std).max() < 0.1
    assert_allclose(found.std, expected.std, rtol=0.02)


def test_two_headings_that_fit_alike_give_a_warning():
    """Anchors on the x axis cannot tell a straight drive from its mirror image."""
    model, *_ = robot(0.0, anchors := ANCHORS * [1, 0])
    y = np.linalg.norm(np.arange(40)[:, None, None] * [0, 0.2] - anchors, axis=2)
    with pytest.warns(asor.DoubtfulResult, match="leave an angle or a rotation open"):
        found = asor.smooth(model.replace(dynamics_cov=1e-3 * np.eye(3)), y)
    assert found.std[0, 2] < 0.3


def test_a_heading_that_nothing_shows_gives_a_warning():
    model, y, _ = robot(1.0)
    y[1:] = np.nan
    with pytest.warns(asor.DoubtfulResult, match="leave an angle or a rotation open"):
        found = asor.smooth(model, y)
    assert "leave an angle" in asor.diagnose(found, model)[0]


def test_online_warns_of_a_wide_prior():
    with pytest.warns(asor.DoubtfulResult, match="state 2, an angle or a rotation, wide open"):
        asor.Online(robot(0.0)[0]).init()
