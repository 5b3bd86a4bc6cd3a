import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support import LORENZ, ROOT, approx, compilations, sets, summary

from jaxmfenkf.io.checkpoints import Checkpoint

SHORT = [*LORENZ, *sets("problem.spinup=5", "run.checkpoint_every=10", "filter.lag=3"), "--json"]


def opened(folder):
    return xr.load_dataset(Path(folder, "result.nc"))


def test_the_papers_experiment_runs_and_plots(cli):
    result = summary(cli("run", *sets("problem.cycles=3", "problem.spinup=1", "filter.levels.0.rank=20"), "--json"))
    dataset = opened("results/run")
    assert dataset["mean"].dims == ("seed", "time", "y", "x") and dataset["mean"].dtype == np.float32
    assert result["rmse"] == approx(np.sqrt(((dataset["mean"] - dataset["truth"])[:, 1:] ** 2).mean()), rel=1e-4)
    assert result["status"] == "ok" and result["rmse"] < 1.5
    assert json.loads(dataset.attrs["configuration"])["filter"]["levels"][0]["members"] == 40
    assert cli("plot", "results/run/result.nc").exit_code == 0
    assert {path.name for path in Path("results/run").glob("*.png")} == {"summary.png", "result.png"}


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["filter.inflaton=1.1"], "Did you mean 'filter.inflation'"),
        (["filter.rank=5"], "Did you mean filter.levels.0.rank"),
        (["filter.members=1"], 'filter.members = 1: it should be at least 2, unless the kind is "anchored"'),
        (["filter.members=4.5"], "valid integer"),
        (["filter.kind=enfk"], "Did you mean 'enkf'"),
        (["filter.levels.0.rank=701"], "above the number of snapshots, 700"),
        (["filter.levels.3.rank=5"], "there is no '3'"),
        (["problem.spinup=350"], "spinup = 350 leaves none"),
        (["problem.truth=wrong.npy"], "wrong.npy: the array has shape (5, 63, 127)"),
        (["problem.truth=absent.nc"], "no such file"),
        (["problem.model=nowhere:make"], "cannot be imported"),
        (["filter.kind=enkf", "filter.gain_weight=0.3"], 'filter.gain_weight is not an option of kind "enkf"'),
        (["filter.kind=shrinkage", "filter.levels.0.rank=5"], "filter.levels is not an option"),
        (["filter.members"], "expected KEY=VALUE"),
    ],
)
def test_bad_input_is_one_message_before_any_compiling(cli, overrides, message):
    np.save("wrong.npy", np.zeros((5, 63, 127)))
    with compilations() as compiled:
        outcome = cli("run", *sets(*overrides))
    assert (outcome.exit_code, outcome.stdout, compiled) == (2, "", [])
    assert message in outcome.stderr and outcome.stderr.count("\n") == 1
    assert not Path("results").exists()


def test_an_output_folder_that_is_a_file_is_refused_at_once(cli):
    Path("notes").write_text("mine")
    for command in ("run", "sweep", "tune", "simulate"):
        outcome = cli(command, "--out", "notes/inside")
        assert outcome.exit_code == 2 and "notes is a file" in outcome.stderr


@pytest.mark.slow
def test_the_painter_draws_in_another_process_and_its_errors_come_back(tmp_path):
    code = """import pathlib, sys
from jaxmfenkf.cli.painter import painter
with painter() as draw:
    draw(*map(pathlib.Path, sys.argv[1:]))
assert "matplotlib" not in sys.modules and "jax" not in sys.modules"""
    command, image = [sys.executable, "-c", code], tmp_path / "summary.png"
    subprocess.run([*command, ROOT / "tests/fixtures/v1/finished/result.nc", image], check=True)
    assert image.read_bytes().startswith(b"\x89PNG")
    assert b"absent.nc: no such file" in subprocess.run([*command, "absent.nc", image], capture_output=True).stderr


