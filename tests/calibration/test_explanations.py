"""What a recording cannot settle stays uncertain, and what was learned can be carried on."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import asor_jax as asor
from asor_jax.model import compact
from asor_jax.models import ConstantVelocity, Position, Range, tracking_model
from benchmarks import lasting

pytestmark = [pytest.mark.filterwarnings("error::asor_jax.DoubtfulResult"), pytest.mark.computes]


@pytest.fixture(scope="module")
def ring():
    case = lasting.ranges(3, offset=0.3)
    return case, asor.calibrate(case.model, case.measurements)


@pytest.mark.parametrize(("offset", "gain"), [(2.0, 0.0), (0.0, 0.07), (-0.5, 0.02), (0.0, 0.0)])
def test_offsets_and_gains_are_found_within_their_deviations(offset, gain):
    case = lasting.ranges(5, offset=offset, gain=gain)
    errors = asor.smooth(asor.calibrate(case.model, case.measurements), case.measurements).errors
    assert abs(errors.offset[0] - offset) < 2.5 * errors.offset_std[0]
    assert abs(errors.gain[0] - gain) < 2.5 * errors.gain_std[0]
    # In a ring the two look alike, but what they add to a usual range shows clearly.
    assert abs(errors.offset[0] - offset + (errors.gain[0] - gain) * lasting.RADIUS) < 0.25


def test_smooth_starts_from_the_offset_that_was_found():
    """From an offset of 0 it would take dozens of sweeps, and a rival might lose the track."""
    case = lasting.ranges(5, offset=20.0)
    model = asor.calibrate(case.model, case.measurements)
    assert_allclose(model.calibration.starts, 20, atol=2)
    found = asor.smooth(model, case.measurements)
    assert found.iterations < 20 and asor.rmse(found, case.states, (0, 2)) < 0.5


def test_calibrating_twice_changes_nothing(ring):
    case, once = ring
    twice = asor.calibrate(once, case.measurements)
    assert jax.tree.structure(twice) == jax.tree.structure(once)
    for ours, theirs in zip(*map(jax.tree.leaves, (twice, once)), strict=True):
        assert_allclose(ours, theirs, rtol=1e-4, atol=1e-6)


def test_the_priors_can_be_replaced(ring):
    case, usual = ring
    narrow = asor.Priors(gain=1e-4, odds_large_gain=0.0, odds_unbiased=0.0)
    model = asor.calibrate(case.model, case.measurements, priors=narrow)
    assert 0 < model.errors.gain[0] < 2e-4 and usual.errors.gain[0] > 0.005


@settings(max_examples=3)
@given(st.permutations(range(6)))
def test_the_order_of_the_anchors_changes_nothing(ring, order):
    (case, model), order = ring, np.array(order)
    anchors = case.model.measurement.sensor.anchors
    guess = eqx.tree_at(lambda m: m.measurement.sensor.anchors, case.model, anchors[order])
    y = case.measurements[:, order]
    ours, theirs = asor.smooth(asor.calibrate(guess, y), y), asor.smooth(model, case.measurements)
    assert np.abs((ours.mean - theirs.mean) / theirs.std).max() < 0.01
    assert_allclose(ours.errors.bias, theirs.errors.bias[order], atol=1e-3)


def test_a_rival_reaches_the_covariance_the_errors_the_samples_and_the_warnings(ring):
    case, model = ring
    y, found = case.measurements, model.calibration

    def with_rival(weight, apart=0.0):
        """One in which the biases are nil, the offsets are known to be, and drifts are small."""
        rivals = found.rivals._replace(bias=0 * found.rivals.bias, offset=0 * found.rivals.offset)
        rivals = rivals._replace(drift=rivals.drift / 4)
        changed = found._replace(rivals=rivals, rival_weights=jnp.array([weight, 0.0]), apart=apart)
        return compact(model, True, calibration=changed)

    # In the mixture the rival counts 7 / 3 times less, and its tolerance is as much wider.
    first, second, both = (
        asor.smooth(with_rival(weight), y, tol=tol)
        for weight, tol in ((0.0, 0.03), (1.0, 0.07), (0.3, 0.03))
    )
    gap = second.mean - first.mean
    assert np.abs(gap / second.std).max() > 1
    assert_allclose(both.mean, first.mean + 0.3 * gap, atol=1e-9)
    expected = 0.7 * first.cov + 0.3 * second.cov + 0.21 * gap[:, :, None] * gap[:, None]
    assert_allclose(both.cov, expected, atol=1e-9)
    offset, std = first.errors.offset, first.errors.offset_std
    assert_allclose(both.errors.offset_std**2, 0.7 * std**2 + 0.21 * offset**2)

    paths = asor.sample_paths(jax.random.key(0), with_rival(0.3), y, count=2000)
    assert np.abs((paths.mean(0) - both.mean) / both.std).max() < 0.15
    assert_allclose(paths.std(0), both.std, rtol=0.1)
    with pytest.warns(asor.DoubtfulResult, match="about equally well"):
        asor.smooth(with_rival(0.3, apart=5.0), y)
    assert "equally well" in asor.diagnose(both, with_rival(0.3, apart=5.0))[0]


def test_a_loop_that_has_not_settled_says_so(ring):
    case, model = ring
    with pytest.warns(asor.DoubtfulResult, match="had not settled"):
        hasty = asor.calibrate(case.model, case.measurements, tol=1e-300)
    assert hasty.calibration.unsettled and not model.calibration.unsettled


BASE = tracking_model(ConstantVelocity(1.0), Position(1.0), np.zeros(4), np.eye(4), dt=1.0)


def own_models(rows, factors):
    """Tracks with their own starts, and a variance a reading that is off by a factor a run."""
    rng = np.random.default_rng(0)
    starts = rng.normal(0, 1000, (len(factors), 4)) * [1, 0, 1, 0]
    variances = rng.uniform(1, 25, (len(factors), rows, 2))
    paths = starts[:, None, ::2] + rng.normal(0, 0.1, variances.shape).cumsum(1).cumsum(1)
    fixes = paths + rng.normal(size=paths.shape) * np.sqrt(variances * np.c_[factors][..., None])
    make = jax.vmap(lambda x, r: BASE.replace(initial_mean=x, measurement_var=r))
    return make(starts, variances), fixes


@pytest.mark.computes(False)
def test_runs_with_their_own_starts_and_variances_share_their_sizes_with_another_recording():
    guesses, fixes = own_models(80, [4.0, 4.0, 4.0])
    found = asor.calibrate(guesses, fixes)
    factor = found.measurement_var / guesses.measurement_var
    assert_allclose(factor, factor[:1, :1] + 0 * factor)
    assert_allclose(factor, 4, rtol=0.3)
    assert_allclose(found.initial_mean, guesses.initial_mean)

    first, longer = jax.tree.map(lambda x: x[0], (found, own_models(120, [4.0])[0]))
    carried = asor.apply_calibration(first, longer)
    assert_allclose(carried.measurement_var, factor[0, 0] * longer.measurement_var)
    assert_allclose(carried.dynamics_cov, first.dynamics_cov)
    assert_allclose(carried.errors.bias, first.errors.bias)
    with pytest.raises(ValueError, match="must come from calibrate"):
        asor.apply_calibration(BASE, longer)
    three = tracking_model(
        ConstantVelocity(1.0), Range(np.eye(3, 2), np.ones(3)), np.zeros(4), np.eye(4), dt=1.0
    )
    with pytest.raises(ValueError, match="the 2 sensors"):
        asor.apply_calibration(first, three)


@pytest.mark.computes(False)
def test_each_run_gets_its_own_sizes_on_request():
    guesses, fixes = own_models(80, [1.0, 100.0])
    found = asor.calibrate(guesses, fixes, learn="noise", per_run=True)
    factors = (found.measurement_var / guesses.measurement_var).mean((1, 2))
    assert_allclose(factors, [1, 100], rtol=0.35)
