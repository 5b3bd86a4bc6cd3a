import json
import os
import subprocess
import sys
import time
import tomllib
import types
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import LORENZ, approx, compilations, sets, summary

import jaxmfenkf as mf
from jaxmfenkf.core.numerics import on_device
from jaxmfenkf.experiments import tuning
from jaxmfenkf.experiments.parameters import find_parameter
from jaxmfenkf.io.files import stamp, write_csv

BASE = {
    "problem": {"model": "lorenz96", "cycles": 30, "spinup": 5},
    "filter": {"kind": "enkf", "members": 24, "inflate": "analysis"},
}
WORDS = [
    *LORENZ,
    *sets("filter.inflate=analysis", "problem.cycles=30", "problem.spinup=5", "run.seeds=[0, 1]"),
    "--json",
]


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_each_shape_compiles_once_and_each_cell_is_its_own_run():
    grid = {"filter.members": [10, 12], "filter.inflation": [1.0, 1.1, 1e3], "filter.localization": [2, 4.0]}
    config = BASE | {
        "sweep": grid | {"problem.parameters.forcing": [8, 8.5]},
        "run": {"seeds": [0, 3, 4], "precision": "float64"},
    }
    with compilations() as compiled:
        dataset = mf.sweep(config, progress=False)
    assert sum("run_batch" in name for name in compiled) == 1  # Ten members run inside twelve.
    assert dataset["rmse"].shape == (2, 3, 2, 2, 3)
    assert (dataset["diverged_at"][:, 2] > 0).all() and dataset["rmse"][:, 2].isnull().all()
    assert dataset["rmse"][:, :2].notnull().all()
    problem = mf.presets.lorenz96(cycles=30, spinup=5, forcing=8.5)
    alone = mf.assimilate(
        mf.EnKF(members=10, inflation=1.1, inflate="analysis", localization=2.0), problem, jax.random.key(3)
    )
    assert dataset["rmse"][0, 1, 0, 1, 1] == approx(alone.rmse, rel=1e-8)
    assert json.loads(dataset.attrs["best"])["mean"] == approx(dataset["rmse"].mean("seed").min())


def test_an_extended_sweep_runs_only_what_is_new_and_another_experiment_is_refused(cli):
    first = summary(cli("sweep", *WORDS, "--set", "sweep.filter.inflation=[1.05, 1000]"))
    grown = summary(cli("sweep", *WORDS, "--set", 'sweep."filter.inflation"=[1.05, 1.1, 1.2, 1000]'))
    assert [[result[key] for key in ("runs", "reused", "diverged")] for result in (first, grown)] == [
        [4, 0, 2],
        [8, 4, 2],
    ]
    table = pd.read_csv("results/sweep/sweep.csv")
    np.testing.assert_allclose(table["rmse"], xr.load_dataset("results/sweep/sweep.nc")["rmse"].values.ravel())

    def contents():
        return {path: path.read_bytes() for path in Path("results").rglob("*") if path.is_file()}

    before = contents()
    refused = cli("sweep", *WORDS, *sets("sweep.filter.inflation=[1.05]", "filter.update=transform"))
    assert refused.exit_code == 2 and "filter.update was perturbed" in refused.stderr and contents() == before


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["sweep", "--set", "sweep.filter.inflation=[]"], "an empty list"),
        (["sweep", "--set", "sweep.filter.inflaton=[1.1]"], "Did you mean 'filter.inflation'"),
        (
            ["sweep", *(w for k in ("lag", "members") for w in ("--set", f"sweep.filter.{k}={list(range(2, 999))}"))],
            "1,988,018 runs",
        ),
        (["sweep", "--set", "sweep.filter.lag=[1000000000]"], "filter.lag = 1000000000 needs about"),
        (["sweep", "--set", "sweep.filter.lag=[1]", "--scheduler", "tcp://127.0.0.1:1"], "could not be reached"),
        (["tune", "--set", 'tune.parameters=["filter.members"]'], "filter.members is not differentiable"),
        (["tune", "--set", 'tune.parameters=["filter.inflaton"]'], "Did you mean 'filter.inflation'"),
        (["tune", "--set", 'tune.parameters=["filter.localization"]'], "switched off"),
        (["tune", "--set", "tune.parameters=[]"], "an empty list"),
    ],
)
def test_bad_sweeps_and_tunings_are_refused_by_name(cli, words, message):
    outcome = cli(*words, *WORDS)
    assert outcome.exit_code == 2 and message in outcome.stderr
    assert not Path("results").exists()


