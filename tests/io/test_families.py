"""Reading the files of community models, and the guards on them."""

from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from lookalikes import PLACE, SHIFTS, TURN, I, J, mom6, mpas, nemo, roms, wrf

from jaxmfenkf.io.config import load_settings
from jaxmfenkf.workflows.offline.command import analyse, planned
from jaxmfenkf.workflows.offline.inspection import inspect_job, inspect_state


def settings(make, row, state=(), source=(), options=()):
    Path("in").mkdir(exist_ok=True)
    for number, shift in enumerate(SHIFTS):
        make(shift).to_netcdf(f"in/m{number}.nc")
    pd.DataFrame([row] if isinstance(row, dict) else row).to_csv("o.csv", index=False)
    sources = [{"path": "o.csv", "error": 0.5, **dict(source)}]
    return load_settings(
        {"state": {"ensemble": "in/*.nc", **dict(state)}, "observations": sources, "filter": dict(options)}
    )


def misfit(*arguments, **keys):
    return inspect_job(settings(*arguments, **keys))[0]["sources"][0]["forecast_misfit"]


@pytest.fixture(autouse=True)
def no_warning(cli, caplog, request):
    yield
    assert "warn" in request.node.name or [x.getMessage() for x in caplog.get_records("call")] == []


GRID = {"grid": ["grid.nc"]}


@pytest.mark.parametrize(
    ("make", "field", "row", "source"),
    [
        (wrf, "T", {"pressure (hPa)": 750, "value": 77.3}, {}),
        (wrf, "T", {"pressure": 750, "value": 77.3}, {}),
        (wrf, "T", {"height": 1500, "value": 87.3}, {}),
        (wrf, "T", {"bottom_top": 1, "value": 82.3}, {}),
        (wrf, "U", {"pressure": 75000, "value": 5}, {"direction": "eastward"}),
        (wrf, "V", {"pressure": 75000, "northward_wind": 0}, {}),
        (roms, "temp", {"depth": 40, "value": 16}, {}),
        (lambda x: roms(x, croco=True), "temp", {"depth": 40, "value": 16}, {}),
        (roms, "u", {"depth": 40, "value": -40 * np.cos(TURN)}, {"direction": "eastward"}),
        (lambda x: roms(x, croco=True), "u", {"depth": 40, "value": -40}, {"direction": "grid"}),
        (nemo, "tn", {"depth": 19, "value": 20.8}, {}),
        (nemo, "un", {"depth": 10, "value": 2.3}, {"direction": "grid"}),
        (mom6, "Temp", {"depth": 15, "value": 20.8}, {}),
        (mpas, "temperature", {"depth": 15, "value": 20.8}, {}),
    ],
)
def test_a_familys_forecast(make, field, row, source):
    assert misfit(make, PLACE | row, {} if make is wrf else GRID, source | {"field": field}) < 2e-3


@pytest.mark.parametrize(
    ("make", "family", "time", "field", "masked"),
    [
        (wrf, "WRF", "2005-08-28T12:00:00Z", "T", 0),
        (roms, "ROMS", None, "u", 15),
        (nemo, "NEMO", "2024-03-01T00:00:00Z", "un", 50),
        (mom6, "MOM6", None, "Temp", 42),
        (mpas, "MPAS", "2024-03-01T06:00:00Z", "temperature", 30),
    ],
)
def test_inspect_shows_a_file_and_its_block_is_a_configuration(make, family, time, field, masked):
    make(0.0).to_netcdf("one.nc")
    found = inspect_state(Path("one.nc"), [] if make is wrf else ["grid=grid.nc"])[0]
    assert (found["family"], found["time"], found["fields"][field]["masked"]) == (family, time, masked)
    Path("s.toml").write_text(found["block"])
    assert load_settings("s.toml")["state"]["ensemble"].endswith("one.nc")


def stacked(folder, name):
    return np.array([xr.load_dataset(path)[name].values for path in sorted(Path(folder).glob("*.nc"))])


