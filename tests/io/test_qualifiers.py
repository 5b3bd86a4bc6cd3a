"""Numbers that a file itself qualifies."""

import gzip
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxmfenkf as mf
from jaxmfenkf.core.units import conversion
from jaxmfenkf.io.calendar import date_at, decode_times
from jaxmfenkf.workflows.inspection import inspect

pytestmark = pytest.mark.usefixtures("cli")


def shown(name, *keys):
    return inspect(Path(name), list(keys))[0]


@pytest.mark.parametrize(
    ("source", "target", "salinity", "number", "expected"),
    [
        ("0.1 degC", "K", False, 160, 289.15),
        ("tenths of degC", "degC", False, 160, 16),
        ("g kg-1", "1", False, 9, 0.009),
        ("g kg-1", "1", True, 35, 35),
        ("psu", "1e-3", False, 35, 35),
        ("%", "1", False, 50, 0.5),
        ("0.1 mm", "m", False, 20, 0.002),
    ],
)
def test_units(source, target, salinity, number, expected):
    scale, offset = conversion(source, target, salinity=salinity)
    assert scale * number + offset == pytest.approx(expected)


@pytest.mark.parametrize(
    ("units", "date"),
    [
        ("days since 1582-10-15", "1582-10-16T00:00:00Z"),
        ("days since 20240301", "2024-03-02T00:00:00Z"),
        ("hours since 2024-03-01 1230", "2024-03-01T13:30:00Z"),
        ("hours after 20240301T120000Z", "2024-03-01T13:00:00Z"),
        ("hours since 2024-03-01 12:00:00 -6:00", "2024-03-01T19:00:00Z"),
        ("fortnight since 2024-03-01", "2024-03-15T00:00:00Z"),
    ],
)
def test_time_origins(units, date):
    assert date_at(decode_times(np.ones(1), units)[0]) == date


@pytest.mark.parametrize(
    "text",
    [
        "time (MET/CET),value\n2024-01-13 01:00,4\n",
        "All times are in CET.\n\ntime,value\n2024-01-13 01:00,4\n",
        "Station: A; Time zone: UTC+1\n\ntime,value\n2024-01-13 01:00,4\n",
    ],
)
def test_a_zone_wherever_it_stands(text):
    Path("o.csv").write_text(text + text.splitlines()[-1] + "\n")
    assert shown("o.csv")["first"] == "2024-01-13T00:00:00Z"


def test_local_time_is_refused_and_declared_fill_codes_are_missing():
    Path("o.csv").write_text(
        "Times are in Local Standard Time.\n\ntime,value\n2024-01-13 01:00,4\n2024-01-13 02:00,5\n"
    )
    with pytest.raises(mf.InputError, match="Local Standard Time"):
        shown("o.csv")
    Path("o.csv.gz").write_bytes(gzip.compress(b"# missing values: -9999, -8888\ncycle,value\n1,-9999\n2,-8888\n3,4\n"))
    assert (shown("o.csv.gz")["missing"], shown("o.csv.gz")["mean"]) == (2, 4)


def test_offsets_multipliers_adjusted_pressures_and_ragged_dimensions_in_a_zipped_file():
    level, error = {"standard_name": "sea_water_pressure", "units": "dbar"}, {"standard_error_multiplier": 2.0}
    variables = {
        "time": ("casts", [0.0, 0, 0], {"units": "hours since 2024-03-01"}),
        "lat": ("casts", [1.0, 2, 3]),
        "PRES": ("z_obs", np.arange(6.0), level | {"axis": "Z"}),
        "PRES_ADJUSTED": ("z_obs", 10 + np.arange(6.0), level),
        "z_row_size": ("casts", [2, 2, 2], {"sample_dimension": "z_obs"}),
        "T_row_size": ("casts", [0, 2, 2], {"sample_dimension": "T_obs"}),
        "T_ADJUSTED": ("T_obs", [5.0, 6, 7, -8], {"missing_value": [-8.0, -9.0]}),
        "T_ADJUSTED_ERROR": ("T_obs", [0.6] * 4, error),
        "t_dtime": ("T_obs", [60.0, 120, 180, 240], {"units": "seconds"}),
    }
    xr.Dataset(variables).to_netcdf("o.nc")
    Path("o.nc.gz").write_bytes(gzip.compress(Path("o.nc").read_bytes()))
    found = shown("o.nc.gz", "columns.value=T_ADJUSTED")
    assert (found["places"]["pressure"], found["errors"], found["last"]) == (
        [12, 14],
        [0.3, 0.3],
        "2024-03-01T00:03:00Z",
    )


def test_signs_differences_and_the_depth_of_the_sea_bed():
    def read(attrs, path, **keys):
        levels = {"z": ("z", [-500.0, -1e5], {"units": "cm", "positive": "up"})}
        grid = mf.Fields.from_xarray(xr.Dataset({"w": ("z", [0.0, 0], attrs)}, levels))
        return mf.read_observations(path, grid, error=1.0, **keys)

    def one(attrs):
        xr.Dataset({"w": ("n", [3.0], attrs), "depth": ("n", [-20.0]), "cycle": ("n", [1])}).to_netcdf("o.nc")
        return "o.nc"

    assert read({"positive": "up"}, one({"positive": "down"})).values.item() == -3
    anomaly = {"standard_name": "sea_water_temperature_anomaly"}
    found = read(anomaly | {"units": "K"}, one(anomaly | {"units": "degC"}))
    assert (found.values.item(), found.points["z"].item()) == (3, -2000)
    Path("o.csv").write_text("cycle,DEPTH,CTDPRS,value\n1,900,100,3\n1,900,200,4\n")
    np.testing.assert_allclose(np.sort(read({}, "o.csv").points["z"]), [-2e4, -1e4], rtol=0.02)


def test_darts_deleted_observations_and_its_ring():
    lines = [" obs_sequence", "obs_type_definitions", " 1", " 5 RAW", " num_copies: 1 num_qc: 0"]
    lines += [" num_obs: 3 max_num_obs: 3", "observation", " first: 1 last: 3"]
    for key, links in enumerate(["-1 3", "1 3", "1 -1"], start=1):
        lines += [
            f" OBS {key}",
            f" {key}",
            f" {links} -1",
            "obdef",
            "loc1d",
            f"{key / 4}",
            "kind",
            " 5",
            " 0 1",
            " 1.0",
        ]
    Path("obs_seq.out").write_text("\n".join(lines) + "\n")
    found = mf.read_observations(
        "obs_seq.out",
        mf.models.lorenz96().grid,
        interval=1,
        start="1601-01-01",
        time_unit="day",
        columns={"value": "RAW"},
    )
    assert (found.values.ravel().tolist(), found.points.ravel().tolist()) == ([1, 3], [10, 30])
