import jax
import numpy as np
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from support import KEY

from jaxmfenkf.core.draws import fold_in, normals_at, random_bits, split, standard_normal


@given(st.integers(0, 2**62))
def test_the_bits_are_those_of_jax(seed):
    key = jax.random.key(seed)
    np.testing.assert_array_equal(random_bits(key, 37), jax.random.bits(key, (37,), np.uint32))


def test_draws_are_gaussian_and_the_same_in_both_precisions():
    single, double = (standard_normal(KEY, (100, 200), dtype) for dtype in (np.float32, np.float64))
    assert scipy.stats.kstest(np.ravel(double), "norm").pvalue > 0.01
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, double, atol=1e-4)


@given(st.integers(0, 2**62), st.integers(0, 2**32 - 1), st.sampled_from([jax.random.key, jax.random.PRNGKey]))
def test_the_keys_are_those_of_jax(seed, number, make):
    key = make(seed)
    assert np.all(fold_in(key, np.uint32(number)) == jax.random.fold_in(key, number))
    assert np.all(split(key, 3) == jax.random.split(key, 3))


def test_draws_can_be_picked_from_the_stream():
    places = np.array([[7, 0], [3, 3]])
    np.testing.assert_allclose(normals_at(KEY, places, float), standard_normal(KEY, (8,), float)[places], rtol=1e-14)
