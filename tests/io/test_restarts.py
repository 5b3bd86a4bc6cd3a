"""That an increment reaches what each model really reads, in look-alikes of its restarts."""

from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from lookalikes import PLACE, SHIFTS, I, J, mom6, nemo, roms, wrf

import jaxmfenkf as mf
from jaxmfenkf.io.config import load_settings
from jaxmfenkf.io.families import mom6 as mom6_family
from jaxmfenkf.io.followers import Follower, copies, following, leading
from jaxmfenkf.workflows.offline.command import analyse
from jaxmfenkf.workflows.offline.inspection import inspect_job, inspect_state

pytestmark = pytest.mark.usefixtures("cli")

GRID = {"grid": "grid.nc"}


def settings(make, row, field, state=(), name="m.nc"):
    """`make` gives a member's dataset, or writes its file."""
    for number, shift in enumerate(SHIFTS):
        Path(f"in/{number}").mkdir(parents=True, exist_ok=True)
        if (dataset := make(shift)) is None:
            Path("made").rename(f"in/{number}/{name}")
        else:
            dataset.to_netcdf(f"in/{number}/{name}")
    pd.DataFrame([row]).to_csv("o.csv", index=False)
    sources = [{"path": "o.csv", "field": field, "error": 0.3}]
    return load_settings({"state": {"ensemble": "in/*/*", **dict(state)}, "observations": sources})


def analysed(*arguments, **keys):
    return analyse(settings(*arguments, **keys), Path("out"), progress=False)


def misfit(*arguments, **keys):
    return inspect_job(settings(*arguments, **keys))[0]["sources"][0]["forecast_misfit"]


def both(variable, name="m.nc"):
    """The first member, before and after."""
    with netCDF4.Dataset(f"in/0/{name}") as old, netCDF4.Dataset(f"out/members/0/{name}") as new:
        return np.array(old[variable][...]), np.array(new[variable][...])


def increment(*arguments):
    old, new = both(*arguments)
    return new - old


def moist(theta, vapour):
    return (theta + 300) * (1 + 1.608 * vapour) - 300


def wrfrst(shift):
    member = wrf(shift)
    member["T"] += shift
    member["QVAPOR"] = 0 * member["T"] + 0.002 - 0.001 * shift
    member["THM_2"] = moist(member["T"], member["QVAPOR"])
    return member.assign(THM_1=member["THM_2"] - 0.25)


@pytest.mark.parametrize("fields", [None, ["T", "QVAPOR"], ["THM_1", "QVAPOR"]])
def test_wrf_gets_a_moist_theta_that_fits_on_both_time_levels_and_no_negative_vapour(fields):
    analysed(wrfrst, PLACE | {"pressure": 75000, "value": 81}, "T", {"fields": fields})
    theta, vapour, now, before = (both(name)[1] for name in ("T", "QVAPOR", "THM_2", "THM_1"))
    assert increment("T").min() > 1 and vapour.min() == 0
    np.testing.assert_allclose(now, moist(theta, vapour), atol=1e-4)
    np.testing.assert_allclose(now - before, 0.25, atol=1e-4)


def test_followers_are_found_through_each_other_and_never_in_a_circle():
    rules = [*copies("b2", "b1"), Follower("b2", ("a", "q")), Follower("a", ("b2", "q"))]
    names = ["a", "q", "b1", "b2"]
    assert [own.name for own in following(rules, ["q"], names)] == ["b2", "b1"]
    assert [own.name for own in following(rules, ["b1"], names)] == ["b2", "a"]
    assert leading(rules, names, names) == ["a", "q"]


def test_nemos_leapfrog_gets_the_increment_twice_and_so_does_the_file_of_increments():
    def leapfrog(shift):
        member = nemo(shift)
        return member.assign(tb=0.9 * member["tn"])

    summary = analysed(leapfrog, PLACE | {"depth": 10, "value": 21}, "tn", GRID | {"increments": True})
    assert "tb" not in summary["fields"] and np.abs(increment("tn")).max() > 0.1
    np.testing.assert_allclose(increment("tb"), increment("tn"), atol=1e-5)
    np.testing.assert_allclose(xr.load_dataset("out/increments/0/m.nc")["tb"], increment("tb"), atol=1e-5)


@pytest.mark.parametrize(
    ("keys", "day"), [([], "03-01"), (["calendar=standard"], "02-29"), (["time=2024-02-29"], "02-29")]
)
def test_nemo_has_no_leap_day_unless_it_is_asked_for(keys, day):
    nemo(0).assign(ndastp=20240228.0).to_netcdf("r.nc")
    assert inspect_state(Path("r.nc"), keys)[0]["time"] == f"2024-{day}T00:00:00Z"


def with_levels(member, name, dim):
    stacked = xr.concat([member[name] - 3, member[name]], dim)
    return member.assign({name: stacked.assign_attrs(member[name].attrs)})


