"""What an earlier release wrote still loads, whole, and still works."""

import dataclasses
import pickle
from pathlib import Path

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import asor_jax as asor
from tests.problems import assert_same
from tests.stored.make import build

FOLDER = Path(__file__).parent / "01a4db5"
NUMBERS = dict(np.load(FOLDER / "numbers.npz"))


def unpickle(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def numbers(prefix):
    return {key.split(".")[1]: NUMBERS[key] for key in NUMBERS if key.startswith(f"{prefix}.")}


@pytest.fixture(params=["saved", "pickled"])
def model_and_method(request):
    if request.param == "pickled":
        return unpickle("model"), unpickle("method")
    with (FOLDER / "model-and-method.eqx").open("rb") as file:
        loaded = eqx.tree_deserialise_leaves(file, build(2.0))
        assert not file.read()
    return loaded


def test_a_model_and_a_method_equal_new_ones(model_and_method):
    chex.assert_trees_all_equal_structs(model_and_method, build(1.0))
    chex.assert_trees_all_equal_shapes_and_dtypes(model_and_method, build(1.0))
    assert_same(model_and_method, build(1.0), 1e-14)


def test_they_smooth_as_they_did(model_and_method):
    model, method = model_and_method
    posterior = asor.smooth(model, NUMBERS["measurements"], method, tol=1e-10)
    assert_allclose(posterior.mean, NUMBERS["smoothed"], atol=1e-8)


def test_a_posterior_equals_a_new_one():
    posterior, learned = unpickle("posterior"), numbers("learned")
    new = asor.Posterior(**numbers("posterior"), learned=learned)
    assert learned
    chex.assert_trees_all_equal(posterior, jax.tree.map(jnp.asarray, new), strict=True)
    assert_allclose(posterior.std**2, np.diagonal(NUMBERS["posterior.cov"], axis1=1, axis2=2))


def test_a_study_keeps_its_scores():
    study = unpickle("study")
    assert type(study) is asor.Study and list(study.values) == ["ASOR", "plain"]
    assert_array_equal(list(study.values.values()), NUMBERS["scores"])
    assert_array_equal(list(study.converged.values()), NUMBERS["converged"])
    assert_allclose(study.difference("plain", "ASOR")[0], np.diff(NUMBERS["scores"], axis=0).mean())
    assert "of 5" in str(study)


def test_a_fit_keeps_its_model():
    fit = unpickle("fit")
    assert type(fit) is asor.Fit
    assert_array_equal(fit.losses, NUMBERS["losses"])
    assert fit.model.dynamics_cov(jnp.ones(1)) == pytest.approx(NUMBERS["fitted_cov"])


@pytest.mark.parametrize("name", ["model", "method", "posterior", "study", "fit"])
def test_no_field_is_missing(name):
    """Unpickling skips the constructor, so a field added since then needs a default."""
    thing = unpickle(name)
    assert [each.name for each in dataclasses.fields(thing) if not hasattr(thing, each.name)] == []
    assert type(thing).__name__ in repr(thing)


@pytest.mark.parametrize("name", ["model", "method", "posterior"])
def test_it_is_still_a_pytree(name):
    thing = unpickle(name)
    pair = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), thing)
    passed = jax.jit(jax.vmap(lambda each: each))(pair)
    chex.assert_trees_all_equal(jax.tree.map(lambda leaf: leaf[1], passed), thing)
    chex.assert_trees_all_equal(pickle.loads(pickle.dumps(thing)), thing)