def test_text_in_a_spreadsheet_stays_text(tmp_path):
    write_csv(tmp_path / "table.csv", pd.DataFrame({"name": ["=1+1", "a"], "score": [-1.0, 2]}), stamp("sweep", {}))
    assert pd.read_csv(tmp_path / "table.csv").iloc[0, :2].tolist() == ["'=1+1", -1]


@pytest.mark.parametrize("objective", ["rmse", "likelihood"])
def test_tuning_lowers_too_much_inflation_and_writes_a_configuration_that_runs(cli, objective):
    words = [*LORENZ, *sets("filter.members=40", "filter.inflation=1.5", f"tune.objective={objective}"), "--json"]
    tuned = summary(cli("tune", *words))
    assert 1.02 < tuned["parameters"]["filter.inflation"] < 1.2 and tuned["rmse_after"] < 0.7 * tuned["rmse_before"]
    assert (
        tomllib.loads(Path("results/tune/tuned.toml").read_text())["filter"]["inflation"]
        == tuned["parameters"]["filter.inflation"]
    )
    if objective == "rmse":
        rerun = summary(cli("run", "results/tune/tuned.toml", "--set", f"run.seeds={tuned['check_seeds']}", "--json"))
        assert rerun["rmse"] == approx(tuned["rmse_after"], rel=0.03)


def test_tuning_backs_off_from_a_step_that_diverges():
    def fragile(state, duration, gain):
        return jax.numpy.where(gain > 1.0, np.nan, gain * state)

    model = mf.models.StepModel(fragile, 1, parameters={"gain": 0.5})
    problem = mf.Problem(model, mf.Observations(1.2 ** np.arange(20.0)[:, None]), interval=1, initial=[[0.9], [1.1]])
    tuned = mf.tune(
        mf.EnKF(members=2),
        problem,
        jax.random.key(0),
        parameters=["problem.parameters.gain"],
        horizon=2,
        learning_rate=1.0,
    )
    assert 0.8 < tuned.parameters["problem.parameters.gain"] <= 1
    assert tuned.problem.model.parameters["gain"] == tuned.parameters["problem.parameters.gain"]


def test_both_modes_give_the_same_slope_through_a_model_that_chooses_its_steps():
    model = mf.models.QG(7, 15)
    states = 0.1 * np.random.default_rng(0).normal(size=(9, *model.shape))
    observations = mf.Observations(np.zeros((3, 6)), indices=np.arange(6) * 17, error=0.1)
    problem = mf.Problem(model, observations, interval=mf.models.DAY, initial=states)
    cell = on_device((mf.EnKF(members=4, inflation=1.1), problem))
    found = tuple(find_parameter(name, *cell) for name in ("filter.inflation", "problem.parameters.reynolds"))
    descent = tuning._Descent(cell, found, "misfit", 3, 1, 2, None)
    point = np.concatenate([x.start(cell) for x in found])
    runs = descent.first_runs(jax.random.key(0))
    forward, reverse = (descent.window(point, runs, mode).slope for mode in descent.modes)
    assert np.abs(forward).min() > 1e-8 and not np.allclose(*forward)
    np.testing.assert_allclose(forward, reverse, rtol=1e-8)