@pytest.mark.parametrize("dim", ["two", "leap"])
def test_the_current_time_level_is_observed_and_all_get_its_increment(dim):
    def perfect(shift):
        member = roms(shift)
        member["temp"] += shift
        return with_levels(member, "temp", dim).assign(nstp=2, now=1)

    state = GRID | ({} if dim == "two" else {"time_levels": {"leap": "now"}})
    assert misfit(perfect, PLACE | {"depth": 40, "value": 16}, "temp", state) < 2e-3
    analysed(perfect, PLACE | {"depth": 40, "value": 17}, "temp", state)
    earlier, current = increment("temp")
    assert np.nanmax(current) > 1
    np.testing.assert_allclose(earlier, current, atol=1e-5)


def test_a_user_states_copies_and_what_is_derived():
    def pond(shift):
        heat = 10 + shift + 0 * I
        fields = {"heat": heat, "old": heat - 1, "density": 1000 - heat**2 + J}
        return xr.Dataset({name: (("y", "x"), own) for name, own in fields.items()}, {"x": I[0], "y": J[:, 0]})

    Path("ops.py").write_text("def density(heat):\n    return -heat**2\n")
    state = {"copies": {"heat": "old"}, "derived": {"density": "ops.py:density"}}
    assert analysed(pond, {"x": 1, "y": 1, "value": 11}, "heat", state)["fields"] == ["heat"]
    heat = both("heat")[1]
    np.testing.assert_allclose([both("old")[1], both("density")[1]], [heat - 1, 1000 - heat**2 + J])
    with pytest.raises(mf.InputError, match="'olde'"):
        misfit(pond, {"x": 1, "y": 1, "value": 11}, "heat", {"copies": {"heat": "olde"}})


def test_mom6_in_kilograms_and_in_two_files():
    def split(shift):
        member = mom6(shift)
        member["Temp"] += shift
        member["h"] = (1035 * member["h"]).assign_attrs(units="kg m-2")
        member[["Temp"]].to_netcdf(f"in/{list(SHIFTS).index(shift)}/MOM.res_1.nc")
        return member.drop_vars("Temp")

    assert misfit(split, PLACE | {"depth": 15, "value": 20.8}, "Temp", GRID, "MOM.res.nc") < 2e-3
    assert analysed(split, PLACE | {"depth": 15, "value": 22}, "Temp", GRID, "MOM.res.nc")["members"] == len(SHIFTS)
    assert np.nanmax(increment("Temp", "MOM.res_1.nc")) > 1 and Path("out/members/0/MOM.res.nc").exists()


def test_mom6_gets_no_negative_thickness_and_keeps_each_columns_total():
    thickness = np.array([[-2.0, 5], [32, 5], [40, 5]])
    mended = mom6_family.mended(xr.Dataset({"h": ((), 0, {"units": "m"})}), "h", thickness)
    assert mended.min() > 0 and (mended[:, 1] == 5).all()
    np.testing.assert_allclose(mended.sum(axis=0), [70, 15])


@pytest.mark.parametrize("cycling", ["NO", "YES"])
def test_mpas_users_are_told_of_da_cycling(caplog, cycling):
    def atmosphere(shift):
        cells = {"lonCell": 10 + I, "latCell": 40 + J, "theta": 300 + shift + 0 * I}
        return xr.Dataset(
            {name: ("nCells", own.ravel()) for name, own in cells.items()}, attrs={"config_do_DAcycling": cycling}
        )

    misfit(atmosphere, {"lon": 11, "lat": 41, "value": 300}, "theta")
    assert ("config_do_DAcycling = true" in caplog.text) == (cycling == "NO")


# Two triangles, and a point in the first.
LON = np.array([10.0, 11, 10, 11])
LAT = np.array([40.0, 40, 41, 41])
CORNERS = np.array([[1, 2], [2, 4], [3, 3]])
INSIDE = {"lon": 10.25, "lat": 40.25}


def fvcom(shift):
    sigma = np.tile([[-0.1], [-0.5], [-0.9]], 4)
    height = 1 + sigma * (np.array([20.0, 30, 40, 50]) + 1)
    variables = {
        "lon": ("node", LON),
        "lat": ("node", LAT),
        "h": ("node", [20.0, 30, 40, 50]),
        "zeta": ("node", np.ones(4)),
        "nv": (("three", "nele"), CORNERS),
        "siglay": (("siglay", "node"), sigma),
        "temp": (("siglay", "node"), 20 + shift + 0.1 * height),
        "u": (("siglay", "nele"), shift + height[:, CORNERS - 1].mean(axis=1)),
    }
    return xr.Dataset(variables)


def fesom(shift):
    mesh = {
        "lon": ("nod2", LON),
        "lat": ("nod2", LAT),
        "nz1": ("nz1", [-5.0, -15, -25]),
        "elements": (("n3", "elem"), CORNERS),
        "nlevels_nod2D": ("nod2", [3, 3, 3, 4]),
    }
    xr.Dataset(mesh).to_netcdf("grid.nc")
    wet = np.arange(3) < np.array([[2], [2], [2], [3]])
    return xr.Dataset({"temp": (("node", "nz_1"), (shift + np.array([19.5, 18.5, 17.5])) * wet)})


