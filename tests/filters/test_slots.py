"""Values at their own time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, covariance, subspace_level

import jaxmfenkf as mf

START = np.random.default_rng(0).normal(size=(6, 2))


def rotation(duration):
    angle = 2 * jnp.pi * duration / 0.9
    return jnp.array([[jnp.cos(angle), -jnp.sin(angle)], [jnp.sin(angle), jnp.cos(angle)]])


TIDE = mf.models.StepModel(lambda state, duration: rotation(duration) @ state, 2)


@pytest.mark.parametrize("by_hand", [False, True])
def test_it_is_the_kalman_filter_that_stops_at_each_time(by_hand):
    values, ages = np.array([[1.0, 0.3, -0.5], [0.2, np.nan, 0.9]]), np.array([[0.75, 0.52, 0], [0.5, np.nan, 0.2]])
    observations = mf.Observations(values, indices=[0, 1, 0], error=0.5, age=ages)
    problem = mf.Problem(TIDE, observations, interval=1, initial=START, slots=4)
    filter = mf.EnKF(members=6, update="transform")
    state = filter.init(problem, KEY) if by_hand else mf.assimilate(filter, problem, KEY).state
    for cycle in (1, 2) if by_hand else ():
        state = filter.step(state, problem.observations.record(cycle), KEY)[0]
    mean, spread = START.mean(0), covariance(START)
    for wait, index, value in [
        (0.25, 0, 1),
        (0.25, 1, 0.3),
        (0.5, 0, -0.5),
        (0.5, 0, 0.2),
        (0.25, 0, 0.9),
        (0.25, 0, None),
    ]:
        step = np.asarray(rotation(wait))
        mean, spread = step @ mean, step @ spread @ step.T
        if value is not None:
            gain = spread[index] / (spread[index, index] + 0.25)
            mean, spread = mean + gain * (value - mean[index]), spread - np.outer(gain, spread[index])
    np.testing.assert_allclose([state.ensemble.mean(0), *covariance(state.ensemble)], [mean, *spread], atol=1e-9)


def test_a_tide_gauge_read_from_a_table_needs_its_slots(tmp_path):
    times = np.arange(1, 81) / 4
    heights = np.cos(2 * np.pi * times / 0.9) + 0.1 * np.random.default_rng(1).normal(size=80)
    (tmp_path / "g.csv").write_text(
        "time,index,value\n" + "".join(f"{t},0,{h}\n" for t, h in zip(times, heights, strict=True))
    )
    truth, errors = np.array([rotation(cycle)[:, 0] for cycle in range(21)]), []
    for slots in (1, 4):
        observations = mf.read_observations([{"path": tmp_path / "g.csv"}], 2, interval=1, error=0.1, slots=slots)
        problem = mf.Problem(TIDE, observations, interval=1, initial=START, truth=truth, slots=slots)
        errors.append(float(mf.assimilate(mf.EnKF(members=6, update="transform"), problem, KEY).rmse))
    print(errors)
    assert errors[1] < 0.05 < 0.4 < errors[0]


def test_slots_take_levels_and_gradients():
    observations = mf.Observations([[1.0, 0.3]] * 3, indices=[0, 1], age=[0.5, 0])
    problem = mf.Problem(TIDE, observations, interval=1, initial=START, slots=2)

    def loss(factor):
        filter = mf.MFEnKF(members=3, inflation=factor, levels=[subspace_level(2, 1, 4)[0]])
        return mf.assimilate(filter, problem, KEY).misfit

    assert jax.grad(loss)(1.1) == pytest.approx(float(loss(1.1 + 1e-6) - loss(1.1 - 1e-6)) / 2e-6, rel=1e-5)
