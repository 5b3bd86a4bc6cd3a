"""What an anchored filter can do about a coarse level's faults: a second full run, a pace, and a displaced mean."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, covariance, still

import jaxmfenkf as mf
from jaxmfenkf.experiments.padding import can_pad, padded
from jaxmfenkf.levels.displacement import Displacement

# Three large scales evolve by themselves, and drive two small ones.
DYNAMICS = np.random.default_rng(0).normal(size=(5, 5))
DYNAMICS[:3, 3:] = 0
LARGE = np.eye(3, 5)


def linear(matrix):
    return mf.models.StepModel(lambda x, _: matrix @ x, len(matrix))


LEVEL = mf.Level(linear(DYNAMICS[:3, :3]), project=LARGE, lift=LARGE, members=6)


def started(filter, model, start, members, **options):
    state = filter.init(mf.Problem(model, interval=1.0, initial=np.stack([start, -start]), **options), KEY)
    return state.with_parts([start[None], filter.levels[0].project(start[None]), members])


@pytest.mark.parametrize("share", [0.4, 1.0])
def test_a_rerun_gives_the_small_scales_of_the_exact_kalman_filter(share):
    rng = np.random.default_rng(1)
    start, spread, values = rng.normal(size=5), rng.normal(size=(6, 3)), rng.normal(size=2)
    members = start[:3] + spread - spread.mean(axis=0)
    filter = mf.AnchoredEnKF(members=1, levels=[LEVEL], unresolved=False, rerun=share)
    observation = mf.Observation(values, indices=np.array([0, 2]), error=0.5)
    state, info = filter.step(started(filter, linear(DYNAMICS), start, members), observation, KEY)

    forecast = DYNAMICS @ start
    prior = DYNAMICS @ covariance(members @ LARGE) @ DYNAMICS.T
    gain = prior[:, [0, 2]] @ np.linalg.inv(prior[np.ix_([0, 2], [0, 2])] + 0.25 * np.eye(2))
    increment = gain @ (values - forecast[[0, 2]])
    assert np.abs(increment[3:]).min() > 0.01
    np.testing.assert_allclose(info.mean, forecast + increment * [1, 1, 1, share, share], atol=1e-9)
    np.testing.assert_allclose(state.ensemble[0], info.mean, atol=1e-12)
    assert state.start is None


def test_a_model_outside_jax_is_run_again_too():
    rng = np.random.default_rng(1)
    observations = mf.Observations(rng.normal(size=(2, 2)), indices=[0, 2], error=0.5)
    options = {"interval": 1.0, "initial": rng.normal(size=(8, 5))}
    filter = mf.AnchoredEnKF(members=1, levels=[LEVEL], rerun=1.0)
    models = linear(DYNAMICS), mf.models.NumPyModel(lambda x, _: DYNAMICS @ x, 5)
    inside, outside = (mf.assimilate(filter, mf.Problem(x, observations, **options), KEY).mean for x in models)
    np.testing.assert_allclose(outside, inside, atol=1e-9)


def ring(size):
    """Burgers' equation, pushed by the time and by an input."""

    def tendency(u, *, time, push):
        ahead, behind = jnp.roll(u, -1), jnp.roll(u, 1)
        ripple = jnp.sin(2 * np.pi * np.arange(size) / size + time) * push
        return -size / 48 * u * (ahead - behind) + 0.2 * (ahead - 2 * u + behind) + ripple

    return mf.models.ODE(tendency, mf.Grid(size, boundary="periodic"), integrator=mf.integrators.RK4(steps=4))


def ring_problem(error=0.3, **options):
    rng = np.random.default_rng(2)
    times = np.array([0, 0.5, 1.3, 1.6, 2.2])
    observations = mf.Observations(rng.normal(size=(5, 6)), indices=np.arange(6) * 4, error=error, times=times)
    states = rng.normal(size=(8, 24))
    return mf.Problem(ring(24), observations, snapshots=states, inputs={"push": rng.normal(size=5)}, **options)


def on_ring(displacement=None, pace=None, **options):
    level = mf.grid_level(ring(24), coarse=ring(8), members=6, displacement=displacement).replace(pace=pace)
    return mf.AnchoredEnKF(members=1, levels=[level], localization=4.0, **options)


@pytest.mark.parametrize("options", [{}, {"step_factor": 2.0, "analyse_on": "full"}], ids=str)
def test_with_nothing_to_correct_the_second_run_is_the_first(options):
    """So it has the first one's time, inputs, duration and steps."""
    problem = ring_problem(error=1e9)
    once, twice = (mf.assimilate(on_ring(rerun=share, **options), problem, KEY).mean for share in (None, 1.0))
    np.testing.assert_allclose(twice, once, atol=1e-9)