@pytest.mark.parametrize("tile", [{}, {"tile": 40}])
def test_each_member_is_seen_on_its_own_levels_and_an_observed_field_need_not_change(tile):
    def make(shift):
        state = roms(shift)
        return state.assign(temp=state["temp"] + shift**2)

    analyse(
        settings(
            make,
            PLACE | {"depth": 40, "value": 19},
            GRID | tile | {"fields": ["zeta", "u"]},
            {"field": "temp"},
            {"inflation": 1.1},
        ),
        Path("o"),
    )
    seen, before = 16 + np.square(SHIFTS), stacked("in", "u")
    gain = 1.21 * np.tensordot(seen - seen.mean(), before, 1) / 3 / (1.21 * seen.var(ddof=1) + 0.25)
    expected = before.mean(0) + gain * (19 - seen.mean()) * (I[:, :5] < 4)
    np.testing.assert_allclose(stacked("o/members", "u").mean(0), expected, atol=1e-9)
    np.testing.assert_array_equal(stacked("o/members", "temp"), stacked("in", "temp"))


def flat(shift, attrs=(), **more):
    return xr.Dataset({"h": (("lat", "lon"), 10 + shift + I, dict(attrs)), **more}, {"lat": J[:, 0], "lon": I[0]})


AT = {"lon": 2.5, "lat": 1.0}


def test_hybrid_pressures_a_lambert_grid_a_rotated_pole_and_ugrid_edges():
    def hybrid(shift):
        terms = {"standard_name": "atmosphere_hybrid_sigma_pressure_coordinate", "formula_terms": "ap: a b: b ps: ps"}
        state = flat(shift, a=("lev", [0.0, 100], {"units": "hPa"}), b=("lev", [1.0, 0.4]))
        state["ps"] = (("lat", "lon"), 1e5 + 500 * shift + 0 * I, {"units": "Pa"})
        return state.assign(h=(100 * state["a"] + state["b"] * state["ps"]) / 1e3).assign_coords(
            lev=("lev", [1, 0.5], terms)
        )

    assert misfit(hybrid, AT | {"pressure (hPa)": 700, "value": 70}, source={"field": "h"}) < 1e-9
    mappings = {
        "km": {
            "grid_mapping_name": "lambert_conformal_conic",
            "standard_parallel": [30.0, 60],
            "longitude_of_central_meridian": 9.0,
            "latitude_of_projection_origin": 45.0,
        },
        "degrees": {
            "grid_mapping_name": "rotated_latitude_longitude",
            "grid_north_pole_latitude": 40.0,
            "grid_north_pole_longitude": -170.0,
        },
    }
    for units, mapping in mappings.items():
        names = (
            ("projection_x_coordinate", "projection_y_coordinate")
            if units == "km"
            else ("grid_longitude", "grid_latitude")
        )

        def mapped(shift, mapping=mapping, names=names, units=units):
            state = flat(shift, {"grid_mapping": "crs"}, crs=((), 0, mapping)).rename(lon="rx", lat="ry")
            return state.assign_coords(
                {
                    x: state[x].assign_attrs(standard_name=name, units=units)
                    for x, name in zip(("rx", "ry"), names, strict=True)
                }
            )

        lon, lat = pyproj.Transformer.from_crs(pyproj.CRS.from_cf(mapping), "OGC:CRS84", always_xy=True).transform(
            *np.multiply([2.5, 1], 1000 if units == "km" else 1)
        )
        assert misfit(mapped, {"lon": lon, "lat": lat, "value": 12.5}) < 1e-3
        assert misfit(mapped, {"rx": 2.5, "ry": 1, "value": 12.5}) < 1e-3

    def edges(shift):
        nodes = np.arange(30).reshape(5, 6)
        pairs = np.stack([nodes[:, :-1].ravel(), nodes[:, 1:].ravel()], axis=1)
        topology = {"cf_role": "mesh_topology", "node_coordinates": "east north", "edge_node_connectivity": "ends"}
        places = {
            "east": ("node", I.ravel()),
            "north": ("node", J.ravel()),
            "ends": (("edge", "two"), pairs + 1, {"start_index": 1}),
        }
        return xr.Dataset(
            places
            | {
                "mesh": ((), 0, topology),
                "q": ("edge", I.ravel()[pairs].mean(1) + shift, {"mesh": "mesh", "location": "edge"}),
            }
        )

    assert misfit(edges, {"x": 2.2, "y": 1.5, "value": 2.2}) < 1e-9


