import numpy as np
import pytest
from support import KEY, linear_model

import jaxmfenkf as mf
from jaxmfenkf.models import ODE, QG


def test_points_interpolate_to_walls_and_round_rings():
    grid = QG(3, 3).grid
    field = np.arange(9.0).reshape(1, 3, 3)
    observation = mf.Observation(np.zeros(3), points=[[0.75, 0.375], [1.0, 0.875], [2.0, 0.5]])
    np.testing.assert_allclose(observation.predict(field, grid), [[2, 2.5, 0]])
    ring = mf.Observation([0.0], points=[3.25], transform=lambda x: x**2)
    np.testing.assert_allclose(ring.predict(np.array([[8.0, 0, 0, 4]]), mf.Grid(4, boundary="periodic")), [[25]])
    mesh = mf.Mesh([[0, 0], [5, 0], [0, 5]])
    np.testing.assert_allclose(mf.Observation([0.0], points=[[4, 1]]).predict(np.array([[1.0, 2, 3]]), mesh), [[2]])


def test_irregular_times_and_a_moving_network_equal_stepping_by_hand():
    rng = np.random.default_rng(0)
    values, points, times = rng.normal(size=(4, 2)), rng.uniform(0, 5, (4, 2, 1)), np.array([0.1, 0.15, 0.6, 1.0])
    values[2, 1] = points[2, 1] = np.nan
    model = ODE(lambda x: -x, 6, integrator=mf.integrators.RK4(step=0.1))
    problem = mf.Problem(model, mf.Observations(values, points=points, times=times), initial=rng.normal(size=(5, 6)))
    filter = mf.EnKF(members=5, update="deterministic", localization=2.0)
    state = filter.init(problem, KEY)
    for cycle, duration in enumerate(np.diff(times, prepend=0)):
        observation = mf.Observation(values[cycle], points=points[cycle])
        state, info = filter.analyse(filter.forecast(state, duration), observation, KEY)
    result = mf.assimilate(filter, problem, KEY)
    np.testing.assert_allclose(result.mean[-1], info.mean, atol=1e-12)
    assert result.rmse is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"error": [1, -1]}, "error, a standard deviation, must be above 0, not -1"),
        ({"covariance": [[1, 2], [2, 1]]}, "covariance must be symmetric and positive definite"),
        ({"indices": [0, 2]}, "cycle 1, observation 1: 2 is not in 0 to 1"),
        ({"points": [0.5, 7]}, r"observation 1: x = 7 lies outside the domain \[0, 1\]"),
        ({"operator": lambda x: x[:1]}, r"operator returned shape \(1,\)"),
        ({"times": [1, 3, 2]}, "increasing"),
        ({"error": np.ones(3)}, r"error has shape \(3,\)"),
    ],
)
def test_bad_observations_are_named(options, message):
    with pytest.raises(mf.InputError, match=message):
        mf.Problem(linear_model(np.eye(2)), mf.Observations(np.ones((3, 2)), **options), interval=1, initial=np.eye(2))


def test_a_nan_in_the_initial_ensemble_is_named():
    with pytest.raises(mf.InputError, match="initial: state 1"):
        mf.Problem(linear_model(np.eye(2)), interval=1, initial=[[0, 1], [np.nan, 1]])
