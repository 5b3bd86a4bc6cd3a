"""Named fields and sources of observations, through every command."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import KEY, globe, sets, summary

import jaxmfenkf as mf

FACTORY = """
import jaxmfenkf as mf, xarray as xr
def step(state, duration, rate):
    return {"temp": rate * state["temp"], "spread": state["spread"] + 0.1 * state["temp"][0]}
def make():
    fields = mf.Fields.from_xarray(xr.load_dataset("states.nc"))
    return mf.models.StepModel(step, fields, parameters={"rate": 0.9})
"""
CONFIG = """
[problem]
model = "ocean:make"
initial = "states.nc"
interval = 1
start = 2024-03-01
time_unit = "1 day"
[filter]
kind = "enkf"
members = 6
update = "transform"
localization = 3000
lag = 1
[[observations]]
path = "buoys.csv"
field = "temp"
at = { depth = 0 }
accept = [1]
window = "3 hours"
error = 0.5
[[observations]]
path = "gauge.csv"
field = "spread"
at = { lon = 30, lat = 20 }
error = 5
use = false
"""
BUOYS = """time,lon,lat,sst (degC),qc
2024-03-02T01:00Z,30,20,-272.15,1
2024-03-02T00:00Z,-60,-30,-273.15,1
2024-03-02T09:00Z,30,20,-270,1
2024-03-03T00:00Z,200,40,-270,1
2024-02-09T12:00Z,30,40,-270,1
2024-03-04T00:00Z,30,20,,1
2024-03-04T00:00Z,45,0,-272,4
2024-03-05T00:00Z,45,0,-272,1
"""


@pytest.fixture(autouse=True)
def project(cli):
    globe(members=6).rename(ssh="spread").to_netcdf("states.nc")  # A field with the name of one of our series.
    texts = {
        "ocean.py": FACTORY,
        "run.toml": CONFIG,
        "buoys.csv": BUOYS,
        "gauge.csv": "date,level (cm)\n2024-03-03,25\n",
    }
    for name, text in texts.items():
        Path(name).write_text(text)


@pytest.mark.slow
def test_a_run_writes_each_field_and_the_fate_of_each_row_and_continues(cli):
    report = summary(cli("run", "run.toml", "--out", "whole", "--json"))
    result, statuses = (xr.load_dataset(f"whole/{name}.nc") for name in ("result", "observations"))
    assert statuses["status"].values.tolist() == [
        "used", "used", "outside", "masked", "outside", "missing", "flagged", "used", "withheld",
    ]  # fmt: skip
    assert report["counts"]["used"] == 3 and report["cycles"] == 4 and report["temp_spread"] > 0
    assert statuses["value"][[0, 8]].values == pytest.approx([1, 0.25]) and statuses["error"][8] == pytest.approx(0.05)
    at = result.isel(seed=0).sel(lon=30, lat=20, depth=0)
    assert statuses["analysis"][[0, 8]].values == pytest.approx(
        [at["temp"].values[0], at["spread"].values[1]], abs=1e-5
    )
    assert report["withheld_misfit"] == pytest.approx(((0.25 - float(at["spread"][1])) / 0.05) ** 2, rel=1e-3)
    assert result["temp"].attrs["units"] == "K" and str(result["time"].values[0]).startswith("2024-03-02")
    np.testing.assert_array_equal(
        result["temp_uncertainty"][0, 0].isnull(), xr.load_dataset("states.nc")["temp"][0].isnull()
    )
    assert Path("whole/observations.png").exists() and str(Path.cwd()) not in str(result.attrs) + str(statuses.attrs)

    summary(cli("run", "run.toml", "--out", "parts", *sets("problem.cycles=2"), "--json"))
    summary(cli("run", "run.toml", "--out", "parts", "--resume", "--json"))
    parts = xr.load_dataset("parts/result.nc")
    xr.testing.assert_allclose(parts.drop_vars("missing"), result.drop_vars("missing"), atol=1e-5)
    assert (result["missing"] - parts["missing"]).values.tolist() == [[1, 1, 0, 0]]  # One buoy had not yet reported.
    xr.testing.assert_allclose(xr.load_dataset("parts/observations.nc"), statuses, atol=1e-5)

    checker = [Path(sys.executable).with_name("compliance-checker"), "--test=cf:1.10", "--criteria=normal"]
    checked = subprocess.run([*checker, "whole/result.nc"], capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout


@pytest.mark.slow
def test_a_source_can_be_swept_and_a_filter_tuned_on_sources(cli):
    swept = summary(cli("sweep", "run.toml", *sets("sweep.observations.0.localization=[500, 4000]"), "--json"))
    scores = xr.load_dataset("results/sweep/sweep.nc")
    assert swept["best"]["score"] == "withheld_misfit" and len(np.unique(scores["temp_spread"])) == 2
    summary(cli("tune", "run.toml", *sets("tune.passes=1", "filter.lag=0"), "--json"))
    assert str(Path.cwd()) not in Path("results/tune/tuned.toml").read_text()
    assert mf.build("results/tune/tuned.toml")[1].cycles == 4


def test_memory_follows_the_number_of_observations_and_the_result_does_not_change():
    rng, fields = np.random.default_rng(0), mf.Fields({"h": mf.Grid(30)})
    rows = pd.DataFrame(
        {"cycle": [1] * 600 + list(range(3, 601)), "x": rng.uniform(0, 29, 1198), "value": rng.normal(size=1198)}
    )
    rows.to_csv("long.csv", index=False)
    rows[:603].to_csv("short.csv", index=False)
    long, short = (mf.read_observations(name, fields, error=1, interval=1) for name in ("long.csv", "short.csv"))
    assert long.values.size == 1198 and short.values.ndim == 2
    initial, model = rng.normal(size=(5, 30)), mf.models.StepModel(lambda x, duration: x, fields)
    problems = [mf.Problem(model, x, interval=1, initial=initial) for x in (long, short)]
    filter = mf.EnKF(members=5, update="deterministic")  # The two layouts would give a value different perturbations.
    np.testing.assert_allclose(*(mf.assimilate(filter, x, KEY, cycles=5).mean for x in problems), atol=1e-9)


def test_dense_data_are_thinned_or_averaged_to_the_grid():
    Path("dense.csv").write_text("cycle,x,value,error\n1,0.9,1,1\n1,1.3,6,2\n1,3,7,1\n")
    thin, average = (mf.read_observations("dense.csv", 5, to_grid=way) for way in ("thin", "average"))
    assert thin.values.tolist() == [[1, 7]] and average.values[0] == pytest.approx([2, 7])
    assert average.error[0] == pytest.approx([0.8**0.5, 1]) and average.points[:, 0] == pytest.approx([0.98, 3])


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("observations.1.units=kg", "'kg' cannot be converted to 'm'"),
        ("observations.0.at={}", "gives no depth"),
        ("observations.0.field=tmp", "Did you mean 'temp'"),
        ("observations.0.acept=[1]", "Did you mean 'observations.0.accept'"),
        ("problem.start=2025-01-01", "outside the time window. Its times run from 2024-02-09T12:00:00Z"),
    ],
)
def test_bad_sources_are_refused_by_name(cli, override, message):
    outcome = cli("run", "run.toml", *sets(override))
    assert outcome.exit_code == 2 and message in outcome.stderr


def test_inspect_lists_quantities_and_prints_a_block_that_runs(cli):
    Path("two.csv").write_text('time,"a ""b""",c\n2024-03-02,1,2\n')
    assert summary(cli("inspect", "two.csv", "--json"))["quantities"] == ['a "b', "c"]
    block = json.loads(
        cli(
            "inspect", "two.csv", *sets("columns.value=c", "error=1", "at={lon=1, lat=2}", "field=spread"), "--json"
        ).stdout
    )["block"]
    Path("pasted.toml").write_text(CONFIG.partition("[[")[0] + block)
    assert mf.build("pasted.toml")[1].observations.values.tolist() == [[2]]