def test_levels_in_other_units_and_with_the_other_sign_are_made_alike():
    def make(shift):
        fields = {
            name: ((level, "lat", "lon"), np.full((3, 5, 6), 5 + shift)) for name, level in (("a", "depth"), ("b", "z"))
        }
        levels = {
            "depth": ("depth", [5.0, 50, 500], {"units": "m"}),
            "z": ("z", [-500.0, -5e3, -5e4], {"units": "cm", "positive": "up"}),
        }
        return flat(shift).drop_vars("h").assign(fields).assign_coords(levels)

    positions = planned(
        settings(make, AT | {"depth": 30, "value": 5}, source={"field": "b"})
    ).survey.domain.node_positions
    np.testing.assert_allclose(positions("a"), positions("b"))
    assert positions("b")[:, -1].max() == 500


def test_groups_stale_attributes_bounds_after_packing_and_dry_cells():
    def make(shift):
        state = flat(
            shift,
            {"checksum": "AB12", "actual_range": [0.0, 1]},
            wet=(("lat", "lon"), 1.0 * ((I + J > 0) | (shift < 1))),
        )
        state["h"].encoding = {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -999}
        return state

    given = settings(
        make, AT | {"value": 9}, {"mask": "wet", "bounds": {"h": [8.2, np.inf]}, "increments": True}, {"field": "h"}
    )
    for number, shift in enumerate(SHIFTS):
        with netCDF4.Dataset(f"in/m{number}.nc", "a") as file:
            file.createGroup("ice").createVariable("thickness", "f8", ("lat", "lon"))[:] = 9 + shift
    assert analyse(given, Path("o"))["fields"] == ["h", "ice/thickness"]
    before, after, written = stacked("in", "h"), stacked("o/members", "h"), xr.load_dataset("o/members/m3.nc")["h"]
    np.testing.assert_array_equal(after[:, 0, 0], before[:, 0, 0])
    np.testing.assert_array_equal(stacked("o/increments", "h"), after - before)
    assert after.reshape(4, -1)[:, 1:].min() == 8.5 and "checksum" not in written.attrs
    assert written.attrs["actual_range"].tolist() == [written.min(), written.max()]
    np.testing.assert_array_equal(stacked("o/members", "wet"), stacked("in", "wet"))
    ice = [xr.load_dataset(f"o/members/m{n}.nc", group="ice")["thickness"] for n in range(4)]
    np.testing.assert_allclose(np.mean(ice, axis=0)[1:], 9 - 3.5 * (5 / 3) / (5 / 3 + 0.25))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("version", [2, 3])
def test_zarr_stores_in_and_out(version):
    given = settings(flat, AT | {"value": 13.5}, {"ensemble": "in/*.zarr"})
    for number, shift in enumerate(SHIFTS):
        flat(shift, {"actual_range": [0.0, 1]}).to_zarr(f"in/m{number}.zarr", zarr_format=version)
    for _ in range(2):
        analyse(given, Path("o"), overwrite=True)
    after = [xr.open_zarr(f"o/members/m{number}.zarr")["h"] for number in range(4)]
    np.testing.assert_allclose(np.mean(after, axis=0), 10 + I + (5 / 3) / (5 / 3 + 0.25))
    assert after[0].attrs["actual_range"][1] == after[0].max().compute()


def test_an_operator_and_the_models_own_predictions():
    Path("ops.py").write_text("def speed(h, g, gain):\n    return gain * (h**2 + g**2) ** 0.5\n")
    rows = pd.DataFrame({"lon": [3.0, 0], "lat": 1.0, "gain": [1, 2], "value": 0.0})
    seen = np.hypot(10 + np.add.outer(SHIFTS, [3, 0]), 4) * [1, 2]

    def make(shift):
        return flat(shift, g=(("lat", "lon"), 4 + 0 * I))

    Path("hx").mkdir()
    for number, row in enumerate(seen):
        pd.DataFrame({"value": row}).to_csv(f"hx/m{number}.csv", index=False)
    rows["value"] = seen.mean(0) + np.array([1, -1])
    anomalies = seen - seen.mean(0)
    shift = np.linalg.solve(np.cov(seen.T) + 0.25 * np.eye(2), [1, -1]) @ anomalies.T @ SHIFTS / 3
    for key, value in {"operator": "ops.py:speed", "predicted": "hx/{member}.csv"}.items():
        analyse(settings(make, rows, source={key: value}), Path(key))
        np.testing.assert_allclose(stacked(f"{key}/members", "h").mean(0), 10 + I + shift, atol=1e-9)


