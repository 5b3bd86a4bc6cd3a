"""What users stored with any release still opens."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr
from support import ROOT, approx, summary

import jaxmfenkf as mf

FIXTURES = ROOT / "tests/fixtures"


class TestFormatVersion1:
    """These files were written by the first release. They are never regenerated."""

    @pytest.fixture(autouse=True)
    def copies(self, cli):
        shutil.copytree(FIXTURES / "v1", ".", dirs_exist_ok=True)

    def test_a_result_plots_and_continues_and_a_checkpoint_resumes(self, cli):
        stored = xr.load_dataset("finished/result.nc")
        assert cli("plot", "finished/result.nc").exit_code == 0
        for folder in ("finished", "interrupted"):
            summary(cli("run", "run.toml", "--set", "problem.cycles=8", "--out", folder, "--resume", "--json"))
        continued, resumed = (xr.load_dataset(f"{folder}/result.nc") for folder in ("finished", "interrupted"))
        xr.testing.assert_equal(continued["mean"][:, :6], stored["mean"])
        xr.testing.assert_allclose(continued["mean"], resumed["mean"], atol=1e-3)

    def test_a_level_loads(self):
        level, state = mf.load_level("level.nc"), np.array([1.0, 2, 3])
        np.testing.assert_allclose(level.lift(level.model.tendency(level.project(state))), [10, 23, -6], atol=1e-2)

    def test_a_sweep_is_reused(self, cli):
        best = json.loads(xr.load_dataset("sweep/sweep.nc").attrs["best"])
        again = summary(cli("sweep", "run.toml", "--out", "sweep", "--json"))
        assert again["reused"] == again["runs"] == 2 and again["best"]["mean"] == approx(best["mean"])

    def test_a_later_version_is_refused(self, cli):
        xr.load_dataset("sweep/sweep.nc").assign_attrs(format_version=99).to_netcdf("later.nc", engine="h5netcdf")
        assert "Upgrade jaxmfenkf" in cli("plot", "later.nc").stderr


class TestFormatVersion2:
    """Named fields, sources and the offline analysis. These files are never regenerated either."""

    @pytest.fixture(autouse=True)
    def copies(self, cli):
        shutil.copytree(FIXTURES / "v2", ".", dirs_exist_ok=True)

    def test_a_result_continues_and_a_checkpoint_resumes(self, cli):
        stored, feedback = (xr.load_dataset(f"finished/{name}.nc") for name in ("result", "observations"))
        for folder in ("finished", "interrupted"):
            summary(cli("run", "run.toml", "--set", "problem.cycles=6", "--out", folder, "--resume", "--json"))
            result, statuses = (xr.load_dataset(f"{folder}/{name}.nc") for name in ("result", "observations"))
            xr.testing.assert_equal(result["level"][:, :4], stored["level"])
            np.testing.assert_array_equal(statuses["analysis"][:4], feedback["analysis"][:4])
            np.testing.assert_allclose(statuses["analysis"][4:], [2.0, 2.1], atol=0.5)

    def test_a_level_loads_and_a_sweep_is_reused(self, cli):
        level = mf.load_level("level.nc")
        moved = level.lift(level.model.advance(level.project(np.array([1.0, 1, 1, 2])), 1.0))
        np.testing.assert_allclose(moved, [1.1, 1.1, 1.1, 2], atol=0.02)
        assert summary(cli("sweep", "run.toml", "--out", "sweep", "--json"))["reused"] == 1

    def test_an_emulator_loads(self):
        """It has learned to average each point with the one before it."""
        moved = mf.load_level("emulator.nc").model.advance(np.eye(8)[2], 1.0)
        np.testing.assert_allclose(moved, [0, 0, 0.5, 0.5, 0, 0, 0, 0], atol=0.1)

    def test_an_analysis_plots_and_its_inflation_carries_on(self, cli):
        assert cli("plot", "analysed/analysis.nc").exit_code == 0
        summary(
            cli("analyse", "analyse.toml", "--set", "state.inflation=analysed/inflation.nc", "--out", "next", "--json")
        )
        first, second = (xr.load_dataset(f"{folder}/inflation.nc")["level"] for folder in ("analysed", "next"))
        assert first[1] > 1.04 and second[1] > first[1] + 0.03
