"""Look-alikes of published observation files. Unless it says otherwise, each holds 1 at 06:00 and 3 a day later."""

import contextlib
import datetime
import zipfile

import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import jaxmfenkf as mf
from jaxmfenkf.workflows.inspection import inspect

EXPECTED = (2, pytest.approx(2), "2024-03-01T06:00:00Z", "2024-03-02T06:00:00Z")
HOURS = {"units": "hours since 2024-03-01", "standard_name": "time"}

TABLES = {
    "commented header with units": (
        "#YY  MM DD hh mm WDIR WTMP\n#yr  mo dy hr mn degT degC\n"
        "2024 03 01 06 00 10 1.0\n2024 03 01 12 00 10 999.0\n2024 03 02 06 00 10 3.0\n",
        ["columns.value=WTMP", "missing=[999]"],
    ),
    "preamble, types and a zone column": (
        "# A survey\n# of rivers\nagency\tdatetime\ttz_cd\tflow\tflow_cd\n5s\t20d\t6s\t14n\t10s\n"
        "X\t2024-03-01 01:00\tEST\t1\tA\nX\t2024-03-02 02:00\tEDT\t3\tA\nX\t2024-03-03 02:00\tEDT\t9\tP\n",
        ["columns.value=flow", "columns.flag=flow_cd", "accept=['A']"],
    ),
    "padded names and trailing separators": (
        "ID;MESS_DATUM;  TT;eor;\n 7;2024030106;   1.0;eor;\n 7;2024030107;-999;eor;\n 7;2024030206; 3.0;eor;\n",
        ["columns.value=TT", "missing=[-999]"],
    ),
    "a line break in a cell, and totals": (
        'station,time,value\n"North\npier",2024-03-01 06:00,1\nQuay,2024-03-02 06:00,3\nTotal,,4\nAverage,,2\n',
        [],
    ),
    "no header": ("20240301,0600,1\n20240302,0600,3\n", ["header=['date', 'time', 'value']"]),
    "long, with a title": (
        "Station report\n\ntime,quantity,value\n2024-03-01T06:00Z,t,1\n2024-03-01T06:00Z,s,35\n2024-03-02T06:00Z,t,3\n",
        ["where={quantity='t'}"],
    ),
    "24:00 in a zone": ("date,time,value\n2024-02-29,24:00,1\n2024-03-01,24:00,3\n", ["zone='UTC-6'"]),
    "its own zone comes first": ("time,value\n2024-03-01T06:00Z,1\n2024-03-02T06:00Z,3\n", ["zone='UTC-6'"]),
    "24:00 after a date": ("time,value\n2024-02-29 24:00,1\n2024-03-02 00:00,3\n", ["zone='UTC-6'"]),
    "offsets": ("time,value\n2024-03-01 08:00 UTC+2,1\n2024-03-02T11:30+05:30,3\n", []),
    "decimal commas": ("Datum;Zeit;Wert\n01.03.2024;06:00;0,5\n02.03.2024;06:00;3,5\n", ["date_order='day-first'"]),
    "day of the year": ("year doy hour value\n2024 61 6 1\n2024 62 6 3\n", []),
    "row of units": (
        "time,lon,lat,sst\nUTC,degrees_east,degrees_north,K\n2024-03-01T06Z,1,2,1\n2024-03-02T06Z,1,2,3",
        [],
    ),
}

DART = """ obs_sequence
obs_type_definitions
 2
 5 FLOAT_TEMPERATURE
 6 FLOAT_SALINITY
  num_copies: 1  num_qc: 2
  num_obs: 4  max_num_obs: 4
observation
Data QC
DART quality control
  first: 1  last: 4
""" + "".join(
    f" OBS {n}\n {value}\n 0.0\n {flag}\n -1 -1 -1\nobdef\nloc3d\n 3.14159265 0.5 20.0 3\nkind\n {kind}\n"
    f" 21600 {154557 + day}\n 0.25\n"
    for n, (value, flag, kind, day) in enumerate([(1, 0, 5, 0), (35, 0, 6, 0), (3, 0, 5, 1), (9, 7, 5, 2)], start=1)
)


def read(path, *overrides):
    summary = inspect(path, list(overrides))[0]
    return tuple(summary[name] for name in ("values", "mean", "first", "last"))


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize("saved", ["plain", "by Windows"])
def test_tables(tmp_path, name, saved):
    text, overrides = TABLES[name]
    (tmp_path / "t.txt").write_bytes(
        text.encode() if saved == "plain" else text.replace("\n", "\r\n").encode("utf-8-sig")
    )
    assert read(tmp_path / "t.txt", *overrides) == EXPECTED


