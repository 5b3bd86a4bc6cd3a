"""Levels that are learned from a pilot, and the EnOI."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from support import KEY

import jaxmfenkf as mf
from jaxmfenkf.core.numerics import replace
from jaxmfenkf.experiments import emulation
from jaxmfenkf.levels.emulator import training
from jaxmfenkf.levels.emulator.canvas import Canvas

PILOT = mf.EnKF(members=5, update="deterministic", inflation=1.08, localization=2.5)


@functools.cache
def lorenz():
    problem = mf.presets.lorenz96(cycles=80, spinup=20, precision="float32")
    problem = problem.replace(initial=problem.truth[0] + np.random.default_rng(0).normal(size=(40, 40)))
    return problem, mf.emulator_level(PILOT, problem.replace(truth=None), KEY, cycles=80, steps=800, progress=False)


def anchored(level):
    return mf.AnchoredEnKF(members=1, levels=[level], inflation=1.04, localization=6.0)


def another_truth():
    problem = mf.presets.lorenz96(cycles=150, spinup=30, seed=1, precision="float32")
    return problem.replace(initial=problem.truth[0] + np.random.default_rng(1).normal(size=(40, 40)))


@pytest.mark.slow
def test_one_run_beats_the_pilot_on_another_truth_and_is_saved(tmp_path):
    level, problem = lorenz()[1], another_truth()
    mf.save_level(level, tmp_path / "level.nc")
    result = mf.assimilate(anchored(mf.load_level(tmp_path / "level.nc")), problem, KEY)
    assert result.rmse < 0.9 * mf.assimilate(PILOT, problem, KEY).rmse and not result.history.fell_back.any()
    np.testing.assert_array_equal(result.mean, mf.assimilate(anchored(level), problem, KEY).mean)


@pytest.mark.parametrize("damage", [np.nan, 3.0])
def test_one_that_fails_later_is_named_and_the_run_goes_on(damage, caplog):
    level = lorenz()[1]
    network = replace(level.model.network, writing=level.model.network.writing + np.float32(damage))
    result = mf.assimilate(anchored(level.replace(model=replace(level.model, network=network))), another_truth(), KEY)
    assert result.rmse < 1 and "fell back on static anomalies" in caplog.text


def test_one_that_does_not_help_is_refused():
    with pytest.raises(mf.InputError, match="does not help"):
        problem = lorenz()[0]
        mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(40, 40)))[0]
        scrambled = problem.replace(model=mf.models.NumPyModel(lambda x, _: mixing @ x, problem.model.grid))
        mf.emulator_level(PILOT, scrambled, KEY, cycles=20, steps=50, progress=False)


@pytest.mark.parametrize(
    ("found", "expected", "most"),
    [
        (3.0, 3.0, 1.05),
        (1.06, 1.5, 1 + 0.25 * 0.06 / 1.06),  # Large errors of observation hide the forecasts' own.
        (0.9, 1.01, 1 + 0.25 * 0.01 / 0.9),  # They were overstated, so the pilot's spread stands in.
    ],
)
def test_the_trial_allows_a_quarter_more_of_the_forecasts_own_error_variance(found, expected, most):
    counts = np.full(20, 500)
    assert emulation._Misfits(found * counts, expected * counts, counts).most_ratio() == pytest.approx(most)


@pytest.mark.slow
def test_fields_with_land_and_an_input(tmp_path):
    land = np.zeros((8, 12))
    land[3:5, 4:6] = np.nan
    state = xr.Dataset({"a": (("y", "x"), land), "b": (("y", "x"), land), "c": 0.0}, {"y": range(8), "x": range(12)})
    fields = mf.Fields.from_xarray(state, transforms={"b": "log"})

    def step(state, _, *, wind):
        return state | {"a": state["a"] + wind * (jnp.roll(state["a"], 1, 1) - state["a"]), "b": state["b"] ** 0.9}

    generator = np.random.default_rng(0)
    inputs, first = {"wind": generator.uniform(size=40)}, generator.uniform(0.5, 2, size=(9, fields.size))
    model = mf.models.StepModel(step, fields)
    truth = mf.trajectory(model, first[0], 1.0, 40, inputs=inputs)
    problem = mf.Problem(model, mf.observe(model, truth, field="a"), interval=1.0, initial=first[1:], inputs=inputs)
    pairs = emulation._fly(mf.EnKF(members=4, inflation=1.1), problem, KEY, 40, False)[0]
    starts = generator.uniform(0.5, 2, size=pairs.starts.shape)
    ends = np.stack([model.drive(x, 1.0, {"wind": wind}) for x, wind in zip(starts, inputs["wind"], strict=True)])
    pairs = pairs._replace(starts=starts, ends=ends)
    emulator = training.untrained(fields, pairs, None, KEY)
    emulator = training.trained(emulator, training.standardized(emulator, pairs), KEY, 300, lambda _: None)
    same = emulation.IdentityMap(fields.shape, fields.shape)
    mf.save_level(mf.Level(emulator, project=same, lift=same, members=2), tmp_path / "level.nc")
    for wind in (0.1, 0.9):
        found, true = (x.advance(first, 1.0, wind=wind) for x in (mf.load_level(tmp_path / "level.nc").model, model))
        assert np.std(found - true) < 0.4 * np.std(true)


@pytest.mark.parametrize(
    ("grid", "canvas"),
    [
        (mf.Grid((2, 8, 8), boundary=("none", "periodic", "periodic")), (2, 8, 8)),
        (mf.Grid((7, 7, 8), boundary=("open", "zero", "periodic")), (1, 15, 15, 8)),
        (mf.Fields({"u": mf.Grid((3, 7, 6)), "h": mf.Grid((7, 7)), "c": ()}), (5, 15, 15)),
    ],
)
def test_every_variable_with_a_place_has_one_pixel(grid, canvas):
    found, state = Canvas.of(grid), np.arange(1.0, grid.size + 1)
    expected = np.where(np.isin(np.arange(grid.size), grid.placeless), 0, state)
    assert found.sources.shape == canvas and np.array_equal(found.read(found.painted(state)), expected)


def test_what_it_cannot_take():
    mesh = mf.Mesh(np.random.default_rng(0).uniform(size=(20, 2)))
    for grid in (mesh, mf.Fields({"a": mesh}), mf.Grid(3), mf.Fields({"a": mf.Grid(10), "b": mf.Grid(20)})):
        with pytest.raises(mf.InputError, match="one structured grid"):
            Canvas.of(grid)


@pytest.mark.slow
def test_from_a_configuration_on_a_base_and_in_a_plan():
    level = {"kind": "emulator", "pilot": {"members": 5, "localization": 2.5, "inflation": 1.08}}
    filter, problem = mf.build(
        {
            "problem.model": "lorenz96",
            "filter": {"kind": "anchored", "localization": 6, "inflation": 1.04, "levels": [level]},
        }
    )
    assert mf.assimilate(filter, problem, KEY).rmse < 0.27
    base = mf.Level(mf.models.lorenz96(forcing=6.0), project=np.eye(40), lift=np.eye(40), members=2)
    learned = mf.emulator_level(PILOT, problem, KEY, base=base, steps=300)
    plan = mf.plan(filter.replace(levels=[learned]), problem, KEY, budget=2, costs=[0.04], trials=12, cycles=150)
    assert plan.filter.members == 1 and mf.assimilate(plan.filter, problem, KEY).rmse < 0.3


def test_the_enoi_is_optimal_interpolation():
    problem = mf.presets.lorenz96(cycles=3, spinup=0)
    enoi = mf.build({"problem.model": "lorenz96", "filter.kind": "enoi", "filter.hybrid": 0.02})[0]
    forecast = enoi.forecast(enoi.init(problem, KEY))
    info, static = enoi.analyse(forecast, problem.observations.record(1), KEY)[1], 0.02 * np.cov(problem.snapshots.T)
    innovation = problem.observations.values[0] - forecast.ensemble[0]
    expected = forecast.ensemble[0] + static @ np.linalg.solve(static + np.eye(40), innovation)
    np.testing.assert_allclose(info.mean, expected, atol=1e-4)
    np.testing.assert_allclose(info.variance, np.diag(static), rtol=1e-4)
    assert mf.assimilate(mf.EnOI(hybrid=0.02), mf.presets.lorenz96(), jax.random.key(0)).rmse == pytest.approx(
        0.41, abs=0.03
    )
