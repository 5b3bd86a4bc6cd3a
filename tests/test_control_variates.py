import numpy as np
import pytest
from support import covariance

from jaxmfenkf import control_variates as cv
from jaxmfenkf import diagnostics

RNG = np.random.default_rng(0)
MIXING = RNG.normal(size=(5, 5))
JOINT = MIXING.T @ MIXING
CROSS, CONTROL = JOINT[:3, 3:], JOINT[3:, 3:]


def sample(count):
    joint = RNG.normal(size=(count, 5)) @ MIXING
    return joint[:, :3], joint[:, 3:]


def test_the_optimal_gain_reaches_the_smallest_covariance():
    gain = cv.optimal_gain(CROSS, CONTROL)
    np.testing.assert_allclose(cv.optimal_gain(CROSS, CONTROL, CONTROL), gain / 2)
    principal, control = sample(200_000)
    best, other = (covariance(cv.total_variate(principal, control, np.zeros(2), s)) for s in (gain, gain + 0.2))
    np.testing.assert_allclose(best, JOINT[:3, :3] - CROSS @ np.linalg.solve(CONTROL, CROSS.T), atol=0.05)
    assert np.linalg.det(best) < np.linalg.det(other)
    np.testing.assert_allclose(cv.ensemble_gain(principal, control, sample(200_000)[1]), gain / 2, atol=0.02)


def test_an_undersampled_gain_stays_finite():
    assert np.abs(cv.ensemble_gain(*sample(2))).max() < 100


def test_the_telescopic_moments_are_those_of_the_nested_total_variate():
    (x, c1), u1, c2, u2 = sample(4), sample(6)[1], RNG.normal(size=(6, 1)), RNG.normal(size=(9, 1))
    s1, s2 = RNG.normal(size=(3, 2)), RNG.normal(size=(2, 1))
    mean, rows = cv.telescopic_moments(x, [c1, c2], [u1, u2], [s1, s2])
    inner_mean, inner_rows = (np.asarray(part) for part in cv.total_moments(u1, c2, u2, s2))
    np.testing.assert_allclose(mean, x.mean(0) - s1 @ (c1.mean(0) - inner_mean))
    np.testing.assert_allclose(inner_mean, u1.mean(0) - s2 @ (c2.mean(0) - u2.mean(0)))
    np.testing.assert_allclose(rows.T @ rows, covariance(x - c1 @ s1.T) + s1 @ inner_rows.T @ inner_rows @ s1.T)


def test_the_effective_ensemble_size_predicts_the_sampling_error():
    x, u = RNG.normal(size=(20_000, 4)), RNG.normal(size=(20_000, 40))
    measured = np.var(x.mean(1) / 2 + u.mean(1) / 2)
    effective = diagnostics.effective_members(4, 40, 1.0, 0.5, 0.25)
    assert 1 / effective == pytest.approx(measured, rel=0.04)
    assert diagnostics.multifidelity_cost(4, 40, diagnostics.break_even_cost(4, 40, effective)) == pytest.approx(
        effective
    )