@pytest.mark.slow
def test_seeds_side_by_side_as_on_a_gpu_tune_alike(monkeypatch):
    def tuned():
        problem = mf.presets.lorenz63(cycles=10, spinup=0)
        return mf.tune(mf.EnKF(members=5, inflation=1.5), problem, jax.random.key(0), horizon=5, passes=1).path

    expected = tuned()
    jax.clear_caches()
    monkeypatch.setattr(tuning, "jax", types.SimpleNamespace(**vars(jax) | {"default_backend": lambda: "gpu"}))
    assert [step.objective for step in tuned()] == pytest.approx([step.objective for step in expected], rel=1e-6)


def looping(state, duration, gain, a, b):
    return jax.lax.while_loop(lambda x: x[0] < 1, lambda x: (x[0] + duration, gain * x[1]), (0 * duration, state))[1]


def with_own_slope(state, duration, gain, a, b):
    scaled = jax.custom_vjp(lambda x, y: x * y)
    scaled.defvjp(lambda x, y: (x * y, (x, y)), lambda kept, slope: ((slope * kept[1]).sum(), slope * kept[0]))
    return scaled(gain, state)


@pytest.mark.parametrize(("step", "names"), [(looping, ["gain", "a", "b"]), (with_own_slope, ["gain"])])
def test_a_model_that_allows_only_the_other_mode_is_tuned_in_that(step, names):
    model = mf.models.StepModel(step, 1, parameters={"gain": 0.5, "a": 1.0, "b": 1.0})
    problem = mf.Problem(model, mf.Observations(np.ones((20, 1))), interval=1, initial=[[0.9], [1.1]])
    keys = [f"problem.parameters.{name}" for name in names]
    tuned = mf.tune(mf.EnKF(members=2), problem, jax.random.key(0), parameters=keys, horizon=2, passes=4)
    assert tuned.parameters[keys[0]] == approx(1, abs=0.1)


class TestRealProcesses:
    CONFIG = BASE | {
        "sweep": {"filter.inflation": np.linspace(1.02, 1.3, 40).tolist()},
        "run": {"seeds": list(range(16))},
    }

    @pytest.fixture(scope="class")
    @classmethod
    def unbroken(cls):
        return mf.sweep(cls.CONFIG, progress=False)["rmse"]

    def test_a_killed_sweep_resumes_to_the_unbroken_one(self, cli, unbroken):
        import tomli_w

        Path("sweep.toml").write_text(tomli_w.dumps(self.CONFIG))
        environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_X64": "1"}
        with subprocess.Popen([sys.executable, "-m", "jaxmfenkf", "sweep", "sweep.toml"], env=environment) as process:
            try:
                wait_for(lambda: list(Path("results/sweep/runs").glob("[!.]*.json")) or process.poll() is not None)
            finally:
                process.kill()
        resumed = summary(cli("sweep", "sweep.toml", "--json"))
        assert 0 < resumed["reused"] < resumed["runs"] == 640
        xr.testing.assert_equal(xr.load_dataset("results/sweep/sweep.nc")["rmse"], unbroken)

    @pytest.mark.slow
    def test_a_dask_sweep_survives_losing_a_worker(self, unbroken, tmp_path):
        from concurrent.futures import ThreadPoolExecutor

        from distributed import LocalCluster

        options = {
            "host": "127.0.0.1",
            "dashboard_address": None,
            "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
        }
        with LocalCluster(n_workers=0, **options) as cluster, ThreadPoolExecutor() as pool:
            command = [
                sys.executable,
                "-m",
                "distributed.cli.dask_worker",
                cluster.scheduler_address,
                "--host",
                "127.0.0.1",
            ]
            command += ["--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--nthreads", "1"]
            workers = [subprocess.Popen(command) for _ in range(2)]
            try:
                wait_for(lambda: len(cluster.scheduler.workers) == 2)
                running = pool.submit(mf.sweep, self.CONFIG, out=tmp_path, scheduler=cluster.scheduler_address)
                wait_for(lambda: running.done() or list(tmp_path.glob("runs/[!.]*.json")))
                workers[0].kill()
                assert not running.done()
                np.testing.assert_allclose(running.result(timeout=180)["rmse"], unbroken, rtol=1e-3)
            finally:
                for worker in workers:
                    worker.kill()
                    worker.wait()
