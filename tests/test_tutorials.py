"""The tutorials, on the real Veros and Raven: pip install ".[models]"."""

import json
import runpy
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("examples")]


def summary(cli, *words):
    result = cli(*words, "--json")
    assert result.exit_code == 0, result.output
    print(*words, result.stdout)
    return json.loads(result.stdout)


def test_raven_from_a_calibration_to_a_forecast(cli):
    if not shutil.which("raven"):
        pytest.skip("raven is not installed")
    subprocess.run([sys.executable, "raven_data.py"], check=True)
    misfits = summary(cli, "invert", "raven.toml", "--out", "calibrated")["misfits"]
    assert misfits[-1] < misfits[0] / 5
    (gauge,) = summary(cli, "cycle", "raven.toml", "--out", "river")["sources"]
    assert gauge["forecast_misfit"] < 0.7 * gauge["free_misfit"]
    summary(cli, "forecast", "raven.toml", "--from", "river", "--length", "5 days", "--out", "ahead")
    skill = pd.DataFrame(summary(cli, "score", "raven.toml", "ahead")["skill"])
    assert skill["lead"].tolist() == [1, 2, 3, 4, 5] and (skill["misfit"] < 2 * skill["spread"]).all()


def test_veros_keeps_our_increment_from_its_spin_up_to_a_forecast(cli):
    pytest.importorskip("veros")
    twin = runpy.run_path("veros_twin.py")
    twin["start"]()
    summary(cli, "cycle", "veros.toml", "--out", "ocean", "--set", "cycle.end=2024-01-11T00:00:00Z")

    # One step from the analysis, against one from the free run, which is the forecast that it corrected.
    ends = []
    for number, start in enumerate(["ocean/members/fine.h5", "ocean/.jaxmfenkf/cycle/0001/free/fine.h5"]):
        twin["veros"]("fine", 0.5, restart_input_filename=start, restart_output_filename=f"end{number}.h5")
        ends.append(twin["temperature"](f"end{number}.h5"))
    increment = np.nan_to_num(xr.load_dataset("ocean/cycles/0001/analysis.nc")["core_temp_increment"][2:-2, 2:-2])
    kept = np.sum((ends[0] - ends[1]) * increment) / np.sum(increment**2)
    print("kept of the increment:", kept)
    assert 0.9 < kept < 1.05

    (floats,) = summary(cli, "cycle", "veros.toml", "--out", "ocean", "--resume")["sources"]
    assert floats["forecast_misfit"] < 0.8 * floats["free_misfit"]
    summary(cli, "forecast", "veros.toml", "--from", "ocean", "--length", "20 days", "--out", "ahead")
    errors = [twin["score"](path) for path in ("ocean/cycles/0004/analysis.nc", "ahead/forecast.nc")]
    print("surface errors:", errors)
    assert max(errors) < 0.2
