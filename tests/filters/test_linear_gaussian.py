"""Against the exact Kalman filter and smoother, and the paper's theorems."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from support import KEY, covariance, kalman, linear_model, subspace_level

import jaxmfenkf as mf
from jaxmfenkf.analysis.variate import Variate

RNG = np.random.default_rng(0)
MATRIX = 0.97 * np.linalg.qr(RNG.normal(size=(4, 4)))[0] + 0.1 * RNG.normal(size=(4, 4))
H, R = np.eye(4)[[0, 2]], np.array([[0.5, 0.2], [0.2, 0.8]])
VALUES = RNG.normal(size=(6, 2))


def problem_with(initial, **options):
    observations = mf.Observations(VALUES, indices=[0, 2], covariance=R)
    return mf.Problem(linear_model(MATRIX), observations, interval=0.25, initial=initial, **options)


def test_the_enkf_converges_to_the_kalman_filter():
    pool = np.random.default_rng(1).normal(size=(20_000, 4))
    problem = problem_with(pool, model_noise=0.6)
    means, covariances = zip(*kalman(np.zeros(4), np.eye(4), MATRIX, H, R, VALUES, 0.09 * np.eye(4))[1], strict=True)
    small, large = (mf.assimilate(mf.EnKF(members=members), problem, KEY) for members in (100, 20_000))
    assert np.abs(large.mean - np.array(means)).max() < min(0.03, np.abs(small.mean - np.array(means)).max() / 4)
    np.testing.assert_allclose(covariance(large.state.ensemble), covariances[-1], atol=0.02)


@pytest.mark.parametrize("kind", ["enkf", "mfenkf"])
def test_the_transform_is_the_kalman_filter_and_its_smoother_is_rauch_tung_striebel(kind):
    pool = np.random.default_rng(1).normal(size=(7, 4))
    levels = [subspace_level(4, 4, members=7, dynamics=MATRIX)[0]] if kind == "mfenkf" else []
    filter = mf.MFEnKF(members=7, update="transform", rotate=True, lag=3, levels=levels)
    result = mf.assimilate(filter, problem_with(pool), KEY)
    # With a perfect level, the total variate is the average of two ensembles and has half their covariance.
    prior = covariance(pool) / (1 + len(levels))
    forecasts, analyses = kalman(pool.mean(0), prior, MATRIX, H, R, VALUES)
    np.testing.assert_allclose(result.mean, [mean for mean, _ in analyses], atol=1e-10)
    np.testing.assert_allclose(result.uncertainty**2, [np.diag(cov) for _, cov in analyses], atol=1e-10)
    np.testing.assert_allclose(covariance(result.state.ensemble) / (1 + len(levels)), analyses[-1][1], atol=1e-10)
    for cycle in range(6):
        last = min(cycle + 3, 5)
        smoothed = analyses[last][0]
        for k in range(last - 1, cycle - 1, -1):
            gain = analyses[k][1] @ MATRIX.T @ np.linalg.inv(forecasts[k + 1][1])
            smoothed = analyses[k][0] + gain @ (smoothed - forecasts[k + 1][0])
        np.testing.assert_allclose(result.smoothed[cycle], smoothed, atol=1e-9)


@pytest.mark.parametrize("levels", [1, 2, 3])
def test_the_noise_covariance_of_each_approach(levels):
    variate = Variate([SimpleNamespace(beside=False)] * levels, 0.5, signed=False)

    def total_variance(sizes):
        """Of η_Z = η_X − Σ 2^−ℓ (η_Û − η_U), where a control shares its draw with the ensemble above."""
        draws = np.eye(levels + 1)
        total = sizes[0] * draws[0]
        for depth in range(1, levels + 1):
            total -= 2.0**-depth * (
                float(sizes[2 * depth - 1]) * draws[depth - 1] - float(sizes[2 * depth]) * draws[depth]
            )
        return total @ total

    sizes, scale = variate.perturbation_sizes("total", 1.0)
    assert scale == 1 == pytest.approx(total_variance(sizes))
    np.testing.assert_allclose(np.square(sizes[2:]), 9 / (1 + 8 * 4.0**-levels))
    assert variate.perturbation_sizes("control", 1.0)[1] == pytest.approx((1 + 2.0 ** (1 - 2 * levels)) / 3)
    sizes, scale = variate.perturbation_sizes("control", 1.7)
    assert scale == pytest.approx(total_variance(sizes))


class TestTheorems:
    """Many independent analyses of a Gaussian prior about a truth of 1, with an orthogonal projection."""

    @pytest.fixture(scope="class")
    @classmethod
    def trials(cls):
        rng = np.random.default_rng(2)
        scales = np.array([2.0, 1.5, 1.0, 0.3])
        problem = problem_with(1 + scales * rng.normal(size=(4000, 4)))
        level = mf.Level(linear_model(np.eye(3)), project=np.eye(3, 4), lift=np.eye(3, 4), members=120)
        multi, single = mf.MFEnKF(members=30, levels=[level]), mf.EnKF(members=30)

        def trial(key, values):
            outcome = {}
            for name, filter in (("multi", multi), ("single", single)):
                state, info = filter.analyse(filter.init(problem, key), mf.Observation(values, indices=[0, 2]), key)
                outcome[name] = (info.mean, state.ensemble, filter.total_ensemble(state))
            return outcome

        keys, run = jax.random.split(KEY, 1000), jax.jit(jax.vmap(trial))
        return jax.device_get([run(keys, 1 + rng.normal(size=(1000, 2))), run(keys, np.ones((1000, 2)))])

    def test_the_analysis_is_unbiased(self, trials):
        means = trials[0]["multi"][0]
        assert (np.abs(means.mean(0) - 1) < 4 * means.std(0) / np.sqrt(1000) + 0.03).all()

    def test_the_covariances_are_ordered(self, trials):
        (_, principal, total), (_, plain, _) = trials[0]["multi"], trials[0]["single"]
        z, x, x_with_kz = (np.mean([covariance(one) for one in many], axis=0) for many in (total, plain, principal))
        for smaller, larger in ((z, x), (x, x_with_kz)):
            gaps = np.linalg.eigvalsh(larger - smaller)
            assert gaps.min() > -0.01 and gaps.max() > 0.05

    def test_the_mean_has_less_sampling_variance(self, trials):
        multi, single = (np.var(trials[1][name][0], axis=0).sum() for name in ("multi", "single"))
        assert multi < 0.6 * single
