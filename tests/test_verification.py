"""The skill of forecasts against their lead."""

import numpy as np
import pytest
from support import KEY, covariance, kalman, linear_model

import jaxmfenkf as mf

RNG = np.random.default_rng(0)
STEP = 0.7 * np.eye(4) + 0.35 * np.roll(np.eye(4), 1, axis=0)
FIRST = RNG.normal(size=(7, 4))
TRUTH = RNG.normal(size=(9, 4))
VALUES = RNG.normal(size=(8, 2))
FILTER = mf.EnKF(members=7, update="transform")


def problem(truth=TRUTH):
    observations = mf.Observations(VALUES, indices=[0, 2], error=0.5)
    return mf.Problem(linear_model(STEP), observations, interval=0.25, initial=FIRST, truth=truth, spinup=2)


def test_the_scores_are_those_of_the_kalman_filters_forecasts():
    skill = mf.verify(FILTER, problem(), KEY, leads=3, every=2)
    analyses = kalman(FIRST.mean(axis=0), covariance(FIRST), STEP, np.eye(4)[::2], 0.25 * np.eye(2), VALUES)[1]
    for lead in range(4):
        onwards = np.linalg.matrix_power(STEP, lead)
        starts = [cycle for cycle in (3, 5, 7) if cycle + lead <= 8]
        means = np.array([onwards @ analyses[cycle - 1][0] for cycle in starts])
        variances = [np.diag(onwards @ analyses[cycle - 1][1] @ onwards.T) for cycle in starts]
        ends = np.array(starts) + lead
        found = skill.sel(lead=lead)
        assert int(found["forecasts"]) == len(starts)
        assert float(found["lead_time"]) == pytest.approx(0.25 * lead)
        assert float(found["rmse"]) == pytest.approx(np.sqrt(np.mean((means - TRUTH[ends]) ** 2)))
        assert float(found["spread"]) == pytest.approx(np.sqrt(np.mean(variances)))
        assert float(found["misfit"]) == pytest.approx(np.mean((means[:, ::2] - VALUES[ends - 1]) ** 2) / 0.25)
    assert len(mf.plots.plot_skill(skill).axes) > 1


def test_with_no_truth_it_scores_against_later_observations():
    skill = mf.verify(FILTER, problem(truth=None), KEY, leads=2)
    assert sorted(skill) == ["misfit", "spread"]
    np.testing.assert_allclose(skill["misfit"], mf.verify(FILTER, problem(), KEY, leads=2)["misfit"])
    assert mf.plots.plot_skill(skill).axes


def test_a_lead_past_the_end_is_refused():
    with pytest.raises(mf.InputError, match="only 5 cycles"):
        mf.verify(FILTER, problem(), KEY, leads=6)
