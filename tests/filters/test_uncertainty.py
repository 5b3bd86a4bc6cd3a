"""What a filter reports of its own error comes from the covariance that its analysis uses."""

import numpy as np
import pytest
from support import KEY, covariance, linear_model, still

import jaxmfenkf as mf

RNG = np.random.default_rng(0)
FIRST = RNG.normal(size=(30, 2))


def two_variables(seen, values=None, **options):
    values = RNG.normal(size=(6, len(seen))) if values is None else values
    observations = mf.Observations(values, indices=seen, error=1.0)
    return mf.Problem(still(2), observations, **({"interval": 1.0, "initial": FIRST} | options))


def anchored(rank, **options):
    level = mf.Level(still(rank), project=np.eye(rank, 2), lift=np.eye(rank, 2), members=30)
    return mf.AnchoredEnKF(members=1, levels=[level], **options)


def test_one_full_member_and_a_perfect_level_report_what_the_enkf_does():
    problem = two_variables([0, 1], truth=np.zeros((7, 2)))
    filter = anchored(2)
    ours, enkf = (
        mf.assimilate(own, problem, KEY, keep=["ranks"])
        for own in (filter, mf.EnKF(members=30, update="deterministic"))
    )
    np.testing.assert_allclose(ours.history.crps, enkf.history.crps, atol=1e-10)
    state = filter.attach(ours.state, problem)
    np.testing.assert_allclose(covariance(filter.total_ensemble(state)), covariance(enkf.state.ensemble), atol=1e-10)
    np.testing.assert_allclose(filter.moments(state).variance, enkf.state.ensemble.var(axis=0, ddof=1), atol=1e-10)


def test_a_variable_outside_the_level_keeps_its_variance_if_nothing_sees_it():
    problem = two_variables([0])
    result = mf.assimilate(anchored(1), problem, KEY)
    np.testing.assert_allclose(result.uncertainty[:, 1], FIRST[:, 1].std(ddof=1))
    samples = anchored(1).total_ensemble(anchored(1).attach(result.state, problem))
    assert float(samples[:, 1].std(ddof=1)) == pytest.approx(FIRST[:, 1].std(ddof=1))


def test_the_size_of_the_unresolved_error_is_learned_from_the_innovations():
    """The level holds the first variable alone. The truth of the others is fresh noise, of half their usual size."""
    rng = np.random.default_rng(1)
    size = 41
    values = rng.normal(size=(150, size)) * np.hypot(0.5, 0.3)
    observations = mf.Observations(values, error=0.3)
    problem = mf.Problem(
        linear_model(np.zeros((size, size))), observations, interval=1.0, initial=rng.normal(size=(32, size))
    )
    level = mf.Level(still(1), project=np.eye(1, size), lift=np.eye(1, size), members=5)
    result = mf.assimilate(mf.AnchoredEnKF(members=1, levels=[level]), problem, KEY)
    assert float(result.uncertainty[50:, 1:].mean()) == pytest.approx(0.5, rel=0.1)


def test_an_enoi_reports_its_static_covariance():
    problem = two_variables([0], snapshots=FIRST)
    filter = mf.EnOI(hybrid=0.25)
    samples = filter.total_ensemble(filter.init(problem, KEY))
    np.testing.assert_allclose(covariance(samples), 0.25 * covariance(FIRST))


def test_successive_forecasts_take_successive_inputs():
    model = mf.models.StepModel(lambda x, duration, rain: x + duration * rain, 1)
    problem = mf.Problem(model, interval=1.0, initial=[[-1.0], [1.0]], inputs={"rain": [1.0, 10.0, 100.0]})
    filter = mf.EnKF(members=2)
    state = filter.init(problem, KEY)
    means = []
    for duration in (1.0, 0.5, 0.5, 1.0):
        state = filter.forecast(state, duration)
        means.append(float(state.ensemble.mean()))
    assert means == pytest.approx([1, 6, 11, 111])
    with pytest.raises(mf.InputError, match="ends at cycle 3"):
        filter.forecast(state)
