import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from asor_jax.models import widen_for_few_anchors as widen

POSITION, COV = np.array([[3.0, 4], [6, 8]]), np.tile(0.01 * np.eye(2), (2, 1, 1))
LINE, UNKNOWN = np.array([[0.0, 0], [9, 0]]), np.full(2, np.inf)


def test_one_anchor_leaves_the_circle_open_as_far_as_the_tag_can_have_gone():
    added = widen(POSITION, COV, LINE[:1], [2, 100]) - COV
    assert isinstance(added, np.ndarray)
    assert_allclose(added, [np.eye(2), 100 * np.eye(2)])


def test_a_mirror_image_counts_only_if_the_tag_can_have_crossed():
    across = np.diag([0, 1])
    assert_allclose(widen(POSITION, COV, LINE, [99, 99]), COV)
    assert_allclose(widen(POSITION, COV, LINE, UNKNOWN) - COV, [16 * across, 64 * across])
    touching = POSITION - [0, 4]
    assert_allclose(widen(touching, COV, LINE, [99, 99]) - COV, [0 * across, 16 * across])


def test_it_works_under_jit_vmap_and_grad_in_float32():
    cov, line, travel = (x.astype(np.float32) for x in (COV, LINE, UNKNOWN))
    both = jax.value_and_grad(lambda position: widen(position, cov, line, travel).sum())
    total, slope = jax.jit(jax.vmap(both))(POSITION[None].astype(np.float32))
    assert total.dtype == np.float32
    assert_allclose(slope[0], [[0, 8], [0, 16]], atol=1e-5)


@pytest.mark.parametrize("name", ["position", "cov", "anchors", "travel"])
def test_a_wrong_shape_is_named(name):
    given = {"position": POSITION, "cov": COV, "anchors": LINE, "travel": UNKNOWN}
    with pytest.raises(ValueError, match=f"{name} must have shape"):
        widen(**given | {name: np.ones((3, 2, 1))})
