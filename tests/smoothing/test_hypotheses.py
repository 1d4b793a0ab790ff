"""The first pass that weighs explanations, against closed forms and the truth."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import asor_jax as asor
from asor_jax.models import ConstantVelocity
from asor_jax.smoothing.hypotheses import Bank, best_history, branch
from asor_jax.smoothing.prepare import build_system
from tests.problems import DEPARTURES, berths, cast, walk


def test_a_gaussian_hypothesis_is_scored_by_its_predictive_density():
    model, y = walk(), np.array([[0.3, -2.0, 1.1]] * 2)
    system = build_system(model, jnp.array(y), None, asor.Unscented())
    rng, H = np.random.default_rng(0), np.asarray(model.measurement.matrix)
    means, factors = rng.normal(size=(4, 2)), np.tril(rng.uniform(0.1, 30, (4, 2, 2)))
    bank = Bank(type(system.prior)(jnp.array(means), jnp.array(factors)), *jnp.zeros((2, 4)))
    scores = branch(system, asor.Gaussian(), bank, system.rows.at(0)).log_weight[:, 0]
    dense = [
        multivariate_normal(H @ mean, H @ L @ L.T @ H.T + 0.25 * np.eye(3)).logpdf(y[0])
        for mean, L in zip(means, factors, strict=True)
    ]
    assert_allclose(scores - 1.5 * np.log(2 * np.pi * 0.25), dense, rtol=1e-8)


def with_manoeuvres(boat):
    return boat.guess.replace(
        dynamics_cov=ConstantVelocity(1e-7).cov(600.0), manoeuvres=asor.Manoeuvres(6.0, 6000.0)
    )


@eqx.filter_jit
def explain(model, y, steps):
    return best_history(build_system(model, y, steps, asor.Unscented()), asor.Adaptive())


@pytest.mark.parametrize("seed", range(5))
def test_later_rows_tell_a_move_from_a_jump_of_the_same_size(seed):
    jumps = [12, 50, 51, 100]
    boat = berths(seed, jumps)
    levels = np.asarray(explain(with_manoeuvres(boat), boat.fixes, boat.steps).level)
    assert (levels[np.array(DEPARTURES) - 1] > 8).all()
    assert (levels[np.array(jumps) - 1] < 1).all()


def test_smooth_then_follows_the_moves_in_float32_and_under_vmap():
    boats = [berths(seed, [12, 50, 51, 100]) for seed in range(4)]
    fixes, truth = (np.stack([getattr(b, name) for b in boats]) for name in ("fixes", "truth"))
    model, fixes, steps = cast((with_manoeuvres(boats[0]), fixes, boats[0].steps), np.float32)
    got = jax.vmap(lambda y: asor.smooth(model, y, inputs=steps))(fixes)
    assert got.mean.dtype == np.float32 and got.converged.all()
    assert np.linalg.norm(got.mean[..., ::2] - truth, axis=2).max() < 30


@pytest.mark.parametrize("seed", range(3))
def test_a_move_far_between_two_levels_is_caught_up_with(seed):
    """Only the top level reaches the boat, and two rows must pass before it knows the velocity."""
    boat = berths(seed)
    model = boat.guess.replace(
        dynamics_cov=ConstantVelocity(6e-12).cov(600.0), manoeuvres=asor.Manoeuvres(7.0, 3000.0)
    )
    levels = np.asarray(explain(model, boat.fixes, boat.steps).level)
    assert all(levels[start - 1 : start + 4].max() > 19 for start in DEPARTURES)


@pytest.mark.parametrize("seed", range(3))
def test_a_short_trip_is_kept_among_many_spikes(seed):
    boat, rng = berths(seed), np.random.default_rng(seed)
    model, fixes = with_manoeuvres(boat), rng.normal(0, 5, (160, 2))
    fixes[60:63] += [[1500, 900], [2600, 2400], [1200, 1500]]
    fixes[[10, 20, 30, 40, 80, 90, 100, 120, 140, 150]] += 2000
    levels = np.asarray(explain(model, fixes, boat.steps).level)
    assert (levels[59:62] > 5).all() and (levels[118:122] < 1).all()
