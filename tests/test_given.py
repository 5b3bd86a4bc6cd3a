"""Nothing that the user gave is ignored or bent in silence."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from support import KEY, sets, still, white

import jaxmfenkf as mf

WORLD = mf.Grid((2, 4), names=("lat", "lon"), origin=(0, 0), spacing=(10, 90))
HEIGHTS = np.arange(16.0).reshape(2, 2, 4)


def test_masks_and_imaginary_parts():
    values = mf.Observations([np.ma.masked_less([3.0, -9.0], 0), np.ma.masked_less([4.0, 5.0], 0)]).values
    np.testing.assert_array_equal(values, [[3, np.nan], [4, 5]])
    for make in (lambda x: mf.Observations(x), lambda x: mf.Problem(still(2), initial=x, interval=1)):
        with pytest.raises(mf.InputError, match="omplex"):
            make(np.ones((2, 2)) * 1j)


def test_map_coordinates_keep_their_precision_in_float32():
    grid, observations = mf.Grid(4, origin=7e6, spacing=0.25), mf.Observations([[1.0]], points=[[7e6 + 0.3]])
    problem = mf.Problem(still(grid), observations, interval=1, initial=white(6, 4), precision="float32")
    mean = mf.assimilate(mf.EnKF(members=6, update="transform"), problem, KEY).mean[0]
    np.testing.assert_allclose(mean, np.array([0, 0.8, 0.2, 0]) / 1.68, atol=1e-5)


def test_a_level_must_fit_its_model(caplog):
    fine, coarse = (mf.Grid(n, origin=12 / n, spacing=24 / n, boundary="periodic") for n in (24, 8))
    wave = mf.grid_level(still(fine), coarse=still(coarse), members=2).project(
        np.cos(np.pi / 12 * (np.arange(24) + 0.5))
    )
    np.testing.assert_allclose(wave, np.cos(np.pi / 12 * (3 * np.arange(8) + 1.5)), atol=0.06)
    with pytest.raises(mf.InputError, match="same domain"):
        mf.grid_level(still(mf.Grid(9)), coarse=still(mf.Grid(5, origin=50, spacing=2)), members=2)
    level = mf.Level(still(2), project=lambda x: 3 * x[::2], lift=lambda u: jnp.repeat(u, 2), members=3)
    mf.MFEnKF(members=3, levels=[level]).check(mf.Problem(still(4), interval=1, initial=white(6, 4)))
    assert "does not undo lift" in caplog.text


def test_a_levels_members_carry_the_estimated_parameters():
    def drifting(size):
        return mf.models.StepModel(lambda x, duration, rate: x + rate * duration, size, parameters={"rate": 0.0})

    problem = mf.estimate_parameters(mf.Problem(drifting(5), interval=1, initial=np.zeros((6, 5))), {"rate": (4, 1)})
    filter = mf.MFEnKF(members=3, levels=[mf.grid_level(drifting(5), coarse=drifting(3), members=4)])
    state = filter.forecast(filter.init(problem, KEY))
    np.testing.assert_allclose(state.controls[0], np.repeat(state.ensemble[:, -1:], 4, axis=1))


@pytest.mark.parametrize("other", [{"members": 4}, {"members": 3, "lag": 2}])
def test_a_restart_must_fit_its_filter(other):
    problem = mf.Problem(still(2), mf.Observations(np.zeros((2, 2))), interval=1, initial=white(5, 2))
    with pytest.raises(mf.InputError, match="filter that made it"):
        mf.assimilate(mf.EnKF(**other), problem, KEY, state=mf.EnKF(members=3).init(problem, KEY))


def test_a_cycle_with_no_values_has_no_score():
    observations = mf.Observations([[np.nan], [0.0], [np.nan]], error=1e4)
    problem = mf.Problem(still(1), observations, interval=1, initial=[[-1.0], [1.0]], truth=np.full((4, 1), 3.0))
    result = mf.assimilate(mf.EnKF(members=2, update="transform"), problem, KEY, keep=["ranks"])
    assert float(result.crps) == pytest.approx(3 - 0.5, abs=1e-4)


def test_ties_spread_evenly_over_the_ranks():
    counts = mf.diagnostics.rank_histogram(np.zeros((3, 4000)), np.zeros(4000))
    np.testing.assert_allclose(counts, 1000, rtol=0.1)


def stored(folder, values=HEIGHTS, coords=None, **attributes):
    xr.Dataset({"h": (("time", "lat", "lon"), values, attributes)}, coords).to_netcdf(folder / "h.nc")
    return mf.read_states(folder / "h.nc", WORLD)


def test_states_are_read_by_their_coordinates_and_fills_are_refused(tmp_path):
    turned = stored(tmp_path, coords={"lat": [10, 0], "lon": [-90, 0, 90, 180]})
    np.testing.assert_array_equal(turned, np.roll(HEIGHTS[:, ::-1], -1, axis=2))
    with pytest.raises(mf.InputError, match="lat"):
        stored(tmp_path, coords={"lat": [40, 50]})
    for fill, attributes in ((-1e30, {}), (500, {"valid_max": 99.0})):
        with pytest.raises(mf.InputError):
            stored(tmp_path, np.where(HEIGHTS == 3, fill, HEIGHTS), **attributes)


def test_absurd_input_is_refused_with_its_cause(cli):
    Path("deep.toml").write_text("a = " + "{b=" * 3000 + "1" + "}" * 3000)
    Path("late.csv").write_text("time,index,value\n0.05,0,1\n9000000,0,1\n")
    late = sets("problem.model=lorenz96", "filter.kind=enkf", "problem.observations=late.csv")
    for words, message in ((["deep.toml"], "nest"), (late, "limit"), (sets("filter.members=1000000000"), "members")):
        outcome = cli("run", *words)
        assert outcome.exit_code == 2 and message in outcome.stderr