def workbook(path, times):
    book = openpyxl.Workbook()
    for row in (["Logger 4"], [], ["Date", "Level"], *zip(times, [1, 3], strict=True)):
        book.active.append(row)
    book.save(path)
    return path


def test_workbooks_and_parquet(tmp_path):
    times = [datetime.datetime(2024, 3, day, 6) for day in (1, 2)]
    assert read(workbook(tmp_path / "dates.xlsx", times)) == EXPECTED
    assert read(workbook(tmp_path / "serial.xlsx", [45352.25, 45353.25])) == EXPECTED
    local = pd.to_datetime(times).tz_localize("UTC").tz_convert("Asia/Tokyo")
    pd.DataFrame({"time": local, "value": [1.0, 3.0]}).to_parquet(tmp_path / "t.parquet")
    assert read(tmp_path / "t.parquet") == read(tmp_path / "t.parquet", "zone='UTC+9'") == EXPECTED


def test_a_workbook_that_unzips_to_too_much_is_refused(tmp_path):
    path = workbook(tmp_path / "bomb.xlsx", [1, 2])
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/more.xml", bytes(210 * 10**6))
    with pytest.raises(mf.InputError, match="limit"):
        read(path)


def layouts():
    """Two stations, at 10° and 20° east, with one value each."""
    lon, lat = (("station", x, {"units": f"degrees_{way}"}) for x, way in (([10.0, 20], "east"), ([5.0, 5], "north")))
    pair, gaps = {"t": ("obs", [1.0, 3]), "time": ("obs", [6, 30], HOURS)}, [[1, np.nan], [np.nan, 3]]
    return {
        "points": pair | {"lon": ("obs", *lon[1:]), "lat": ("obs", *lat[1:])},
        "orthogonal": {"t": (("time", "station"), gaps), "time": ("time", [6, 30], HOURS), "lon": lon, "lat": lat},
        "incomplete": {
            "t": (("station", "obs"), gaps),
            "time": (("station", "obs"), [[6, np.nan], [np.nan, 30]], HOURS),
            **{"lon": lon, "lat": lat},
        },
        "contiguous": pair | {"n": ("station", [1, 1], {"sample_dimension": "obs"}), "lon": lon, "lat": lat},
        "indexed": {
            "t": ("obs", [3.0, 1]),
            "time": ("obs", [30, 6], HOURS),
            "which": ("obs", [1, 0], {"instance_dimension": "station"}),
            **{"lon": lon, "lat": lat},
        },
        "gridded": {
            "t": (("time", "lat", "lon"), np.array(gaps)[:, None]),
            **{"time": ("time", [6, 30], HOURS), "lon": ("lon", *lon[1:]), "lat": ("lat", [5.0])},
        },
    }


@pytest.mark.parametrize("layout", layouts())
def test_every_cf_layout_puts_each_value_at_its_place(tmp_path, layout):
    xr.Dataset(layouts()[layout]).to_netcdf(tmp_path / "t.nc")
    assert read(tmp_path / "t.nc") == EXPECTED
    field = xr.DataArray(np.tile([0.0, 30], (2, 1)), {"lat": [0, 9], "lon": [0, 30]}, name="t")
    fields = mf.Fields.from_xarray(field)
    timeline = {"interval": 1, "start": "2024-02-29T06:00", "time_unit": "1 day"}
    observations = mf.read_observations(tmp_path / "t.nc", fields, error=1, **timeline)
    located = mf.Problem(mf.models.StepModel(lambda x, _: x, fields), observations, interval=1, initial=np.eye(4))
    for cycle, (value, east) in enumerate([(1, 10), (3, 20)], start=1):
        record = located.observations.record(cycle)
        seen = record.predict(fields.pack({"t": field.values})[None], fields)[0][record.present]
        assert (record.values[record.present].tolist(), seen.tolist()) == ([value], [pytest.approx(east)])


