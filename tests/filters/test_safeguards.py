"""Inflation that recovers a lost state, a radius that starts short, and analyses that conserve each layer's mean."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY

import jaxmfenkf as mf
from jaxmfenkf.analysis.conservation import has_fixed_means
from jaxmfenkf.core.numerics import replace

RNG = np.random.default_rng(0)
LAYERS = mf.Grid((2, 16), boundary=("none", "periodic"))
MEANS = np.array([[3.0], [-1.0]])


def with_fixed_means(count):
    states = RNG.normal(size=(count, *LAYERS.shape))
    return states - states.mean(axis=-1, keepdims=True) + MEANS


def drifting(grid, cells):
    return mf.models.StepModel(lambda x, _: jnp.roll(x, cells, axis=-1), grid)


@pytest.fixture(scope="module")
def layered():
    """Only the upper layer is observed."""
    model = drifting(LAYERS, 2)
    truth = mf.trajectory(model, with_fixed_means(1)[0], 1.0, 6)
    observations = mf.observe(model, truth, seed=0, indices=np.arange(0, 16, 3), error=0.5)
    return mf.Problem(model, observations, interval=1.0, snapshots=with_fixed_means(20), truth=truth)


def coarse(problem, **options):
    half = drifting(mf.Grid((2, 8), boundary=LAYERS.boundary), 1)
    return [mf.grid_level(problem.model, members=8, coarse=half).replace(**options)]


@pytest.mark.parametrize(
    "make",
    [
        lambda _, **shared: mf.EnKF(members=6, rotate=True, **shared),
        lambda _, **shared: mf.EnKF(members=6, update="transform", inflation_cap=0.5, **shared),
        lambda x, **shared: mf.AnchoredEnKF(members=1, levels=coarse(x, displacement=1.0), **shared),
        pytest.param(lambda x, **shared: mf.MFEnKF(members=3, levels=coarse(x), **shared), marks=pytest.mark.slow),
        pytest.param(lambda _, **shared: mf.EnKF(members=6, update="serial", **shared), marks=pytest.mark.slow),
    ],
)
def test_every_member_and_the_estimate_keep_the_mean_of_each_layer(layered, make):
    result = mf.assimilate(make(layered, localization=2.0, inflation=1.2, conserve=True), layered, KEY)
    for states in (result.mean, result.state.ensemble, *result.state.ancillaries):
        np.testing.assert_allclose(np.asarray(states).mean(axis=-1, keepdims=True) - MEANS, 0, atol=1e-5)


def test_conserving_takes_only_a_constant_from_each_layer_of_an_analysis(layered):
    def analysed(conserve):
        filter = mf.EnKF(members=6, localization=2.0, conserve=conserve)
        return filter.analyse(filter.init(layered, KEY), layered.observations.record(1), KEY)[0].ensemble

    free = np.asarray(analysed(False))
    gained = free.mean(axis=-1, keepdims=True) - MEANS
    assert np.abs(gained).max() > 0.01
    np.testing.assert_allclose(analysed(True), free - gained, atol=1e-5)


def test_means_count_as_fixed_only_if_every_layers_is():
    states = with_fixed_means(10)
    assert has_fixed_means(LAYERS, states)
    assert has_fixed_means(LAYERS, 1e-9 * states)
    states[3, 1] += 0.01
    assert not has_fixed_means(LAYERS, states)


def test_conserving_is_refused_where_it_cannot_hold():
    model = mf.models.StepModel(lambda x, _: x, mf.Grid(4, boundary="none"))
    with pytest.raises(mf.InputError, match="regular Grid"):
        mf.EnKF(members=4, conserve=True).check(mf.Problem(model, initial=np.eye(4), interval=1.0))
    with pytest.raises(mf.InputError, match="Leave `conserve` out"):
        mf.IEnKS(members=4, conserve=True)


def test_recovery_finds_a_lost_state_and_then_gives_up_its_inflation():
    problem = mf.presets.lorenz96(cycles=150, spinup=50)
    # All members start close together, and far from the truth.
    lost = problem.replace(initial=problem.truth[-1] + 0.01 * np.random.default_rng(0).normal(size=(16, 40)))
    filter = mf.EnKF(members=16, update="deterministic", localization=6.0, inflation=1.01)
    recovered = mf.assimilate(filter.replace(adaptive="recovery"), lost, KEY)
    assert recovered.rmse < 0.25
    assert mf.assimilate(filter, lost, KEY).rmse > 1
    inflation = np.asarray(recovered.history.inflation)
    assert inflation[:50].max() == pytest.approx(1.01 * 1.2)
    assert np.median(inflation[100:]) == pytest.approx(1.01)


@pytest.mark.parametrize(("innovation", "expected"), [(1.0, 0.0), (3.0, 0.015 * (28 / 33**0.5 - 1)), (np.nan, 0.0)])
def test_one_step_of_recovery_by_hand(innovation, expected):
    """Four values with a forecast variance of 1 and an error of 1: an excess of 4d² − 8, against √(32 + 1)."""
    members = np.sqrt(0.5) * np.array([[1.0] * 4, [-1.0] * 4])
    problem = mf.Problem(drifting(mf.Grid(4, boundary="periodic"), 0), initial=members, interval=1.0)
    record = mf.Observations(np.full((1, 4), innovation), indices=np.arange(4), error=1.0).record(1)
    filter = mf.EnKF(members=2, update="deterministic", adaptive="recovery")
    state, _ = filter.analyse(filter.init(problem, KEY), record, KEY)
    assert float(state.log_inflation) == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
def test_both_have_derivatives(layered):
    def misfit(inflation):
        filter = mf.EnKF(members=6, localization=2.0, inflation=inflation, adaptive="recovery", conserve=True)
        return mf.assimilate(filter, layered, KEY).misfit

    slope = float(misfit(0.8001) - misfit(0.7999)) / 0.0002
    assert float(jax.grad(misfit)(0.8)) == pytest.approx(slope, rel=1e-3)


def run_in_stages(filter, problem, radii):
    """One cycle with each radius."""
    state = None
    for radius in radii:
        state = mf.assimilate(filter.replace(localization=radius), problem, KEY, state=state, cycles=1).state
    return state


def anchored(**options):
    coarse = mf.Grid((2, 8), boundary=("none", "periodic"))
    level = mf.grid_level(drifting(LAYERS, 2), coarse=drifting(coarse, 1), members=5, displacement=1.0)
    return mf.AnchoredEnKF(members=1, levels=[level], **options)


@pytest.mark.parametrize(
    "filter",
    [
        mf.EnKF(members=4, update="deterministic"),
        pytest.param(mf.EnKF(members=4, update="transform", localization=1.0, neighbours=3), marks=pytest.mark.slow),
        pytest.param(mf.EnKF(members=4, update="serial"), marks=pytest.mark.slow),
        pytest.param(anchored(rerun=0.5), marks=pytest.mark.slow),
    ],
    ids=["tapered", "local", "serial", "anchored"],
)
def test_the_radius_grows_from_the_first_in_twenty_cycles_and_then_stays(layered, filter):
    values = np.random.default_rng(1).normal(size=(23, 4))
    problem = layered.replace(observations=mf.Observations(values, indices=np.arange(4) * 4, error=0.5), truth=None)
    found = mf.assimilate(filter.replace(localization=4.0, first_localization=1.0), problem, KEY).state.ensemble
    radii = [*np.geomspace(1, 4, 21), 4.0, 4.0]
    np.testing.assert_allclose(found, run_in_stages(filter, problem, radii).ensemble, atol=1e-8)
    assert np.std(found - run_in_stages(filter, problem, [4.0] * 23).ensemble) > 1e-4


def test_the_first_radius_shortens_an_observations_own_and_lengthens_none(layered):
    def mean(radius, **options):
        filter = mf.EnKF(members=4, update="transform", **options)
        observation = mf.Observation(np.ones(2), indices=np.array([1, 9]), error=0.5)
        observation = replace(observation, radius=np.array(radius))
        return filter.analyse(filter.init(layered, KEY), observation, KEY)[1].mean

    np.testing.assert_allclose(mean([1.0, 6.0], first_localization=2.0), mean([1.0, 2.0]), atol=1e-12)


@pytest.mark.slow
def test_first_radii_run_side_by_side_and_have_derivatives(layered):
    def rmse(numbers):
        filter = mf.EnKF(members=4, update="deterministic", localization=numbers[0], first_localization=numbers[1])
        return mf.assimilate(filter, layered, KEY, keep=()).rmse

    points = np.array([[4.0, 4.0], [4.0, 2.5], [3.0, 9.0]])
    np.testing.assert_allclose(jax.vmap(rmse)(points), list(map(rmse, points)), atol=1e-12)
    expected = [(rmse(points[1] + step) - rmse(points[1] - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(jax.grad(rmse)(points[1]), expected, rtol=1e-4)