def dflowfm(shift):
    sigma = np.array([0.1, 0.5, 0.9])
    variables = {
        "FlowElem_xcc": ("nFlowElem", 1000 * LON, {"units": "m"}),
        "FlowElem_ycc": ("nFlowElem", 1000 * LAT, {"units": "m"}),
        "FlowElem_loncc": ("nFlowElem", np.full(4, 9.97e36), {"units": "degrees_east"}),
        "FlowElem_latcc": ("nFlowElem", np.full(4, 9.97e36), {"units": "degrees_north"}),
        "FlowElem_bl": ("nFlowElem", [-20.0, -20, -20, 0.9]),
        "LayCoord_cc": ("laydim", sigma, {"standard_name": "ocean_sigma_coordinate", "positive": "up"}),
        "s1": ("nFlowElem", np.full(4, 2.5 + shift)),
        "s0": ("nFlowElem", np.full(4, 2.6 + shift)),
        "tem1": (("nFlowElem", "laydim"), np.tile(20 + shift + 0.1 * (sigma * (22.5 + shift) - 20), (4, 1))),
    }
    return xr.Dataset(variables)


@pytest.mark.parametrize(
    ("make", "field", "row"),
    [
        (fvcom, "temp", INSIDE | {"depth": 8, "value": 19.2}),
        (fvcom, "u", {"lon": 10 + 1 / 3, "lat": 40 + 1 / 3, "depth": 8, "value": -8}),
        (fesom, "temp", INSIDE | {"depth": 8, "value": 19.2}),
        (fesom, "temp", INSIDE | {"depth": 18, "value": 18.5}),
        (dflowfm, "tem1", {"x": 10000, "y": 40000, "depth": 8, "value": 19.2}),
    ],
)
def test_a_mesh_with_its_layers(make, field, row):
    assert misfit(make, row, field, GRID if make is fesom else {}) < 1e-6


def test_fesom_with_no_mesh_is_refused():
    with pytest.raises(mf.InputError, match="0 under the sea bed"):
        misfit(fesom, INSIDE | {"depth": 8, "value": 19.2}, "temp")


def test_dflowfm_gets_both_water_levels_and_neither_under_the_bed():
    analysed(dflowfm, {"x": 10000, "y": 40000, "value": 0}, "s1", {"fields": ["s1"]})
    assert both("s1")[1][0] < 0.5 and both("s1")[1][3] == 0.9
    np.testing.assert_allclose(increment("s0"), increment("s1"))


def veros(shift, diagnostics):
    """Cyclic in x, with land in the southern row. The current time level is the last."""
    axes = {"xt": np.arange(6.0), "yt": np.arange(5.0), "zt": [-106.0, -70, -26, -14]}
    units = {"xt": "degrees_east", "yt": "degrees_north", "zt": "m"}
    xr.Dataset(coords={name: (name, own, {"units": units[name]}) for name, own in axes.items()}).to_netcdf("grid.nc")
    inner = (10 + shift * (1 + 0.1 * np.arange(6)[:, None, None]) + 0.1 * np.arange(4)) * (np.arange(5) > 0)[:, None]
    whole = np.pad(np.pad(inner, [(2, 2), (0, 0), (0, 0)], "wrap"), [(0, 0), (2, 2), (0, 0)])
    with h5py.File("made", "w") as file:
        if diagnostics:
            file["averages/psi"] = np.full((10, 9), shift)
        file["core/temp"] = whole[..., None] * [0.8, 0.9, 1]
        file["core/rho"] = -whole[..., None] * np.ones(3)
        file["core/tau"] = np.int32(2)


def test_veros_is_observed_at_its_current_level_and_written_with_its_halos():
    def make(shift):
        return veros(shift, diagnostics=shift > 0)

    row = {"lon": 2, "lat": 2, "depth": 0, "value": 10.3}
    assert misfit(make, row, "core/temp", GRID, "r.h5") < 1e-9
    assert analysed(make, row | {"value": 11}, "core/temp", GRID, "r.h5")["fields"] == ["core/temp"]
    with h5py.File("in/0/r.h5") as old, h5py.File("out/members/0/r.h5") as new:
        assert list(new["core"]) == list(old["core"])
        change = new["core/temp"][...] - old["core/temp"][...]
    assert change[:, 3:-2].min() > 1 and not change[:, :3].any()
    np.testing.assert_allclose(change[..., 0], change[..., 2], atol=1e-12)
    np.testing.assert_array_equal(change[:4, ..., 2], change[-4:, ..., 2])


def test_a_named_coordinate_that_fits_nothing_is_refused():
    with h5py.File("r.h5", "w") as file:
        file["ocean/temp"] = np.ones((10, 9))
    xr.Dataset(coords={"xt": np.arange(6.0), "yt": np.arange(5.0)}).to_netcdf("grid.nc")
    with pytest.raises(mf.InputError, match="fits no variable"):
        inspect_state(Path("r.h5"), ["grid=grid.nc", 'coordinates={lon="xt",lat="yt"}'])