def test_a_cycle_with_no_values_is_a_pure_forecast():
    filter = on_ring(displacement=1.0, rerun=1.0)
    state = filter.init(ring_problem(), KEY)
    empty = mf.Observation(np.full(2, np.nan), indices=np.arange(2), error=1.0, duration=0.5)
    expected = filter.moments(filter.forecast(state, 0.5)).mean
    np.testing.assert_allclose(filter.step(state, empty, KEY)[1].mean, expected, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"update": "transform", "neighbours": 4},
        {"update": "perturbed", "rotate": True, "hybrid": 0.01},
        {"lag": 1, "adaptive": "local"},
        {"displace": "mean", "conserve": True, "outlier_threshold": 4.0},
    ],
    ids=str,
)
def test_a_rerun_goes_with_other_options_and_in_chunks(options):
    problem = ring_problem()
    filter = on_ring(displacement=1.0, pace=1.1, rerun=0.7, **options)
    whole = mf.assimilate(filter, problem, KEY)
    *_, last = mf.assimilate_in_chunks(filter, problem, KEY, chunk=2)
    np.testing.assert_allclose(last.state.ensemble, whole.state.ensemble, atol=1e-9)
    assert 1e-3 < np.std(whole.mean - mf.assimilate(filter.replace(rerun=None), problem, KEY).mean) < 1


@pytest.mark.slow
def test_the_share_and_the_pace_have_derivatives():
    def misfit(numbers):
        return mf.assimilate(on_ring(1.0, pace=numbers[0], rerun=numbers[1]), ring_problem(), KEY, keep=()).misfit

    point = np.array([1.1, 0.6])
    expected = [(misfit(point + step) - misfit(point - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(jax.grad(misfit)(point), expected, rtol=1e-4)


@pytest.mark.slow
def test_a_sweep_that_pads_the_level_reruns_as_the_filter_alone_does():
    problem = ring_problem()
    filter = on_ring(rerun=1.0)
    assert can_pad(filter, problem)
    alone, inside = (mf.assimilate(own, problem, KEY).mean for own in (filter, padded(filter, (1, 7))))
    np.testing.assert_allclose(inside, alone, atol=1e-9)


def test_a_rerun_is_refused_where_it_cannot_work():
    problem = ring_problem()
    whole = mf.Level(ring(24), project=np.eye(24), lift=np.eye(24), members=4)
    with pytest.raises(mf.InputError, match="must not be random"):
        on_ring(rerun=1.0).check(problem.replace(model_noise=0.1))
    with pytest.raises(mf.InputError, match="one full-order member and one level"):
        on_ring(rerun=1.0).replace(members=2).check(problem)
    with pytest.raises(mf.InputError, match="a smaller level"):
        on_ring(rerun=1.0).replace(levels=[whole]).check(problem)
    with pytest.raises(mf.InputError, match="need a Kalman update"):
        on_ring(rerun=1.0, update="serial")
    with pytest.raises(mf.InputError, match="rerun"):
        on_ring(rerun=1.5)


def test_a_pace_lengthens_the_levels_forecast_and_leaves_the_mean_alone():
    def decay(size):
        return mf.models.StepModel(lambda x, duration: x * jnp.exp(-duration), size)

    level = mf.Level(decay(3), project=LARGE, lift=LARGE, members=2, pace=1.25)
    filter = mf.AnchoredEnKF(members=1, levels=[level], unresolved=False)
    start = np.arange(5.0)
    state = filter.forecast(started(filter, decay(5), start, start[:3] + np.array([[1.0], [-1.0]])), 2.0)
    mean, variance = filter.moments(state)
    np.testing.assert_allclose(mean, start * np.exp(-2), atol=1e-12)
    np.testing.assert_allclose(variance[:3], 2 * np.exp(-5), rtol=1e-12)
    assert state.time == 2
    with pytest.raises(mf.InputError, match="need a run of the full model"):
        mf.LevelEnKF(levels=[level])


@pytest.mark.parametrize("where", ["level", "full"])
def test_a_displaced_mean_gets_the_plain_increment_and_its_shift(where):
    rng = np.random.default_rng(3)
    fine = mf.Grid(24, boundary="periodic")
    plain = mf.grid_level(still(fine), coarse=still(mf.Grid(8, boundary="periodic")), members=6)
    displaced = plain.replace(displacement=1.2)
    start, spread = rng.normal(size=24), 0.3 * rng.normal(size=(6, 8))
    members = plain.project(start[None]) + (spread - spread.mean(axis=0))
    observation = mf.Observation(rng.normal(size=4), indices=np.arange(4) * 5, error=0.5)

    def increment(level):
        filter = mf.AnchoredEnKF(members=1, levels=[level], localization=4.0, displace="mean", analyse_on=where)
        return filter.analyse(started(filter, still(fine), start, members), observation, KEY)[1].mean - start

    displacement = Displacement.about(jnp.asarray(start), members, [displaced], 1, fine)
    expected = increment(plain)
    expected += displacement(expected[None])[0]
    np.testing.assert_allclose(increment(displaced), expected + displacement.fading(expected), atol=1e-9)
    assert np.std(expected - increment(plain)) > 1e-3


def test_a_configuration_sets_all_three():
    level = {"kind": "grid", "members": 4, "displacement": 1.0, "pace": 1.1}
    problem = {"model": "sqg", "parameters": {"size": 16}, "cycles": 2, "spinup": 1}
    options = {"kind": "anchored", "displace": "mean", "rerun": 0.5, "levels": [level]}
    filter, _ = mf.build({"problem": problem, "filter": options})
    assert (filter.displace, filter.rerun, filter.levels[0].pace) == ("mean", 0.5, pytest.approx(1.1))