def test_interrupted_and_continued_runs_equal_an_unbroken_one(cli, monkeypatch):
    unbroken = summary(cli("run", *SHORT, "--set", "problem.cycles=35", "--out", "whole"))

    append = Checkpoint.append

    def fail_later(self, *arguments):
        if self.cycles == 20:
            raise OSError("the disk is full")
        append(self, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "append", fail_later)
        assert cli("run", *SHORT, "--set", "problem.cycles=35", "--out", "broken").exit_code == 2
    resumed = cli("run", *SHORT, "--set", "problem.cycles=35", "--out", "broken")
    assert "20/35" in resumed.stderr and summary(resumed)["rmse"] == unbroken["rmse"]
    xr.testing.assert_equal(opened("broken"), opened("whole"))

    summary(cli("run", *SHORT, "--set", "problem.cycles=17", "--out", "grown"))
    before = Path("grown/result.nc").read_bytes()
    for words, message in (
        ([], "already exists"),
        (["--resume", "--set", "filter.inflation=1.2"], "was 1.1 and is now 1.2"),
    ):
        refused = cli("run", *SHORT, "--set", "problem.cycles=35", "--out", "grown", *words)
        assert refused.exit_code == 2 and message in refused.stderr
    assert Path("grown/result.nc").read_bytes() == before
    summary(cli("run", *SHORT, "--set", "problem.cycles=35", "--out", "grown", "--resume"))
    xr.testing.assert_equal(opened("grown"), opened("whole"))
    assert unbroken["smoothed_rmse"] < unbroken["rmse"]
    smoothed, truth = opened("whole")["smoothed"][0, 5:-3], opened("whole")["truth"][5:-3]
    assert unbroken["smoothed_rmse"] == approx(np.sqrt(((smoothed - truth) ** 2).mean()), rel=1e-4)


def test_a_blow_up_names_its_cycle_keeps_the_rest_and_exits_3(cli):
    outcome = cli("run", *SHORT, *sets("problem.cycles=35", "filter.inflation=1000", "filter.inflate=analysis"))
    result = summary(outcome, status=3)
    assert (result["status"], result["rmse"]) == ("diverged", None)
    assert f"cycle {result['diverged_at']}" in outcome.stderr and "Try localization" in outcome.stderr
    kept = opened("results/run")["mean"]
    assert kept.sizes["time"] == result["diverged_at"] - 1 and np.isfinite(kept).all()


def test_a_lost_filter_ends_with_status_4_and_a_healthy_one_does_not(cli):
    lost, healthy = (cli("run", *SHORT, "--set", f"filter.inflation={factor}") for factor in (0.8, 1.15))
    assert lost.exit_code == 4 and "lost the truth" in lost.stderr
    assert json.loads(lost.stdout)["status"] == "lost" and json.loads(lost.stdout)["rmse"] > 2
    assert summary(healthy)["rmse"] < 0.5 and "lost the truth" not in healthy.stderr


def test_simulated_files_give_the_presets_run_and_a_table_alone_has_no_truth(cli):
    summary(cli("simulate", "--model", "lorenz96", "--cycles", 35, "--out", "data", "--json"))
    assert cli("plot", "data/truth.nc").exit_code == 0 and Path("data/truth.png").stat().st_size
    Path("data/run.toml").write_text('[problem]\nobservations = "observations.csv"\n')
    preset = summary(cli("run", *SHORT, "--set", "problem.cycles=35"))
    assert summary(cli("run", *SHORT, "--set", "problem.truth=data/truth.nc"))["rmse"] == preset["rmse"]
    blind = summary(cli("run", "data/run.toml", *SHORT, *sets("problem.start=2024-01-01", "problem.time_unit=5 days")))
    assert blind["rmse"] is None and blind["spread"] == approx(preset["spread"], rel=1e-4)
    assert blind["observations"] == {"used": 1400, "missing": 0, "rejected": 0}
    assert opened(blind["out"])["time"].values[0] == np.datetime64("2024-01-01T06")

    table = Path("data/observations.csv")
    table.write_text(table.read_text().replace("\n2,5,", "\n2,5,1", 1).replace("1-", "1"))
    changed = cli(
        "run",
        "data/run.toml",
        *SHORT,
        *sets("problem.start=2024-01-01", "problem.time_unit=5 days"),
        "--out",
        blind["out"],
        "--resume",
    )
    assert changed.exit_code == 2 and "have changed" in changed.stderr
