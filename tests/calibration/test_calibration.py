"""`calibrate`'s promises, in small. benchmarks/calibration.py has them at full size."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import asor_jax as asor
from benchmarks import calibration, lasting
from examples import gnss_berlin
from tests.problems import Linear, cast
from tests.test_package import ROOT, run

pytestmark = pytest.mark.filterwarnings("error::asor_jax.DoubtfulResult")

ONE = Linear(jnp.eye(1))


def level(seed=0):
    """Values near 6,000, and a model of unit guesses."""
    rng = np.random.default_rng(seed)
    path = 6000 + rng.normal(0, 60, (120, 1)).cumsum(0)
    return (
        asor.Model([0], [[1]], ONE, [[0.01]], ONE, 1),
        path + rng.normal(0, 150, path.shape),
        path,
    )


def surprise(q, r, runs):
    """Twice the negative log-likelihood of runs of `level`, from a prior of 6,000 ± √1e5."""
    cov = 1e5 + q * np.minimum.outer(*2 * [np.arange(120)]) + r * np.eye(120)
    gaps = runs[..., 0].T - 6000
    return (gaps * np.linalg.solve(cov, gaps)).sum() + len(runs) * np.linalg.slogdet(cov)[1]


@pytest.mark.computes
@pytest.mark.parametrize(("q", "r", "limit"), [(1, 1, 1.02), (100, 0.01, 1.05), (0.01, 100, 1.05)])
def test_the_papers_simulation_from_a_wrong_q_and_r(q, r, limit):
    ratio, nees = calibration.off_by(q, r, runs=8)
    assert ratio <= limit and 0.8 < nees < 1.25


@pytest.mark.computes
def test_biases_and_drifts_are_handled_nearly_as_well_as_if_their_sizes_were_known():
    """The model is exact here, with no offset and no gain. The default's doubts only cost."""
    exact = asor.Priors(trust=1.0, odds_unbiased=1e4)
    error, inside, informed, _ = calibration.biased(runs=32, priors=exact)
    assert error <= 1.1 * informed and 0.88 <= inside <= 0.99
    error, inside, _, _ = calibration.biased(runs=32)
    assert error <= 1.15 * informed and 0.92 <= inside <= 0.99


@pytest.mark.computes
def test_the_summary_shows_what_was_learned(capsys):
    case = lasting.ranges(1, offset=2.0)
    model = asor.calibrate(case.model, case.measurements)
    lines = dict(line.strip().split("  ", 1) for line in str(model).splitlines()[1:])
    assert float(lines["noise"].split(",")[0]) == pytest.approx(lasting.NOISE, rel=0.1)
    assert 1 < float(lines["offset"]) < 3 and "lasting" in lines["drift"] and len(lines) < 9
    assert capsys.readouterr() == ("", "")


def test_manoeuvres_follow_sharp_turns_and_leave_the_errors_alone():
    case = lasting.manoeuvring(0)
    model = asor.calibrate(case.model, case.measurements, learn=["noise", "manoeuvres"])
    even = case.model.replace(dynamics_cov=20 * case.model.dynamics_cov)  # about the best even Q
    ours, plain = (asor.smooth(each, case.measurements) for each in (model, even))
    assert asor.rmse(ours, case.states, (0, 2)) < 0.8 * asor.rmse(plain, case.states, (0, 2))
    turns = np.abs(np.diff(case.states[:, 1], prepend=case.states[0, 1])) > 1e-9
    assert np.median(ours.dynamics_scale[turns]) > 100 * np.median(ours.dynamics_scale[~turns])
    assert model.errors is None and ours.errors is None


