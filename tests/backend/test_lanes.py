"""The sweep with the runs last, and its Pallas kernel, against plain JAX and a dense solve."""

import re
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import asor_jax as asor
from asor_jax.backend import runs_last
from asor_jax.backend.pallas import has_kernels
from asor_jax.kalman.steps import LinearRows
from asor_jax.kalman.sweep import smooth_rows
from asor_jax.kalman.system import Marginals
from tests.problems import Linear, assert_same, walk


@contextmanager
def forms(shortcuts, pallas="0"):
    with patch.dict("os.environ", ASOR_JAX_SHORTCUTS=shortcuts, ASOR_JAX_PALLAS=pallas):
        jax.clear_caches()
        yield
    jax.clear_caches()


def for_cuda(function, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


def test_arrays_and_their_derivatives_get_the_runs_last():
    def layouts(function):
        text = for_cuda(function, np.ones((7, 4, 2, 3)))
        return re.findall(r"@LayoutConstraint.*result_layouts = \[dense<(\[.*?\])>", text)

    def energy(tables):
        return jax.vmap(lambda table: (runs_last(table, tables=True) ** 2).sum())(tables).sum()

    with forms("gpu"):
        assert layouts(energy) == ["[0, 1, 3, 2]"]  # from the fastest axis to the slowest
        assert set(layouts(jax.grad(energy))) == {"[0, 1, 3, 2]"}
        assert layouts(partial(runs_last, states=7, tables=True)) == []
        assert_allclose(jax.jit(jax.grad(energy))(np.ones((7, 4, 2, 3))), 2)
    with forms("cpu"):
        assert layouts(energy) == []


def test_a_batch_of_any_size_can_be_exported_for_cuda():
    (runs,), model = jax.export.symbolic_shape("runs"), walk()
    smooth = jax.jit(jax.vmap(lambda y: asor.smooth(model, y, asor.Huber()).mean))
    with forms("gpu"):
        shape = jax.ShapeDtypeStruct((runs, 4, 3), float)
        exported = jax.export.export(smooth, platforms=["cuda"])(shape)
    assert exported.out_avals[0].shape == (runs, 4, 2)


def linear_problem(runs, rows, n, watched, dtype=float):
    rng = np.random.default_rng(n)
    slopes = rng.standard_normal((runs, rows, n, 2)) * (np.arange(n) < watched)[:, None]
    tables = LinearRows(
        information=slopes @ slopes.mT,
        pull=np.einsum("rtnm,rtm->rtn", slopes, rng.standard_normal((runs, rows, 2))),
        transition=rng.standard_normal((runs, rows, n, n)) / 2,
        intercept=rng.standard_normal((runs, rows, n)),
        noise=rng.standard_normal((runs, rows, n, 2 * n)) / 2,
    )
    prior = Marginals(rng.standard_normal(n), np.tril(rng.random((n, n))) + np.eye(n))
    return jax.tree.map(lambda x: x.astype(dtype), (prior, tables))


def dense_marginals(prior, rows):
    """From the information matrix of the whole path."""
    prior, rows = jax.tree.map(np.float64, (prior, rows))
    T, n = rows.pull.shape
    pick = np.eye(T * n).reshape(T, n, -1)
    links = [(pick[0], prior.mean, prior.factor)] + [
        (pick[k + 1] - rows.transition[k] @ pick[k], rows.intercept[k], rows.noise[k])
        for k in range(T - 1)
    ]
    information, pull = (pick.mT @ rows.information @ pick).sum(0), rows.pull.ravel()
    for matrix, mean, factor in links:
        weighed = matrix.T @ np.linalg.inv(factor @ factor.T)
        information, pull = information + weighed @ matrix, pull + weighed @ mean
    cov = np.linalg.inv(information)
    return (cov @ pull).reshape(T, n), pick @ cov @ pick.mT


def assert_dense(found, prior, rows, run, tol):
    mean, cov = dense_marginals(prior, jax.tree.map(lambda x: x[run], rows))
    assert_allclose(found.mean[run], mean, atol=tol)
    assert_allclose(found.factor[run] @ found.factor[run].mT, cov, atol=tol)


def smooth_all(prior, watched, rows):
    return jax.vmap(lambda rows: smooth_rows(prior, rows, watched, False))(rows)


@pytest.mark.parametrize(("n", "watched"), [(1, 1), (4, 3)])
def test_the_linear_sweep_equals_a_dense_solve(n, watched):
    prior, rows = linear_problem(2, 7, n, watched)
    with forms("gpu"):
        found = jax.jit(partial(smooth_all, prior, watched))(rows)
    assert_dense(found, prior, rows, 1, 1e-10)


def test_the_kernel_equals_a_dense_solve():
    """On a card if there is one, and else in the interpreter."""
    pytest.importorskip("jax.experimental.pallas.mosaic_gpu")
    prior, rows = linear_problem(130, 4, 3, 2, np.float32)  # a block of threads, and a bit
    nested = jax.tree.map(lambda x: x.reshape(2, 65, *x.shape[1:]), rows)
    with forms("gpu", "1"):
        smooth = jax.jit(jax.vmap(partial(smooth_all, prior, 2)))
        with patch("asor_jax.kalman.sweep.backward", side_effect=AssertionError("the plain twin")):
            found = jax.tree.map(lambda x: x.reshape(130, *x.shape[2:]), smooth(nested))
    for run in 0, 64, 65, 129:
        assert_dense(found, prior, rows, run, 1e-4)


@pytest.mark.parametrize(
    ("pallas", "dtype", "kernels"), [("1", np.float32, 1), ("1", float, 0), ("0", np.float32, 0)]
)
def test_the_kernel_lowers_for_cuda_if_asked_for_in_float32(pallas, dtype, kernels):
    pytest.importorskip("jax.experimental.pallas.mosaic_gpu")
    prior, rows = linear_problem(3, 4, 2, 2, dtype)
    slope = jax.value_and_grad(lambda rows: smooth_all(prior, 2, rows).mean.sum())
    with forms("gpu", pallas):
        text = for_cuda(slope, rows)
    assert text.count("custom_call @mosaic_gpu") == kernels


def test_the_kernel_is_left_out_of_exports_and_of_one_very_long_recording():
    (runs,), (prior, rows) = jax.export.symbolic_shape("runs"), linear_problem(1, 4, 2, 2, "f4")
    any_count, long = (
        jax.tree.map(lambda x, size=size: jax.ShapeDtypeStruct(size + x.shape[2:], "f4"), rows)
        for size in ((runs, 4), (1, 10**6))
    )
    smooth = jax.jit(lambda rows: smooth_all(prior, 2, rows).mean)
    with forms("gpu", "1"):
        assert (
            "mosaic" not in jax.export.export(smooth, platforms=["cuda"])(any_count).mlir_module()
        )
        assert "mosaic" not in for_cuda(smooth, long)


def test_the_plain_twin_runs_if_pallas_refuses_the_kernel():
    prior, rows = linear_problem(2, 4, 2, 2, np.float32)
    refusal = patch("asor_jax.backend.pallas._run_kernel", side_effect=NotImplementedError)
    with forms("gpu", "1"), refusal as asked:
        found = jax.jit(partial(smooth_all, prior, 2))(rows)
    asked.assert_called()
    assert_dense(found, prior, rows, 1, 1e-4)


@pytest.mark.parametrize(
    ("setting", "card", "version", "used"),
    [
        ("", "9.0", (0, 11, 2), True),
        ("", "9.0", (0, 10, 2), False),
        ("", "10.0", (0, 11, 2), False),
        ("0", "9.0", (0, 11, 2), False),
        ("1", "10.0", (0, 10, 2), True),
    ],
)
def test_the_kernel_is_the_default_only_where_it_has_run(setting, card, version, used):
    pytest.importorskip("jax.experimental.pallas.mosaic_gpu")
    with (
        patch.dict("os.environ", ASOR_JAX_SHORTCUTS="gpu", ASOR_JAX_PALLAS=setting),
        patch("jax.devices", return_value=[SimpleNamespace(compute_capability=card)]),
        patch("jax.__version_info__", version),
    ):
        assert has_kernels(np.float32) == used


def test_a_wrong_setting_of_the_kernel_is_named():
    with forms("gpu", "yes"), pytest.raises(ValueError, match="ASOR_JAX_PALLAS must be 0"):
        smooth_all(linear_problem(1, 2, 1, 1)[0], 1, linear_problem(1, 2, 1, 1)[1])


def unrolled(model, y):
    posterior = asor.smooth_batch(model, y, asor.ASOR(), gradient="unrolled", max_iters=2)
    return (posterior.mean**2).sum() + (posterior.cov**2).sum()


def evidence(model, y):
    method = asor.StudentT()
    return jax.vmap(lambda y: asor.log_evidence(model, y, method, tol=1e-9))(y).sum()


@pytest.mark.slow
@pytest.mark.parametrize("loss", [unrolled, evidence])
@pytest.mark.parametrize("counts", [(3, 3, 3, 3), (4, 5, 2, 3)], ids=["equal", "unequal"])
def test_a_batchs_gradient_is_the_plain_one(loss, counts):
    """With equal counts, axes that were exchanged would raise nothing."""
    (runs, rows, n, m), rng = counts, np.random.default_rng(0)
    numbers = np.eye(n) + rng.normal(0, 0.2, (n, n)), rng.normal(size=(m, n)), 0.5
    y = 2 * rng.standard_normal((runs, rows, m))

    def value(numbers, y):
        A, H, R = numbers
        return loss(asor.Model(np.zeros(n), np.eye(n), Linear(A), jnp.eye(n) / 9, Linear(H), R), y)

    found = []
    for shortcuts in "0", "gpu":
        with forms(shortcuts):
            slope = jax.jit(jax.value_and_grad(value, (0, 1)))
            found.append(jax.device_get(slope(numbers, y)))  # before its code is freed
    assert_same(*found, 1e-7)
