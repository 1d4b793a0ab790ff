import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import asor_jax as asor
from asor_jax import models
from tests.problems import assert_same, walk

READINGS = np.random.default_rng(0).normal(size=(15, 3))


def both_forms(k, **changes):
    rng = np.random.default_rng(k)
    G, root = 0.3 * rng.normal(size=(2, k)), rng.normal(size=(k, k))
    Q = root @ root.T
    return walk(noise_gain=G, dynamics_cov=Q, **changes), walk(dynamics_cov=G @ Q @ G.T, **changes)


@pytest.mark.parametrize("k", [1, 3])
def test_a_constant_gain_is_a_q_of_g_q_g(k):
    assert_same(*(asor.smooth(model, READINGS, asor.Gaussian()) for model in both_forms(k)))


@pytest.mark.slow
@pytest.mark.parametrize("k", [1, 3])
def test_also_with_lasting_errors_and_manoeuvres_and_online(k):
    pair = both_forms(k, errors=asor.SensorErrors(bias=0.3), manoeuvres=asor.Manoeuvres(1.0, 4.0))
    assert_same(*(asor.smooth(model, READINGS, tol=1e-8) for model in pair), tol=1e-6)
    onlines = [asor.Online(model, asor.Gaussian(), lag=2) for model in both_forms(k)]
    assert_same(*(jax.lax.scan(each.step, each.init(), READINGS)[1] for each in onlines))


def across(x):
    """The noise pushes the state round the origin."""
    return jnp.stack([-x[1], x[0]])[:, None]


def test_a_gain_follows_the_state():
    model = walk(initial_mean=[30.0, 0], noise_gain=across, dynamics_cov=[[1e-3]])
    run = models.simulate(jax.random.key(0), model, 15)
    assert_allclose((np.diff(run.states, axis=0) * run.states[:-1]).sum(1), 0, atol=1e-10)
    options = {"method": asor.Gaussian(), "linearize": "posterior", "tol": 1e-9}
    found = asor.smooth(model, run.measurements, **options)
    gains = jax.vmap(across)(jnp.roll(found.mean, 1, axis=0))
    frozen = model.replace(noise_gain=None, dynamics_cov=1e-3 * gains @ gains.mT)
    expected = asor.smooth(frozen, run.measurements, asor.Gaussian())
    assert_same((found.mean, found.cov), (expected.mean, expected.cov), tol=1e-7)


def test_it_is_saved_and_loaded(tmp_path):
    (model, _), like = both_forms(3), walk(noise_gain=np.ones((2, 3)), dynamics_cov=np.eye(3))
    eqx.tree_serialise_leaves(tmp_path / "model.eqx", model)
    assert_same(eqx.tree_deserialise_leaves(tmp_path / "model.eqx", like), model)
    assert_same(pickle.loads(pickle.dumps(model)), model)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dynamics_cov": [[1.0]]}, "needs a noise_gain"),
        (
            {"noise_gain": across},
            r"for a noise_gain of k columns, must have shape \(k, k\) = \(1, 1\)",
        ),
        ({"noise_gain": lambda x: x}, r"noise_gain must give shape \(n, k\) = \(2, k\)"),
        ({"noise_gain": lambda x, u: x}, r"noise_gain failed when called as noise_gain\(x\)"),
        ({"noise_gain": np.full((2, 2), np.nan)}, "noise_gain must be finite"),
    ],
)
def test_a_wrong_gain_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        asor.smooth(walk(**changes), READINGS)
