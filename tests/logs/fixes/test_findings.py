"""Which rejected fixes get a warning, for verdicts that are given."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest

from asor_jax.logs.fixes.findings import warn_of_doubts


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize(
    ("last", "stays", "warned"),
    [
        ([(0, 7e3), (5e3, 8e4), (9e3, 15e4)], 0, True),
        ([(0, 7e3), (5e3, 8e4), (9e3, 15e4)], 2, False),
        ([(0, 500), (10, 510)], 0, False),
        ([(0, 500), (3000, 0), (0, -2000)], 0, False),
        ([(0, 7e3)], 0, False),
    ],
    ids=["a departure", "back at the berth", "one jump twice", "scattered", "a single fix"],
)
def test_rejected_fixes_that_lead_away_from_an_end_are_reported(last, stays, warned, backward):
    berth = np.random.default_rng(0).normal(0, 3, (40 + stays, 2))
    places = np.vstack([berth[:40], last, berth[40:]])[:: -1 if backward else 1]
    fixes = SimpleNamespace(
        places=places, planar=True, rows_by_track=[np.arange(len(places))], where=str, name=str
    )
    rejected = 1.0 * (np.hypot(*places.T) > 100)
    paths = SimpleNamespace(outlier_prob=rejected, leaps=0 * rejected, unsettled=[], unchanged={})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warn_of_doubts(fixes, paths)
    assert [f"{len(last)} fixes on end" in str(each.message) for each in caught] == [True] * warned
