import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxmfenkf as mf

GRID = mf.models.QG(7, 15).grid
CLEAN = "cycle,x,y,value,error\n1,0.25,1.5,-1.25,0.5\n1,0.5,0.75,2.5,0.5\n3,0.25,1.5,1234.5,0.25\n"
DATED = "time,index,value\n{},3,1.5\n{},3,2.5\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "obs.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return mf.read_observations(path, GRID, **{"error": 1.0} | options)

    return read


def assert_clean(observations):
    np.testing.assert_array_equal(observations.values, [[2.5, -1.25], [np.nan, np.nan], [np.nan, 1234.5]])
    np.testing.assert_array_equal(observations.points, [[0.75, 0.5], [1.5, 0.25]])
    np.testing.assert_array_equal(observations.error[~np.isnan(observations.values)], [0.5, 0.5, 0.25])


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        ("Bouée n° 3, été\n\n" + CLEAN + ",,,,\n").encode("cp1252"),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
        CLEAN.replace("1234.5", '"1,234.5"').replace("-", "−"),
        CLEAN.replace(",", "   "),
        CLEAN.replace("cycle,x,y,value,error", ' Cycle , X,"Y" ,VALUE,Error '),
        "note,value,error,y,x,cycle\n=1+1,1234.5,.25,1.5,.25,3\n\nb,2.5,.5,.75,.5,1\n,-125e-2,.5,1.5,.25,1.0\n",
        CLEAN + "2,0.25,1.5,NA,\n2,0.5,0.75,#N/A,n/a\n3,0.5,0.75,,0.5\n",
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(read, content):
    assert_clean(read(content))


def test_a_netcdf_table_by_row_or_by_station(read, tmp_path):
    read(CLEAN)
    rows = pd.read_csv(tmp_path / "obs.csv").rename_axis("row").to_xarray()
    rows.to_netcdf(tmp_path / "rows.nc", engine="scipy")
    assert_clean(mf.read_observations(tmp_path / "rows.nc", GRID))
    stations = xr.Dataset(
        {"value": (("station", "cycle"), [[-1.25, 1234.5], [2.5, np.nan]]), "error": ("cycle", [0.5, 0.25])},
        {"cycle": [1, 3], "x": ("station", [0.25, 0.5]), "y": ("station", [1.5, 0.75])},
    )
    packing = {"value": {"dtype": "int16", "scale_factor": 0.25, "_FillValue": -999}}
    stations.to_netcdf(tmp_path / "stations.nc", engine="h5netcdf", encoding=packing)
    assert_clean(mf.read_observations(tmp_path / "stations.nc", GRID))


@pytest.mark.parametrize(
    ("dates", "options"),
    [
        (("2024-02-01T12:00", "2024-02-13 00:00"), {}),
        (("2024-02-01T14:00+02:00", "2024-02-13T00:00Z"), {}),
        (("01.02.2024 12:00", "13.02.2024"), {}),
        (("2/1/24 12:00 PM", "2/13/24"), {}),
        (("1 Feb 2024 12:00", "13-Feb-2024"), {}),
    ],
)
def test_dates(read, dates, options):
    observations = read(DATED.format(*dates), start="2024-02-01", time_unit="6 hours", **options)
    np.testing.assert_allclose(observations.durations, [2, 46])


def test_times_on_the_models_beat_become_cycles(read):
    observations = read(DATED.format(0.1, 0.30000001), interval=0.1)
    assert observations.durations is None
    np.testing.assert_array_equal(observations.values, [[1.5], [np.nan], [2.5]])


def test_a_moving_network_is_padded(read):
    observations = read(
        "cycle,index,value\n" + "".join(f"{c},{10 * c + i},{i}\n" for c in range(1, 5) for i in range(1 + c % 2))
    )
    assert not observations.fixed_network
    np.testing.assert_array_equal(observations.indices[~np.isnan(observations.values)], [10, 11, 20, 30, 31, 40])


@pytest.mark.parametrize(
    ("content", "message", "answer", "last"),
    [
        (CLEAN.replace("1234.5", "-9999"), "row 4: value = -9999 may be a fill value", {"missing": [-9999]}, -1.25),
        (CLEAN.replace("1234.5", "-9999"), "fill value", {"missing": []}, -9999),
        (CLEAN + "3,0.25,1.5,0.5,0.25\n", "row 5: duplicate of row 4", {"duplicates": "mean"}, 617.5),
        ('cycle,index,value\n1,0,"1,234"\n', "decimals or thousands", {"decimal": ","}, 1.234),
        ("cycle;index;value\n1;0;0,5\n2;0;1.234\n", "row 3: .* is ambiguous", {"decimal": ","}, 1234),
        (DATED.format("01/02/2024", "02/01/2024"), "day or the month", {"date_order": "day-first"}, 1.5),
    ],
)
def test_what_is_ambiguous_is_asked_and_can_be_answered(read, content, message, answer, last):
    clock = {"start": "2024-01-01", "time_unit": "day"}
    with pytest.raises(mf.InputError, match=message):
        read(content, **clock)
    values = read(content, **clock, **answer).values
    assert values[~np.isnan(values)][-1] == last


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            CLEAN.replace("0.5,0.75", "1.31,0.75"),
            r"obs.csv, row 3: x = 1.31 lies outside the domain \[0, 1\]. Are x and y swapped",
        ),
        (CLEAN.replace("2.5,0.5", "2.5,-0.5"), "row 3: error = -0.5"),
        (CLEAN[:-14], "row 4: 3 cells.*truncated"),
        (CLEAN.replace("2.5", "2,5"), "row 3: 6 cells"),
        (CLEAN.replace("2.5", "__import__('os')"), "row 3: .* is not a number"),
        (CLEAN.replace("\n3,", "\n0,"), "row 4: cycle = 0"),
        (CLEAN.replace("value", "psi"), "no header row"),
        (DATED.format("2024-01-01", "2024-01-02"), "Declare start"),
        ("", "is empty"),
    ],
)
def test_bad_tables_name_their_row(read, content, message):
    with pytest.raises(mf.InputError, match=message):
        read(content)


def test_a_huge_table_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(10**9)
    with pytest.raises(mf.InputError, match="the limit is 500 MB"):
        mf.read_observations(tmp_path / "huge.csv", GRID)
