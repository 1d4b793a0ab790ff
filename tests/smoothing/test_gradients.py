"""Derivatives against central differences."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import asor_jax as asor
from asor_jax.models import Bearing, CoordinatedTurn, Range, Stack, tracking_model
from tests.problems import Linear, assert_same, cast, walk

ANCHORS = jnp.array([[6.0, 0], [-5, 4], [0, -6], [3, 7]])
METHODS = {
    "Adaptive": {},
    "ASOR": {"a": 0.6, "A": 5.0, "B": 0.5, "b0": 20.0, "theta": 0.7, "c": 2.0},
    "SOR": {"epsilon": 1e-3, "theta": 0.6, "c": 2.0},
    "ROR": {"nu": 4.0},
    "StudentT": {"nu": 3.0},
    "Huber": {"threshold": 1.3},
    "Gaussian": {},
}


def numbers(name):
    """Every kind of number that goes in."""
    rng = np.random.default_rng(3)
    path = np.cumsum(0.3 * rng.standard_normal((8, 2)), axis=0)
    y = np.linalg.norm(path[:, None] - ANCHORS, axis=-1) + 0.2 * rng.standard_normal((8, 4))
    y[2, 1] += 3
    y[5, 0] -= 1
    y[4], y[6, 2] = np.nan, np.nan
    values = {
        "mean": [0.1, -0.1],
        "cov": 0.5 * np.eye(2),
        "Q": [[0.1, 0.02], [0.02, 0.08]],
        "R": [0.04, 0.05, 0.03, 0.04],
        "y": y,
        "inputs": 0.1 * rng.standard_normal((8, 2)),
        "closure": 0.95,
        "module": ANCHORS,
    }
    return {key: jnp.array(value, float) for key, value in (values | METHODS[name]).items()}


class Ranges(eqx.Module):
    anchors: jax.Array

    def __call__(self, x, _u):
        return jnp.linalg.norm(x - self.anchors, axis=1)


def objective(name, **options):
    def value(p):
        model = asor.Model(
            p["mean"],
            p["cov"],
            lambda x, u: p["closure"] * x + 0.05 * jnp.sin(x[::-1]) + u,
            p["Q"],
            Ranges(p["module"]),
            p["R"],
        )
        method = getattr(asor, name)(**{key: p[key] for key in METHODS[name]})
        result = asor.smooth(model, p["y"], method, inputs=p["inputs"], **options)
        verdicts = result.outlier_prob.mean() + result.weights.mean()
        return jnp.sin(result.mean).sum() + 10 * result.cov.sum() + verdicts

    return value


def assert_gradient_is_right(name, **options):
    point, rng = numbers(name), np.random.default_rng(0)
    both = jax.jit(jax.value_and_grad(objective(name, **options)))
    gradient = both(point)[1]
    for key, value in point.items():
        direction = rng.standard_normal(value.shape) * np.nanmean(np.abs(value))
        ahead, behind = (both(point | {key: value + h * direction})[0] for h in (1e-5, -1e-5))
        slope = (gradient[key] * direction).sum()
        assert_allclose(slope, (ahead - behind) / 2e-5, rtol=1e-5, atol=2e-8, err_msg=key)
    return gradient


@pytest.mark.parametrize(
    ("name", "linearize"),
    [
        ("Adaptive", "posterior"),
        ("ASOR", "filter"),
        ("SOR", "posterior"),
        ("ROR", "filter"),
        ("StudentT", "posterior"),
        ("Huber", "filter"),
        ("Gaussian", "filter"),
    ],
)
def test_implicit_gradient_equals_central_differences(name, linearize):
    gradient = assert_gradient_is_right(name, linearize=linearize, tol=1e-13, max_iters=400)
    assert gradient.get("c", 0) == 0


@pytest.mark.parametrize(("name", "linearize"), [("ASOR", "posterior"), ("Adaptive", "filter")])
def test_unrolled_gradient_equals_central_differences(name, linearize):
    options = {"linearize": linearize, "tol": 0.0, "max_iters": 3, "gradient": "unrolled"}
    gradient = assert_gradient_is_right(name, **options)
    assert name != "ASOR" or abs(gradient["c"]) > 1e-6


def test_the_parallel_form_is_differentiable():
    y = np.array([[0.3, 1, 0], [4.0, np.nan, 1], [-0.2, 0, 2]])

    @jax.jit
    @jax.value_and_grad
    def both(q):
        options = {"linearize": "posterior", "parallel": True, "tol": 1e-12}
        posterior = asor.smooth(walk(dynamics_cov=q * jnp.eye(2)), y, asor.Gaussian(), **options)
        return posterior.mean[0].sum() + posterior.cov.sum()

    assert_allclose(both(0.3)[1], (both(0.30001)[0] - both(0.29999)[0]) / 2e-5, rtol=1e-6)


@pytest.mark.parametrize("gradient", ["implicit", "unrolled"])
def test_forward_and_reverse_modes_agree_in_any_order_with_vmap(gradient):
    ys = np.random.default_rng(0).standard_normal((2, 5, 3))
    ys[1, 2, 0] = 9.0

    def path(R, y):
        options = {"tol": 1e-11, "gradient": gradient}
        return asor.smooth(walk(measurement_var=R), y, asor.StudentT(), **options).mean

    R = jnp.array([0.2, 0.3, 0.4])
    forward = jax.jit(jax.vmap(jax.jacfwd(path), (None, 0)))(R, ys)
    reverse = jax.jit(jax.jacrev(jax.vmap(path, (None, 0))))(R, ys)
    assert np.abs(forward).max() > 0.1
    assert_same(forward, reverse, 1e-8)


def test_second_derivatives_equal_differences_of_gradients():
    y = np.array([[0.3], [4.0], [-0.2]])

    def value(R):
        model = asor.Model([0.0], [[1.0]], lambda x: x, [[0.1]], Linear(jnp.eye(1)), R)
        return (asor.smooth(model, y, asor.ROR(), tol=1e-13).mean ** 2).sum()

    both = jax.jit(lambda R: jax.jvp(jax.grad(value), (R,), (1.0,)))
    assert_allclose(both(0.3)[1], (both(0.30001)[0] - both(0.29999)[0]) / 2e-5, rtol=1e-5)


@pytest.mark.parametrize(
    ("method", "gradient"), [(asor.Adaptive(), "implicit"), (asor.ASOR(), "unrolled")]
)
def test_float32_gradients_stay_finite_in_every_awkward_spot(method, gradient):
    """A tag that stands on an anchor with ω = 0, isotropic covariances, gaps, absurd readings."""
    anchors = jnp.array([[0.0, 0], [5, 0], [0, 5]])
    sensors = Stack(Range(anchors, 0.01), Bearing(anchors, 0.01))
    model = tracking_model(CoordinatedTurn(0.1, 0.01), sensors, np.zeros(5), np.eye(5))
    y = np.tile(sensors(jnp.zeros(2)), (8, 1))
    y[0, 1], y[2], y[3, [1, 2, 4]], y[4, 0], y[7] = 3e38, np.nan, -1e9, np.inf, np.nan
    steps = np.array([0, 1, 1, 0, 1, 1, 1, 1.0])

    @eqx.filter_jit
    @eqx.filter_grad
    def gradients(arguments):
        model, y, method, steps = arguments
        posterior = asor.smooth(model, y, method, inputs=steps, gradient=gradient, max_iters=20)
        return posterior.mean.sum() + posterior.std.sum() + posterior.outlier_prob.sum()

    leaves = jax.tree.leaves(gradients(cast((model, y, method, steps), np.float32)))
    chex.assert_tree_all_finite(leaves)
    chex.assert_type(leaves, np.dtype("float32"))
    assert max(np.abs(leaf).max() for leaf in leaves) > 0.1
