"""Under default settings an analysis is right, or it is refused with the key that settles it."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from lookalikes import I, J, turned

import jaxmfenkf as mf
from jaxmfenkf.io.config import load_settings
from jaxmfenkf.io.files import read_text
from jaxmfenkf.io.observations.formats import read_table
from jaxmfenkf.io.observations.readings import readings_of
from jaxmfenkf.io.schema.observations import SourceConfig
from jaxmfenkf.workflows.offline.inspection import inspect_job

pytestmark = pytest.mark.usefixtures("cli")

NOW = "2024-03-01T00:00Z"
HEAD = "time,lon,lat,value"


def job(table, change=lambda member, number: member, state=(), field="sst", origin="days since 2024-03-01", **source):
    """What `analyse` would do with five members of water near 15 °C."""
    Path("in").mkdir(exist_ok=True)
    axes = {"time": ("time", [0.0], {"units": origin}), "lat": np.arange(6.0), "lon": np.arange(6.0)}
    for number, values in enumerate(15 + 0.5 * np.random.default_rng(0).normal(size=(5, 1, 6, 6))):
        change(xr.Dataset({field: (tuple(axes), values)}, axes), number).to_netcdf(f"in/{number}.nc")
    Path("o.csv").write_text(table)
    sources = [{"path": "o.csv", "field": field, "error": 0.3} | source]
    return inspect_job(load_settings({"state": {"ensemble": "in/*.nc", **dict(state)}, "observations": sources}))[0]


def passing(flags, column="qc", **keys):
    Path("f.csv").write_text(f"value,{column}\n" + "".join(f"{row},{flag}\n" for row, flag in enumerate(flags)))
    readings = readings_of(read_table(SourceConfig(path="f.csv", **keys)))
    readings.refuse_doubt()
    return [flag for flag, status in zip(flags, readings.status, strict=True) if status == 0]


@pytest.mark.parametrize(
    ("flags", "good"),
    [
        ([1, 1, 4, 2, 3, 9], [1, 1, 2]),
        (["good", "BAD", "Probably good", "suspect", ""], ["good", "Probably good", ""]),
        (["A", "P:e", "P Ice", "A:e"], ["A", "P:e", "A:e"]),
        ([0, 0], [0, 0]),
    ],
)
def test_values_flagged_bad_are_left_out(flags, good):
    assert passing(flags) == good


@pytest.mark.parametrize(
    ("flags", "column"), [([0, 1], "qc"), ([1, 4], "quality_level"), ([4, 4], "qc"), (["X", "Y"], "qc")]
)
def test_flags_that_providers_use_differently_are_asked_about(flags, column):
    with pytest.raises(mf.InputError, match="accept"):
        passing(flags, column)
    assert passing(flags, column, accept=[flags[0]])[0] == flags[0]


def test_a_files_own_flag_meanings_come_first():
    notes = {"flag_values": np.int8([1, 4, 5]), "flag_meanings": "bad_data acceptable_quality best_quality"}
    variables = {"sst": ("n", [1.0, 2, 3], {"ancillary_variables": "qc"}), "qc": ("n", np.int8([1, 4, 5]), notes)}
    xr.Dataset(variables).to_netcdf("o.nc")
    assert (readings_of(read_table(SourceConfig(path="o.nc"))).status == 0).tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("codes", "named"),
    [([-999, -9999], [-999]), ([-9998, -9999], None), ([-9998, -9999], [-9999]), ([999.9, 9999], [9999])],
)
def test_no_fill_code_hides_behind_another(codes, named):
    table = f"{HEAD}\n" + "".join(
        f"{NOW},{x % 6},{x // 6},{value}\n" for x, value in enumerate([15, 15.2, *codes, *codes])
    )
    with pytest.raises(mf.InputError, match="may be a fill value"):
        job(table, missing=named)
    assert job(table, missing=codes)["counts"]["used"] == 2


@pytest.mark.parametrize("wild", [999, -99, 150])
def test_a_wild_cell_is_refused(wild):
    def spoil(member, number):
        if number == 2:
            member["sst"][0, 2, 2] = wild
        return member

    with pytest.raises(mf.InputError, match=f"2.nc: sst is {wild} at"):
        job(f"{HEAD}\n{NOW},1,1,15\n", spoil)


def test_twins_and_members_of_another_time_are_refused():
    table = f"{HEAD}\n{NOW},1,1,15\n"
    with pytest.raises(mf.InputError, match="has the same sst as"):
        job(table, lambda member, number: member * (number > 1) + 15 * (number <= 1))
    with pytest.raises(mf.InputError, match="is of 2024-03-01"):
        job(table, state={"time": "2024-03-02"})


@pytest.mark.parametrize(
    "timeless", [{"origin": "days since the start"}, {"change": lambda member, _: member.isel(time=0, drop=True)}]
)
def test_members_with_no_readable_time_take_no_rows_of_other_years(timeless):
    table = f"{HEAD}\n{NOW},1,1,15\n2019-08-01T00:00Z,2,2,16\n"
    with pytest.raises(mf.InputError, match=r"Set state\.time"):
        job(table, **timeless)
    assert job(table, state={"time": NOW}, **timeless)["counts"]["used"] == 1


@pytest.mark.parametrize("column", ["depth", "pressure (dbar)"])
def test_a_surface_field_takes_only_rows_near_the_surface(column):
    table = f"{HEAD},{column}\n{NOW},1,1,15,3\n{NOW},2,2,4,1000\n"
    assert job(table)["sources"][0]["counts"] | {"used": 1, "outside": 1} == job(table)["counts"]
    assert job(table, field="ssh", error=9)["counts"]["used"] == 2
    with pytest.raises(mf.InputError, match="no stated depth"):
        job(table, field="temp")


SEA = np.tile(np.arange(6) > 0, (6, 1))


@pytest.mark.parametrize(
    ("field", "name", "values", "notes", "masked"),
    [
        ("sst", "mask", SEA, {}, 6),
        ("sst", "land_mask", ~SEA, {}, 6),
        ("sst", "mask", 2 - SEA, {"flag_masks": [1, 2], "flag_meanings": "water land"}, 6),
        ("soil_moisture", "mask", SEA, {"flag_values": [0, 1], "flag_meanings": "land water"}, 30),
        ("t2m", "lsm", ~SEA, {}, 0),
        ("sst", "cloud_mask", SEA, {}, 0),
    ],
)
def test_a_mask_in_the_members_is_applied_to_its_own_side(field, name, values, notes, masked):
    def with_mask(member, _):
        return member.assign({name: (("lat", "lon"), values.astype("i1"), notes)})

    table = f"{HEAD}\n{NOW},0,1,15\n{NOW},3,1,15\n"
    assert job(table, with_mask, field=field)["fields"][field]["masked"] == masked
    assert job(table, with_mask, {"mask": []}, field=field)["fields"][field]["masked"] == 0


def test_a_land_mask_beside_a_field_of_unknown_kind_is_asked_about():
    with pytest.raises(mf.InputError, match=r"state\.mask = 'landmask'"):
        job(f"{HEAD}\n{NOW},1,1,15\n", lambda member, _: member.assign(landmask=(("lat", "lon"), 1 * SEA)), field="q")


def test_currents_on_a_turned_grid_are_turned_with_no_word_said():
    lon, lat = turned(I, J)
    places = {"lon": (("y", "x"), lon), "lat": (("y", "x"), lat)}

    def flow(_, number):
        return xr.Dataset({"u": (("y", "x"), 0 * I + 0.01 * (number - 2)), "v": (("y", "x"), 0 * I + 1)}, places)

    row = f"lon,lat,value\n{lon[2, 2]},{lat[2, 2]},0\n"
    angle = np.arctan2(lat[2, 3] - lat[2, 2], (lon[2, 3] - lon[2, 2]) * np.cos(np.radians(lat[2, 2])))
    assert job(row, flow, field="u")["sources"][0]["forecast_misfit"] == pytest.approx(abs(np.sin(angle)), abs=0.01)
    assert job(row, flow, field="u", direction="grid")["sources"][0]["forecast_misfit"] < 1e-9


def test_each_place_gives_its_nearest_row_within_half_an_hour():
    rows = ["00:00Z,1,1", "00:10Z,1,1", "00:10Z,2,2", "00:20Z,2,2", "06:00Z,2,2"]
    assert job(HEAD + "".join(f"\n2024-03-01T{row},15" for row in rows))["counts"]["used"] == 2


def test_a_row_that_is_hours_off_is_asked_about_and_a_gap_in_a_series_is_not():
    table = f"{HEAD}\n{NOW},1,1,15\n2024-03-01T02:00Z,2,2,15\n"
    with pytest.raises(mf.InputError, match=r"row 3.*window"):
        job(table)
    assert job(table, window="3 hours")["counts"]["used"] == 2
    assert job(table + "2024-02-29T23:00Z,2,2,15\n")["counts"]["used"] == 1


def test_a_row_that_is_there_twice_counts_once():
    assert job(f"{HEAD}\n{NOW},1,1,15\n{NOW},1,1,15\n{NOW},1,1,15.1\n")["counts"]["used"] == 2


def test_a_plain_table_needs_an_error():
    Path("t.csv").write_text("cycle,index,value\n1,0,290\n")
    with pytest.raises(mf.InputError, match="has no error"):
        mf.read_observations("t.csv", 2)


def test_a_zone_with_a_shared_name_is_asked_about():
    table = f"{HEAD}\n2024-03-01 08:00 CST,1,1,15\n"
    with pytest.raises(mf.InputError, match="several time zones"):
        job(table)
    assert job(table, zone="UTC+8")["counts"]["used"] == 1


@pytest.mark.parametrize("given", ["valid_time", "step"])
def test_a_forecast_product_is_of_its_valid_time(given):
    since = "hours since 2023-07-10"
    times = {
        "time": ((), 6.0, {"standard_name": "forecast_reference_time", "units": since}),
        "valid_time": ((), 30.0, {"standard_name": "time", "units": since}),
        "step": ((), 24.0, {"standard_name": "forecast_period", "units": "hours"}),
    }
    xr.Dataset({"t2m": ("lon", [290.0])}, {"lon": [3.0], "time": times["time"], given: times[given]}).to_netcdf("o.nc")
    Path("o.csv").write_text("time,valid_time,value\n2023-07-10T06:00Z,2023-07-11T06:00Z,290\n")
    for name in ("o.nc", "o.csv"):
        seconds = readings_of(read_table(SourceConfig(path=name))).times.numbers[0]
        assert np.datetime64(int(seconds), "s") == np.datetime64("2023-07-11T06:00")


@pytest.mark.parametrize(
    "text", ["a,b\n1,−1.25\n", "t;temp (°C)\n1;2,5 €\n", "x,y\n1,2\n" * 9000 + "µ\n", "1\n"], ids=len
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_text_reads_alike_in_every_usual_encoding(text, encoding):
    text = text.replace("−", "–") if encoding == "cp1252" else text
    Path("t.txt").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert read_text(Path("t.txt")) == text


def test_any_other_encoding_can_be_named():
    Path("t.csv").write_bytes("観測所,水温\n東京,15.5\n".encode("shift_jis"))
    table = read_table(SourceConfig(path="t.csv", encoding="shift_jis"))
    assert list(table.columns) == ["観測所", "水温"]
