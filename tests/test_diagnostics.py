import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from jaxmfenkf import diagnostics


def test_crps_matches_the_gaussian_closed_form():
    normal, y = scipy.stats.norm, 0.7
    quantiles = np.random.default_rng(0).permutation(normal.ppf((np.arange(2000) + 0.5) / 2000))
    exact = y * (2 * normal.cdf(y) - 1) + 2 * normal.pdf(y) - np.pi**-0.5
    assert diagnostics.crps(jnp.asarray(quantiles), jnp.asarray(y)) == pytest.approx(exact, abs=1e-4)


def test_rank_histograms_and_their_divergence():
    ensemble, truth = jnp.array([[0.0, 0, 0, 0], [1, 1, 1, 1]]), jnp.array([-1, 0.5, 2, 3])
    counts = diagnostics.rank_histogram(ensemble, truth)
    np.testing.assert_array_equal(counts, [1, 1, 2])
    np.testing.assert_array_equal(diagnostics.rank_histogram(ensemble, truth, truth > 0), [0, 1, 2])
    assert diagnostics.kl_from_uniform(counts) == pytest.approx(scipy.stats.entropy([1, 1, 1], [1, 1, 2]))
    assert diagnostics.spread(ensemble) == pytest.approx(0.5**0.5)