def test_unit_guesses_are_recovered_from_in_float32_under_vmap():
    """One sensor cannot tell its bias from the path, which then stays at half its noise."""
    model, y, path = cast(level(), np.float32)
    with pytest.warns(asor.DoubtfulResult, match="rejected.*calibrate"):
        asor.smooth(model, y)
    both = jax.vmap(lambda y: asor.calibrate(model, y))(jnp.stack([y, 2 * y], dtype=np.float32))
    assert_allclose(both.measurement_var[1], 4 * both.measurement_var[0], rtol=0.1)
    model = jax.tree.map(lambda each: each[0], both)
    posterior = asor.smooth(model, y)
    assert posterior.mean.dtype == np.float32 and asor.rmse(posterior, path) < 85
    assert 0.4 < model.errors.bias[0] / np.sqrt(model.measurement_var[0]) < 0.7


def test_a_batch_gets_the_greatest_likelihood_and_shows_progress(capsys):
    model, runs = level()[0], np.stack([level(seed)[1] for seed in range(8)])
    model = model.replace(initial_mean=[6000], initial_cov=[[1e5]])
    learn = ["dynamics_scale", "measurement_scale"]
    found = asor.calibrate(model, runs, asor.Gaussian(), learn=learn, tol=1e-3, progress=True)
    assert "calibrate" in capsys.readouterr().err and found.errors is None

    best = np.exp(minimize(lambda logs: surprise(*np.exp(logs), runs), [8, 10]).x)
    assert_allclose([found.dynamics_cov[0, 0], found.measurement_var[0]], best, rtol=0.02)


def test_r_alone_is_the_likeliest_with_a_gradient_under_vmap_through_a_custom_vjp():
    @jax.custom_vjp
    def same(x):
        return x

    same.defvjp(lambda x: (x, None), lambda _, pulled: (pulled,))
    model, y, _ = level()
    model = model.replace(
        dynamics=same, dynamics_cov=[[3600]], initial_mean=[6000], initial_cov=[[1e5]]
    )

    def noise(scale):
        options = {"learn": "measurement_scale", "tol": 1e-6}
        return asor.calibrate(model, scale * y, asor.Gaussian(), **options).measurement_var[0]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(noise)))(jnp.array([1, 1.001, 0.999]))
    assert_allclose(slopes[0], (values[1] - values[2]) / 0.002, rtol=0.02)
    best = np.exp(minimize(lambda logs: surprise(3600, *np.exp(logs), y[None]), [10]).x)
    assert_allclose(values[0], best, rtol=0.02)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"learn": ["colour"]}, "Each of learn must be one of"),
        ({"learn": []}, "learn must name"),
        ({"max_iters": 1}, "max_iters"),
        ({"measurements": np.full((5, 1), np.nan)}, "at least one reading"),
        ({"measurements": [np.ones((4, 1)), np.ones((7, 1))]}, "4 to 7 rows. Pad them with NaN"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    model, y, _ = level()
    with pytest.raises(ValueError, match=message):
        asor.calibrate(model, **{"measurements": y} | arguments)


@pytest.mark.computes
def test_the_berlin_drive(data_dir):
    drive = gnss_berlin.load(data_dir / "gnss_berlin")
    model = asor.calibrate(gnss_berlin.make_model(drive), drive.pseudoranges, inputs=drive.inputs)
    found = asor.smooth(model, drive.pseudoranges, inputs=drive.inputs)
    assert found.converged and asor.rmse(found, drive.truth, (0, 1, 2)) < 10
    assert gnss_berlin.inside_ellipse(found, drive.truth) > 0.5


def test_every_process_traces_the_same_program_so_that_jaxs_cache_serves():
    """These two seeds put a set of "offset" and "gain" in different orders."""
    code = """
import hashlib, jax, asor_jax as asor
from benchmarks import lasting
case = lasting.ranges(0, rows=20)
lowered = jax.jit(lambda y: asor.calibrate(case.model, y)).lower(case.measurements)
print(hashlib.sha256(lowered.as_text().encode()).hexdigest())
"""
    first, second = (run(code, ROOT, os.environ | {"PYTHONHASHSEED": seed}) for seed in "14")
    assert first == second