def dated(shift):
    return flat(shift).expand_dims(time=[np.datetime64("2024-03-01T12:00", "ns")])


def test_windows_are_half_open_and_an_empty_one_warns(caplog):
    rows = pd.DataFrame(
        AT | {"time": ["2024-03-01T09:00", "2024-03-01T15:00", "2024-03-09", "2024-03-10"], "value": 12.0}
    )
    rows["time"] = pd.to_datetime(rows["time"], format="ISO8601")
    status = planned(settings(dated, rows, source={"window": "3 hours"})).record.feedback.rows["status"]
    assert status.tolist() == [4, 0, 4, 4] and not caplog.text
    analyse(settings(dated, rows, source={"window": "1 hour"}, options={"inflation": 1.5}), Path("o"))
    np.testing.assert_array_equal(stacked("o/members", "h"), stacked("in", "h"))
    assert "passed on unchanged" in caplog.text


def changed(change, only=0.5):
    return lambda shift: flat(shift).pipe(change) if only in (None, shift) else flat(shift)


@pytest.mark.parametrize(
    ("make", "value", "keys", "kind", "words"),
    [
        (flat, 285.0, {}, "misfit", "o.csv is far from .* kelvin"),
        (flat, 1250.0, {}, "misfit", "factor near 100"),
        (changed(lambda x: x.where(x["lon"] + x["lat"] < 9, 1e12)), 12.0, {}, "wild", "m2.nc: h is 1e\\+12"),
        (changed(lambda x: x.where(x["lon"] < 3, 0), None), 12.0, {}, "zeros", "Are they land"),
        (changed(lambda x: x.where(x["lon"] > 0)), 12.0, {}, "dry", "m2.nc has no valid value"),
        (flat, 12.0, {"options": {"localization": 1.0}}, "radius", "reaches no grid point .* kilometres"),
    ],
)
def test_a_guard_refuses_unless_told_and_then_does_not_warn(caplog, make, value, keys, kind, words):
    with pytest.raises(ValueError, match=f'{words}.*ignore = \\["{kind}"\\]'):
        inspect_job(settings(make, AT | {"value": value}, **keys))
    inspect_job(settings(make, AT | {"value": value}, {"ignore": [kind]}, **keys))
    assert not caplog.text


@pytest.mark.parametrize(
    ("make", "row", "keys", "words"),
    [
        (flat, {"value": 30}, {}, "far from the forecast"),
        (
            roms,
            PLACE | {"depth": 9},
            {"state": GRID, "source": {"field": "temp"}, "options": {"vertical_localization": 5000.0}},
            "every level",
        ),
    ],
)
def test_a_guard_warns(caplog, make, row, keys, words):
    inspect_job(settings(make, AT | {"value": 19 if make is roms else 12} | row, **keys))
    assert words in caplog.text


def test_rain_is_no_land_and_no_wild_cell_and_a_far_start_is_no_fault():
    rng = np.random.default_rng(0)
    for _ in range(5):

        def rain(shift):
            return flat(shift).assign(h=(("lat", "lon"), np.maximum(rng.normal(size=I.shape) + 2 - I, 0) ** 3))

        assert misfit(rain, {"lon": 1.0, "lat": 1.0, "value": 3}) >= 0
    assert misfit(flat, AT | {"value": 22.5}) == pytest.approx(10)


def test_a_level_or_an_inflation_of_another_region_is_refused_and_a_first_adaptive_call_warns():
    def moved(shift):
        return flat(shift).assign_coords(lon=I[0] + 4.5)

    options = {"adaptive": "local", "localization": 300.0}
    analyse(settings(flat, AT | {"value": 12}, options=options), Path("west"))
    row = {"lon": 7.0, "lat": 1.0, "value": 12}
    with pytest.raises(ValueError, match=r"inflation in .* another grid or region"):
        inspect_job(settings(moved, row, {"inflation": "west/inflation.nc"}, options=options))
    with pytest.raises(ValueError, match="does not reach"):
        inspect_job(settings(moved, row, {"levels": [{"control": "west/members/*", "ancillary": "west/members/*"}]}))
