"""Products and sums on both sides of each size at which they change their form."""

import chex
import numpy as np
from numpy.testing import assert_allclose

from asor_jax.backend import matmul, quadratic_forms, sum_rows
from asor_jax.backend.limits import ENTRYWISE_SIDE, LIBRARY_SUM, SHORT_SUM

RNG = np.random.default_rng(0)


class TestProducts(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_matmul(self):
        for rows, inner in (3, SHORT_SUM), (3, SHORT_SUM + 1), (LIBRARY_SUM, 2):
            for columns in (), (2,):
                a, b = RNG.standard_normal((rows, inner)), RNG.standard_normal((inner, *columns))
                assert_allclose(self.variant(matmul)(a, b), a @ b, atol=1e-13)

    @chex.variants(with_jit=True, without_jit=True)
    def test_sum_rows(self):
        for rows in 3, ENTRYWISE_SIDE + 1, LIBRARY_SUM:
            a = RNG.standard_normal((rows, 2))
            assert_allclose(self.variant(sum_rows)(a), a.sum(0), atol=1e-11)

    def test_quadratic_forms(self):
        for n in ENTRYWISE_SIDE, ENTRYWISE_SIDE + 1:
            root, x = RNG.standard_normal((2, n, n))
            assert_allclose(quadratic_forms(root @ root.T, x), ((root.T @ x) ** 2).sum(0))
