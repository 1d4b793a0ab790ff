import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import asor_jax as asor
from asor_jax import models
from asor_jax.layout import appended
from asor_jax.models.scaling import scale_blocks, scale_cov
from tests.problems import assert_same, walk

GAIN, VARIANCES = np.array([[1.0, 0.5, 0], [0, 0.5, 1]]), np.array([1.0, 0.01, 0.01])
TRUE = walk(noise_gain=GAIN, dynamics_cov=np.diag(VARIANCES), measurement_var=0.01)
GUESS = TRUE.replace(dynamics_cov=0.1 * np.eye(3))


@pytest.fixture(scope="module")
def readings():
    return models.simulate(jax.random.key(0), TRUE, 400).measurements


def test_the_factors_are_those_of_greatest_likelihood(readings):
    @jax.jit
    @jax.value_and_grad
    def cost(logs):
        Q = jnp.diag(jnp.exp(logs[np.array([0, 1, 1])]))
        return -asor.log_likelihood(GUESS.replace(dynamics_cov=Q), readings)

    best = np.exp(minimize(cost, np.zeros(2), jac=True).x)
    options = {"learn": "dynamics_scale", "priors": asor.Priors(trust=1), "tol": 0.01}
    found = asor.calibrate(GUESS, readings, asor.Gaussian(), blocks=[7, 2, 2], **options)
    assert_allclose(found.dynamics_cov, np.diag(best[[0, 1, 1]]), rtol=0.03)


def test_they_are_stored_and_carried_to_another_guess(readings, tmp_path):
    def learn(model):
        return asor.calibrate(model, readings, blocks=[0, 1, 1], learn=["noise", "repeats"])

    found = learn(GUESS)
    assert_allclose(np.diag(found.dynamics_cov), VARIANCES, rtol=0.35)
    assert_allclose(asor.apply_calibration(found, GUESS).dynamics_cov, found.dynamics_cov)
    assert_allclose(learn(found).dynamics_cov, found.dynamics_cov, rtol=1e-6)
    eqx.tree_serialise_leaves(tmp_path / "model.eqx", found)
    like = eqx.filter_eval_shape(learn, GUESS)
    assert_same(eqx.tree_deserialise_leaves(tmp_path / "model.eqx", like), found)

    # A file of layout 4, such as a turning target's, ends before the blocks' factors.
    def as_fourth(file, leaf):
        last = leaf is appended(found.errors).numbers
        eqx.default_serialise_filter_spec(file, leaf[:-2] if last else leaf)

    eqx.tree_serialise_leaves(tmp_path / "old.eqx", found, as_fourth)
    old = eqx.tree_deserialise_leaves(tmp_path / "old.eqx", like)
    assert found.calibration.block_scales.all() and not old.calibration.block_scales.any()
    assert str(old) == str(found)


def test_a_turning_target_has_its_two_noises_learned_apart():
    def model(noise, turn_noise):
        motion, start = models.CoordinatedTurn(noise, turn_noise), np.array([0, 10, 0, 0, 0])
        return models.tracking_model(motion, models.Position(0.01), start, 1e-3 * np.eye(5))

    steps = np.ones(400)
    run = models.simulate(jax.random.key(0), model(0.1, 1e-4), 400, inputs=steps)
    found = asor.calibrate(model(0.01, 1e-3), run.measurements, inputs=steps, learn="noise")
    motion = found.dynamics_cov.motion
    assert_allclose([motion.noise, motion.turn_noise], [0.1, 1e-4], rtol=0.5)


def test_a_function_for_q_is_scaled_as_its_values_are():
    cov = models.tracking_model(
        models.ConstantVelocity(0.3), models.Position(1.0), np.zeros(4), np.eye(4)
    ).dynamics_cov
    blocks, logs = (0, 0, 1, 1), jnp.log(jnp.array([2.0, 5.0]))
    scaled = scale_blocks(scale_cov(scale_blocks(cov, logs, blocks), jnp.log(3.0)), logs, blocks)
    assert_allclose(scaled(0.7), 3 * np.array([4, 4, 25, 25]) * cov(0.7))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"blocks": [0, 1]}, r"blocks, .* must have shape \(k,\) = \(3,\)"),
        ({"blocks": [0.0, 1, 1]}, "blocks must be integers"),
        ({"blocks": [0, 1, 1], "learn": "errors"}, "learn must have 'noise'"),
        ({"blocks": [0, 1, 1], "axes": 2}, "blocks and axes cannot both"),
    ],
)
def test_wrong_blocks_are_named(readings, given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        asor.calibrate(GUESS, readings, **given)
