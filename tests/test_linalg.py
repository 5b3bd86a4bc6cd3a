"""Batches of small factorizations against NumPy's, one matrix at a time."""

import jax
import numpy as np
import pytest
import scipy.linalg

from jaxmfenkf.core.linalg import modulus, whitener


@pytest.mark.parametrize("batch", [(2,), (9,), (3, 4)])
def test_a_batch_equals_its_matrices_and_one_that_has_blown_up_spoils_no_other(batch):
    roots = np.random.default_rng(0).normal(size=(np.prod(batch), 5, 5)) * np.logspace(0, 3, 5)[None, :, None]
    matrices = roots @ roots.swapaxes(1, 2) + np.eye(5)[None]
    matrices[1] = np.nan

    def both(matrix):
        factor = whitener(matrix)
        return factor, modulus(factor, jax.numpy.trace(matrix) ** -0.5)

    for _ in batch:
        both = jax.vmap(both)
    factors, moduli = (np.reshape(x, matrices.shape) for x in both(matrices.reshape(*batch, 5, 5)))
    assert np.isnan(factors[1]).any()
    for index in (0, *range(2, len(matrices))):
        np.testing.assert_allclose(factors[index], np.linalg.inv(np.linalg.cholesky(matrices[index])), atol=1e-10)
        np.testing.assert_allclose(moduli[index], scipy.linalg.sqrtm(np.linalg.inv(matrices[index])), atol=1e-9)
