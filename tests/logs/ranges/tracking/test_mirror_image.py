"""When nearly flat anchors cannot tell a track from its mirror image."""

import numpy as np
import pytest

from asor_jax.logs.ranges.tracking.mirror_image import of_mirror_image
from asor_jax.logs.ranges.tracking.space import Space

ANGLES = np.linspace(0, 20, 500)


def sentences(thickness, z, lasting_std=0.05, start=None, dim=3):
    """For anchors that stand this far off the plane z = 0, or in 2-D off the line y = 0."""
    anchors = np.column_stack([[-3, 3, 3, -3], [-3, -3, 3, 3], thickness * np.r_[1, -1, 1, -1]])
    position = np.column_stack([np.cos(ANGLES), np.sin(ANGLES), z + 0 * ANGLES])
    if dim == 2:
        anchors = np.column_stack([[-9, -3, 3, 9], thickness * np.r_[1, -1, -1, 1], np.ones(4)])
        position = position[:, ::2]
    space = Space(np.zeros(dim), anchors, None, None, start)
    cov = np.tile(0.05**2 * np.eye(dim), (len(ANGLES), 1, 1))
    return list(of_mirror_image(space, anchors, position, cov, lasting_std))


@pytest.mark.parametrize(("dim", "word"), [(3, "one plane"), (2, "one line")])
def test_it_depends_on_the_thickness_against_the_lasting_errors(dim, word):
    assert word in sentences(0.15, 1.0, dim=dim)[0]
    assert not sentences(0.15, 1.0, lasting_std=0.005, dim=dim)
    assert not sentences(1.5, 1.0, dim=dim)


def test_an_image_within_the_uncertainty_is_no_matter():
    assert not sentences(0.15, 0.03)


def test_a_start_settles_the_side_unless_the_track_reaches_the_plane():
    start = np.array([1.0, 0, 1])
    assert not sentences(0.15, 1.0, start=start)
    assert sentences(0.15, 0.02 + np.abs(np.cos(ANGLES)), start=start)
    assert sentences(0.15, -1.0, start=start)
