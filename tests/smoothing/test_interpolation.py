"""`interpolate` against one dense solve that has the wanted times as empty rows."""

import re
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import asor_jax as asor
from asor_jax import models
from tests import dense
from tests.problems import cast, walk

TIMES = np.array([0.0, 0.01, 1.0, 1.0, 2.5, 9.0, 9.5])
AT = np.array([5.0, 0.0, 0.004, 0.7, 1.0, 1.2, 8.99, 9.5, 12.0])
SCALES = np.array([1.0, 2.0, 0.1, 1.0, 30.0, 1.0, 0.5])
READINGS = np.random.default_rng(0).normal(0, 2, (len(TIMES), 2))
H = np.eye(4)[::2]


def moving(noise=0.3):
    sensor = models.Position(0.25)
    return models.tracking_model(models.ConstantVelocity(noise), sensor, np.zeros(4), 4 * np.eye(4))


def solved(noise=0.3, bias=0.0):
    """The posterior at the rows, and the moments at `AT`. Each sensor's bias is a further state."""
    merged = np.r_[TIMES, AT]
    order = np.argsort(merged, kind="stable")
    steps, back = np.diff(merged[order], prepend=0), np.argsort(order)
    scales = np.r_[SCALES, SCALES[np.searchsorted(TIMES, AT).clip(max=len(TIMES) - 1)]][order]
    F, Q = np.tile(np.eye(6), (len(steps), 1, 1)), np.zeros((len(steps), 6, 6))
    for k, dt in enumerate(steps):
        F[k, :4, :4] = np.kron(np.eye(2), [[1, dt], [0, 1]])
        block = [[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]
        Q[k, :4, :4] = scales[k] * np.kron(noise * np.eye(2), block)
    y = np.vstack([READINGS, np.full((len(AT), 2), np.nan)])[order]
    prior, sensors = np.diag([4, 4, 4, 4, bias**2, bias**2]), np.c_[H, np.eye(2)]
    mean, cov, _ = dense.linear_posterior(np.zeros(6), prior, F, Q, sensors, 0.25, y)
    mean, cov, rows = mean[back, :4], cov[back, :4, :4], len(TIMES)
    verdicts = np.ones_like(READINGS), np.zeros_like(READINGS), np.array(1), np.array(True)
    posterior = asor.Posterior(mean[:rows], cov[:rows], *verdicts, dynamics_scale=SCALES)
    return posterior, mean[rows:], cov[rows:]


def assert_close(found, mean, cov, tol):
    """In standard deviations."""
    std = np.sqrt(cov.diagonal(0, 1, 2))
    assert np.abs((found[0] - mean) / std).max() < tol
    assert np.abs((found[1] - cov) / (std[:, None] * std[..., None])).max() < tol


@pytest.mark.parametrize("noise", [0.3, np.array([5.0, 0.0])], ids=["plain", "singular"])
def test_it_equals_the_dense_solve(noise):
    posterior, *expected = solved(noise)
    assert_close(asor.interpolate(moving(noise), posterior, TIMES, AT), *expected, 1e-4)


def test_float32_stays_and_copes_with_clock_times():
    posterior, *expected = solved()
    with jax.enable_x64(False):
        found = asor.interpolate(moving(), cast(posterior, "f4"), 1.7e9 + TIMES, 1.7e9 + AT)
    assert found[0].dtype == found[1].dtype == np.float32
    assert_close(found, *expected, 0.02)


def test_lapack_gets_one_matrix_at_a_time():
    """Batched calls from two threads can wait for each other for good."""
    posterior = jax.tree.map(jnp.asarray, solved()[0])
    program = jax.jit(lambda at: asor.interpolate(moving(), posterior, TIMES, at)).trace(AT)
    text = program.lower(lowering_platforms=("cpu",)).as_text()
    assert re.findall(r"@lapack_.* : \(tensor<(.*?)xf64>", text) == ["4x4"]


def test_a_lasting_error_leaves_the_mean_exact_and_the_deviations_a_little_small():
    posterior, mean, cov = solved(bias=3.0)
    found = asor.interpolate(moving(), posterior, TIMES, AT)
    assert_allclose(found[0], mean, atol=1e-4)
    ratios = np.sqrt((found[1] / cov).diagonal(0, 1, 2)[:, ::2])
    assert 0.9 < ratios.min() < 0.999 and ratios.max() < 1.001


def test_it_is_mapped_and_differentiated_where_the_axes_are_alike():
    posterior, mean, _ = solved()
    weights = np.random.default_rng(1).normal(size=(len(AT), 4, 4))
    turn = np.random.default_rng(2).normal(size=(4, 4))

    def score(shift):
        """Along a change of Q, of the times and of the covariances, which parts the axes."""
        stretch = jnp.eye(4) + shift * turn
        changed = replace(posterior, cov=stretch @ posterior.cov @ stretch.T)
        model = moving(0.3 + shift * jnp.array([1.0, 0.0]))
        found = asor.interpolate(model, changed, TIMES, AT + 0.001 + shift)
        return (weights * found[1]).sum() + (mean * found[0]).sum()

    both = jax.jit(jax.vmap(jax.value_and_grad(score)))
    values, slopes = np.array(both(jnp.array([-1e-6, 0, 1e-6])))
    assert slopes[1] == pytest.approx((values[2] - values[0]) / 2e-6, rel=1e-4)


def test_inputs_steer_each_part_of_a_step_and_an_angle_goes_the_short_way():
    model = asor.Model(
        [3.0],
        [[1.0]],
        lambda x, u: x + u["rate"] * u["dt"],
        lambda u: u["dt"] * jnp.eye(1),
        lambda x, _: x,
        1.0,
        angular_state=[True],
    )
    ends = np.array([[3.0], [-3.0]]), np.full((2, 1, 1), 1e-12)
    posterior = asor.Posterior(*ends, np.ones((2, 1)), np.zeros((2, 1)), 1, True)
    inputs = {"rate": np.array([9.0, 0.1]), "dt": np.array([0, 0.4])}

    @jax.jit
    def at(wanted):
        return asor.interpolate(
            model,
            posterior,
            [0, 0.4],
            wanted,
            inputs=inputs,
            with_step=lambda u, dt: u | {"dt": dt},
        )

    mean, cov = at(np.array([0.3, 1.4, -0.1]))
    assert_allclose(mean[:, 0], [-3 - (2 * np.pi - 6) / 4, -2.9, np.nan])
    assert_allclose(cov[:, 0, 0], [0.3 * 0.1 / 0.4, 1, np.nan])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"model": walk()}, "function of the time step"),
        ({"posterior": READINGS}, "what smooth returns"),
        ({"times": TIMES[::-1]}, "in order"),
        ({"times": TIMES[1:]}, "posterior.mean"),
        ({"at": [-1.0]}, "at must be finite and at least 0"),
        ({"at": [np.nan]}, "at must be finite"),
        ({"at": 1.0}, "at must have shape"),
        ({"inputs": TIMES}, "together"),
        ({"inputs": TIMES[1:], "with_step": max}, "first axis of inputs"),
    ],
)
def test_bad_arguments_are_named(change, words):
    arguments = {"model": moving(), "posterior": solved()[0], "times": TIMES, "at": AT}
    with pytest.raises((TypeError, ValueError), match=words):
        asor.interpolate(**arguments | change)
