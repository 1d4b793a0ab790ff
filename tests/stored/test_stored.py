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
from asor_jax.model import compact
from tests.problems import assert_same
from tests.stored import make_calibrated, make_layout_3, make_layout_5, make_own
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


LAYOUT_2 = Path(__file__).parent / "285ab71"
PATHS = dict(np.load(LAYOUT_2 / "numbers.npz"))


def template(name):
    learn = make_calibrated.LEARN[name]
    y = PATHS["measurements"]
    return eqx.filter_eval_shape(asor.calibrate, make_calibrated.guess(), y, learn=learn)


def load_calibrated(name):
    with (LAYOUT_2 / f"{name}.eqx").open("rb") as file:
        model, method = eqx.tree_deserialise_leaves(file, (template(name), asor.ASOR()))
        assert not file.read() and method.a == 0.7
    return model


@pytest.mark.parametrize("name", make_calibrated.LEARN)
def test_a_calibrated_model_of_layout_2_loads_the_documented_way_and_gives_its_path(name):
    model = load_calibrated(name)
    pickled, posterior = pickle.loads((LAYOUT_2 / f"{name}.pickle").read_bytes())
    assert_array_equal(posterior.mean, PATHS[f"{name}.mean"])
    assert str(model) == str(pickled)
    for each in (model, pickled) if name == "default" else (model,):
        new = asor.smooth(each, PATHS["measurements"], tol=1e-6, max_iters=1000)
        assert np.abs((new.mean - posterior.mean) / posterior.std).max() < 0.01
        assert_allclose(new.std, PATHS[f"{name}.std"], rtol=0.01)


@pytest.fixture(scope="module")
def newer():
    """What `calibrate` returns now, with numbers that layout 2 had no room for."""
    old = load_calibrated("default")
    errors = dataclasses.replace(old.errors, repeats=1.0)
    return compact(old.replace(errors=errors, manoeuvres=asor.Manoeuvres(2.5, 7.0)), True)


def test_a_newer_calibrated_model_comes_back_whole(newer, tmp_path):
    eqx.tree_serialise_leaves(tmp_path / "model.eqx", newer.replace(initial_mean=np.ones(4)))
    loaded = eqx.tree_deserialise_leaves(tmp_path / "model.eqx", template("default"))
    for model in (loaded, pickle.loads(pickle.dumps(newer)), jax.jit(lambda same: same)(newer)):
        assert (model.manoeuvres.spread, model.manoeuvres.time, model.errors.repeats) == (2.5, 7, 1)
        assert_array_equal(model.errors.typical, load_calibrated("default").errors.typical)


def test_the_parts_of_a_calibrated_model_can_be_replaced_one_by_one(newer):
    assert newer.replace(manoeuvres=None).manoeuvres is None
    assert newer.replace(manoeuvres=None).errors.repeats == 1
    assert newer.replace(manoeuvres=asor.Manoeuvres(1, 2)).manoeuvres.time == 2
    assert newer.replace(errors=None).manoeuvres.spread == 2.5
    assert make_calibrated.guess().replace(errors=newer.errors).manoeuvres is None
    assert eqx.tree_at(lambda model: model.errors.bias, newer, jnp.ones(5)).manoeuvres.time == 7
    both = jax.vmap(lambda start: newer.replace(initial_mean=start))(jnp.eye(4)[:2])
    assert both.manoeuvres.spread.shape == (2,) and both.errors.typical.shape == (2, 1)
    slopes = jax.grad(lambda model: model.manoeuvres.spread**2)(newer)
    assert slopes.manoeuvres.spread == 5 and slopes.manoeuvres.time == 0


def test_a_pickled_online_finds_its_classes():
    online = pickle.loads((LAYOUT_2 / "online.pickle").read_bytes())
    assert type(online) is asor.Online and online.sigma_points == asor.Cubature()


LAYOUT_3 = Path(__file__).parent / "6e9cec2"
RESULTS = dict(np.load(LAYOUT_3 / "numbers.npz"))


def load_both_ways(name, like):
    with (LAYOUT_3 / f"{name}.eqx").open("rb") as file:
        model, method = eqx.tree_deserialise_leaves(file, (like, asor.ASOR()))
        assert not file.read() and method.a == 0.7
    pickled = pickle.loads((LAYOUT_3 / f"{name}.pickle").read_bytes())
    chex.assert_trees_all_equal(model, pickled, strict=True)
    return pickled


def test_a_plain_model_of_the_release_of_layout_3_equals_a_new_one():
    guess = make_calibrated.guess()
    model = load_both_ways("plain", jax.tree.map(jnp.zeros_like, guess))
    assert_same(model.replace(), guess, 1e-14)


def test_a_calibrated_model_of_layout_3_loads_whole_and_gives_its_path():
    y, learn = PATHS["measurements"], make_layout_3.LEARN
    like = eqx.filter_eval_shape(asor.calibrate, make_calibrated.guess(), y, learn=learn)
    model = load_both_ways("calibrated", like)
    assert str(model) == RESULTS["described"]
    posterior = pickle.loads((LAYOUT_3 / "posterior.pickle").read_bytes())
    assert_array_equal(posterior.mean, RESULTS["mean"])
    new = asor.smooth(model, y, tol=1e-6, max_iters=1000)
    chex.assert_trees_all_equal_structs(new, posterior)
    assert np.abs((new.mean - posterior.mean) / posterior.std).max() < 0.01
    assert_allclose(new.std, RESULTS["std"], rtol=0.01)


def test_a_study_from_before_grids_prints_as_it_did():
    study = pickle.loads((LAYOUT_3 / "study.pickle").read_bytes())
    assert_array_equal(list(study.values.values()), RESULTS["scores"])
    assert str(study) == RESULTS["table"]


@pytest.mark.parametrize(("folder", "has_gain"), [("6e9cec2", False), ("layout-4", True)])
def test_a_users_own_calibrated_model_loads_the_documented_way_and_gives_its_path(folder, has_gain):
    folder = Path(__file__).parent / folder
    stored = np.load(folder / "own.npz")
    y, inputs = stored["readings"], stored["inputs"]
    like = eqx.filter_eval_shape(asor.calibrate, make_own.guess(), y, inputs=inputs)
    with (folder / "own.eqx").open("rb") as file:
        model = eqx.tree_deserialise_leaves(file, like)
        assert not file.read()
    assert str(model) == stored["described"]
    assert (model.calibration.gain[0] > 0) == has_gain
    new = asor.smooth(model, y, inputs=inputs, tol=1e-6, max_iters=1000)
    assert np.abs((new.mean - stored["mean"]) / stored["std"]).max() < 0.01
    assert_allclose(new.std, stored["std"], rtol=0.01)


@pytest.mark.slow
def test_an_imus_calibrated_model_loads_both_ways_and_gives_its_path():
    folder = Path(__file__).parent / "layout-5"
    stored = np.load(folder / "imu.npz")
    (guess, steps), fixes = make_layout_5.guess(stored["accel"]), stored["fixes"]
    with (folder / "imu.eqx").open("rb") as file:
        like = eqx.filter_eval_shape(make_layout_5.learn, guess, fixes, steps)
        model = eqx.tree_deserialise_leaves(file, like)
        assert not file.read()
    assert_same(pickle.loads((folder / "imu.pickle").read_bytes()), model)
    assert str(model) == stored["described"] and model.calibration.block_scales.all()
    new = asor.smooth(model, fixes, inputs=steps, tol=1e-6)
    assert np.abs((new.mean - stored["mean"]) / stored["std"]).max() < 0.01
    assert_allclose(new.std, stored["std"], rtol=0.01)
