"""The iterative ensemble Kalman smoother."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from support import KEY, covariance, kalman, linear_model, white

import jaxmfenkf as mf

RNG = np.random.default_rng(0)
STEP = 0.7 * np.eye(4) + 0.35 * np.roll(np.eye(4), 1, axis=0)
FIRST = RNG.normal(size=(7, 4))
VALUES = RNG.normal(size=(5, 2))


def ring(**options):
    model = linear_model(STEP, mf.Grid(4, boundary="periodic"))
    observations = mf.Observations(VALUES, indices=[0, 2], error=0.6)
    return mf.Problem(model, observations, interval=1.0, initial=FIRST, **options)


@pytest.mark.parametrize("options", [{"lag": 1}, {"lag": 3, "localization": 1e6}])
def test_with_a_linear_model_it_is_the_kalman_filter_and_smoother(options):
    result = mf.assimilate(mf.IEnKS(members=7, **options), ring(), KEY)
    analyses = kalman(FIRST.mean(axis=0), covariance(FIRST), STEP, np.eye(4)[::2], 0.36 * np.eye(2), VALUES)[1]
    np.testing.assert_allclose(result.mean, [mean for mean, _ in analyses], atol=1e-8)
    np.testing.assert_allclose(covariance(result.state.ensemble), analyses[-1][1], atol=1e-8)
    # With a perfect model, the smoothed state is the one that leads to the last analysis.
    onwards = np.linalg.matrix_power(STEP, options["lag"])
    np.testing.assert_allclose(onwards @ result.lagged[-1], analyses[-1][0], atol=1e-8)


def test_with_a_nonlinear_model_it_finds_the_most_likely_start():
    model = mf.models.StepModel(lambda x, duration: jnp.exp(x), 1)
    problem = mf.Problem(model, mf.Observations([[6.0]], error=0.05), interval=1.0, initial=white(8, 1))
    best = optimize.minimize_scalar(lambda x: x**2 + ((6 - np.exp(x)) / 0.05) ** 2, bounds=(0, 3)).x
    one_step, iterated = (mf.assimilate(mf.IEnKS(members=8, iterations=n, tolerance=0), problem, KEY) for n in (1, 12))
    assert float(iterated.lagged[0, 0]) == pytest.approx(best, abs=1e-3)
    assert abs(float(one_step.lagged[0, 0]) - best) > 0.1


def test_it_replays_each_cycles_own_inputs_and_resumes():
    model = mf.models.StepModel(lambda x, duration, rain: 0.9 * x + duration * rain, 4)
    observations = mf.Observations(VALUES, indices=[0, 2], error=0.6, times=[1, 1.5, 3, 4, 4.2])
    problem = mf.Problem(model, observations, initial=FIRST, inputs={"rain": [1.0, -2, 3, 0.5, 7]})
    smoother = mf.IEnKS(members=7, lag=2)
    early = mf.assimilate(smoother, problem, KEY, cycles=2)
    late = mf.assimilate(smoother, problem, KEY, state=early.state)
    expected = mf.assimilate(mf.EnKF(members=7, update="transform"), problem, KEY)
    np.testing.assert_allclose(np.concatenate([early.mean, late.mean]), expected.mean, atol=1e-8)


def test_its_gradient_matches_a_finite_difference():
    problem = mf.presets.lorenz63(cycles=4, spinup=0)

    @jax.jit
    def rmse(inflation):
        return mf.assimilate(mf.IEnKS(members=5, inflation=inflation, iterations=3, tolerance=0), problem, KEY).rmse

    assert float(jax.grad(rmse)(1.1)) == pytest.approx(float(rmse(1.10001) - rmse(1.09999)) / 2e-5, rel=1e-4)


def test_a_random_model_is_refused():
    with pytest.raises(mf.InputError, match="must not be random"):
        mf.assimilate(mf.IEnKS(members=7), ring(model_noise=0.1), KEY)