def test_packing_valid_ranges_flags_and_calendars(tmp_path):
    packing = {"scale_factor": 0.5, "add_offset": 1.0, "valid_max": np.int16(50), "_FillValue": np.int16(-1)}
    xr.Dataset(
        {
            "t": ("time", np.array([0, 4, 99, -1, 8], "i2"), packing | {"ancillary_variables": "t_flag"}),
            "t_flag": ("time", np.array([1, 1, 1, 1, 4], "i1"), {"flag_values": [1, 4], "flag_meanings": "good bad"}),
            "time": ("time", [2.25, 3.25, 4, 5, 6], {"units": "days since 2024-02-29", "calendar": "360_day"}),
        }
    ).to_netcdf(tmp_path / "t.nc")
    assert read(tmp_path / "t.nc", "accept=[1]") == EXPECTED


def ioda(path):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("Location", 3)
        columns = {"MetaData/dateTime": [6, 30, 40], "MetaData/longitude": [1] * 3, "MetaData/latitude": [2] * 3}
        for name, values in (
            columns | {"ObsValue/t": [1, 3, 9], "ObsError/t": [0.5] * 3, "PreQC/t": [0, 0, 2]}
        ).items():
            file.createVariable(name, "f8", "Location")[:] = values
        file["MetaData/dateTime"].units = HOURS["units"]
    return path


def test_dart_and_ioda(tmp_path):
    (tmp_path / "obs_seq.out").write_text(DART)
    for path, quantity in ((tmp_path / "obs_seq.out", "FLOAT_TEMPERATURE"), (ioda(tmp_path / "ioda.nc"), "t")):
        assert read(path, f"columns.value={quantity}", "accept=[0]") == EXPECTED
        assert inspect(path, [f"columns.value={quantity}"])[0]["errors"] == [0.5, 0.5]
    places = inspect(tmp_path / "obs_seq.out", ["columns.value=FLOAT_SALINITY"])[0]["places"]
    assert places["lon"] == pytest.approx([180, 180]) and places["depth"] == [20, 20]


@pytest.mark.parametrize(
    ("text", "days"),
    [
        ("time,value\n2024.25,1\n2024.5,1", [31.5, 123]),
        ("time (hours),value\n24,1\n36,1", [1, 1.5]),
        (f"time,value\n0.3,1\n{0.1 + 0.2},2\n0.5,1", [0.3, 0.5]),
    ],
)
def test_numbers_as_times(tmp_path, text, days):
    (tmp_path / "t.csv").write_text(text.replace("\n", "\n0,").replace("time", "index,time"))
    observations = mf.read_observations(
        tmp_path / "t.csv", 2, error=1, start="2024-03-01", time_unit="1 day", duplicates="keep"
    )
    np.testing.assert_allclose(np.cumsum(observations.durations), days, atol=1e-5)


def test_errors_and_flags_in_a_plain_table_are_used(tmp_path):
    (tmp_path / "t.csv").write_text("cycle,index,value,sigma,qc\n1,0,10,1,1\n1,0,20,3,2\n1,0,90,1,4\n")
    merged = mf.read_observations(tmp_path / "t.csv", 2, duplicates="mean")
    assert (merged.values.item(), merged.error.item()) == pytest.approx((11, 0.9**0.5))


@pytest.mark.parametrize("rounds", [25, pytest.param(600, marks=pytest.mark.slow)])
def test_a_mangled_file_gives_data_or_an_input_error(tmp_path, rounds):
    rng = np.random.default_rng(rounds)
    xr.Dataset(layouts()["contiguous"]).to_netcdf(tmp_path / "classic.nc", format="NETCDF3_CLASSIC")
    samples = [(text.encode(), ".txt", overrides) for text, overrides in TABLES.values()]
    samples += [(DART.encode(), ".out", ["columns.value=FLOAT_TEMPERATURE"])]
    samples += [
        (path.read_bytes(), path.suffix, [])
        for path in (tmp_path / "classic.nc", workbook(tmp_path / "a.xlsx", [1, 2]))
    ]
    pieces = [b"", b"\n", b",", b'"', b"\0", b"\xff", b"9" * 30, b"-", b":", b"#", b" ", b"1e999", b"\t", b"."]
    readable = 0
    for original, suffix, overrides in samples:
        for _ in range(rounds):
            content = bytearray(original)
            for start in rng.integers(len(content), size=rng.integers(1, 4)):
                content[start : start + rng.choice([0, 1, 1, 5, 400])] = pieces[rng.integers(len(pieces))]
            (path := tmp_path / f"mangled{suffix}").write_bytes(content)
            with contextlib.suppress(mf.InputError):
                readable += bool(read(path, *overrides)[0])
    assert readable > rounds
