"""Cycling an outside program, against the Kalman filter."""

import json
import os
import runpy
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
from support import KEY, ROOT, compilations, sets, summary

import jaxmfenkf as mf
from jaxmfenkf.core.numerics import replace
from jaxmfenkf.io.config import load_settings
from jaxmfenkf.workflows.cycling.analysis import refilling_matrix
from jaxmfenkf.workflows.cycling.command import cycle
from jaxmfenkf.workflows.resume import Request

PROGRAM = Path(__file__).with_name("tide.py")
TIDE = runpy.run_path(str(PROGRAM))
FIRST = np.random.default_rng(0).normal(size=(4, 8))
FIRST -= np.outer(FIRST @ (-1.0) ** np.arange(8) / 8, (-1.0) ** np.arange(8))  # The shortest wave cannot travel.
ROWS = [(6, 1, 0.5), (6, 5, -0.3), (12, 2, 0.8), (18, 3, 0.1), (18, 4, 0.2), (18, 6, -0.6)]


@pytest.fixture
def job(cli):
    for folder in ("start", "run", "coarse"):
        Path(folder).mkdir()
    for number, height in enumerate(FIRST):
        TIDE["write"](f"start/m{number}.nc", [0], [height])
    TIDE["write"]("coarse/restart.nc", [-50], [np.zeros(4)])
    command = json.dumps([sys.executable, str(PROGRAM), os.getcwd(), "{member}", "{cycle}", "{seconds}"])
    Path("c.toml").write_text(
        f'[state]\nensemble = "start/*.nc"\n[model]\nfolder = "run"\ncommand = {command}\nrestart = "restart.nc"\n'
        '[cycle]\nstart = 2024-03-01T00:00:00Z\nend = 2024-03-01T18:00:00Z\ninterval = "6 hours"\n'
        '[[observations]]\npath = "obs.csv"\nerror = 0.5\n'
    )
    observe(ROWS)
    return f'model.levels=[{{folder="coarse", command={command}, restart="restart.nc", members=5}}]'


def observe(rows):
    table = pd.DataFrame(rows, columns=["time", "x", "value"])
    table.assign(time=pd.Timestamp("2024-03-01") + pd.to_timedelta(table["time"], "h")).to_csv("obs.csv", index=False)


def plan(**faults):
    Path("plan.json").write_text(json.dumps(faults))


def run(out, *overrides, inspect=None, **options):
    """With no pictures."""
    return cycle(
        load_settings("c.toml", overrides), Request(Path(out), source=Path("c.toml"), **options), inspect=inspect
    )


def members(out, pattern="members/*.nc"):
    return np.array([xr.load_dataset(path)["h"].values[0] for path in sorted(Path(out).glob(pattern))])


def assert_kalman(out, rows=ROWS, first=FIRST, end=18):
    """The filter that stops at each row's own time."""
    mean, covariance, now = first.mean(axis=0), np.cov(first.T), 0
    for hour, x, value in [*sorted(rows), (end, None, None)]:
        step = np.array([TIDE["advance"](unit, hour - now) for unit in np.eye(8)]).T
        mean, covariance, now = step @ mean, step @ covariance @ step.T, hour
        if x is not None:
            gain = covariance[x] / (covariance[x, x] + 0.25)
            mean, covariance = mean + gain * (value - mean[x]), covariance - np.outer(gain, covariance[x])
    np.testing.assert_allclose(members(out).mean(axis=0), mean, atol=1e-9)
    np.testing.assert_allclose(np.cov(members(out).T), covariance, atol=1e-9)


def test_it_is_the_kalman_filter_compiles_once_and_is_extended(cli, job):
    assert summary(cli("inspect", "c.toml", "--json"))["forecasts"] == [12] and not Path("finished").exists()
    assert run("o", "cycle.end=2024-03-01T06:00:00Z", 'observations.0.name="a"')["cycles"] == 1
    assert "finished run" in cli("cycle", "c.toml", "--out", "o").stderr
    assert "observations.0.name was a" in cli("cycle", "c.toml", "--out", "o", "--resume").stderr
    done = cli("cycle", "c.toml", "--out", "o", "--resume", "--json", *sets("observations.0.name=a"))
    assert (summary(done)["cycles"], summary(done)["forecasts"], summary(done)["failed"]) == (3, [12], 0)
    assert "Warning" not in done.stderr and len(Path("finished").read_text().splitlines()) == 12
    assert_kalman("o")
    assert {x.name for x in Path("o/cycles/0001").iterdir()} == {
        f"{a}.{b}" for a in ("analysis", "observations") for b in ("nc", "png")
    }
    assert Path("o/summary.png").exists() and len(list(Path("o").rglob("m0.nc"))) == 2
    counts = []
    with compilations() as names:
        run("again", "filter.inflate=analysis", "filter.inflation=1.1", inspect=lambda _: counts.append(len(names)))
    assert counts[0] == counts[-1] > 0


@pytest.mark.parametrize("forecast", ["restart.nc", "out.nc"])
def test_rows_meet_the_record_of_their_own_time(job, forecast):
    rows = [(2, 1, 0.5), (4, 5, -0.3), (6, 2, 0.8), (8, 3, 0.1), (12, 4, 0.2)]
    observe(rows)
    plan(records=3, forecast=forecast)
    run("o", f"model.forecast={forecast}", "cycle.end=2024-03-01T12:00:00Z")
    assert_kalman("o", rows, end=12)
    assert xr.load_dataset("o/members/m0.nc").sizes["time"] == 1


def test_increments_and_the_programs_own_predictions_and_a_gap(job, caplog):
    rows = [(6, 1, 0.5), (6, 5, -0.3), (18, 1, 0.1), (18, 5, 0.2)]
    observe(rows)
    run("o", "model.increment=increment.nc", "observations.0.predicted=own.csv", 'model.keep=["*.csv"]')
    assert_kalman("o", rows)
    assert "no observation to use in cycle 2" in caplog.text and Path("o/cycles/0002/kept/m1/own.csv").exists()
    assert np.abs(members("o", "increments/*.nc")).max() > 0.01


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("exit", "the solver gave up"),
        ("nothing", "left its input"),
        ("stale", "is still of"),
        ("nan", "NaN"),
        ("hang", "timed out"),
    ],
)
def test_a_member_that_fails_is_named_and_the_others_go_on(job, caplog, fault, message):
    plan(**{"m1 1": fault, "m2 1": "once"})
    limit = ["model.timeout=2.0"] * (fault == "hang")
    report = run("o", "cycle.end=2024-03-01T06:00:00Z", *limit)
    assert (report["status"], report["failed"]) == ("ok", 1) and message in caplog.text
    assert "the solver gave up" in Path("o/logs/cycle-0001-m2-attempt-1.log").read_text()
    assert_kalman("o", ROWS[:2], FIRST[[0, 2, 3]], end=6)
    assert len(np.unique(members("o")[:, 0])) == 4
    assert fault != "hang" or not alive()


def alive():
    processes = [psutil.Process(int(x)) for x in Path("pids").read_text().split() if psutil.pid_exists(int(x))]
    return [x for x in processes if x.status() != psutil.STATUS_ZOMBIE]


def test_too_few_stop_the_run_and_it_goes_on_once_mended(cli, job):
    plan(**{f"m{n} 2": "exit" for n in range(3)})
    report = run("o", "model.retries=0")
    assert (report["status"], report["cycles"]) == ("failed", 1) and "only 1 of 4" in report["reason"]
    plan()
    run("o", resume=True)
    assert_kalman("o")
    assert len(Path("finished").read_text().splitlines()) == 12


@pytest.mark.slow
def test_a_level_is_the_online_filters(job):
    run("o", job, "state.perturb={size={h=1e-12}, length=1}", "cycle.end=2024-03-01T06:00:00Z", "cycle.keep_every=1")
    run("o", job, "state.perturb={size={h=1e-12}, length=1}", "cycle.keep_every=1", resume=True)
    patterns = ("members/*.nc", "level-1/control*", "level-1/anc*")
    grids = [mf.Fields.from_xarray(xr.load_dataset(next(Path("o").glob(x)))) for x in patterns[:2]]
    fine, coarse = (
        mf.models.NumPyModel(lambda x, hours: {"h": TIDE["advance"](x["h"], hours)}, grid) for grid in grids
    )
    observations = mf.read_observations(
        "obs.csv", grids[0], error=0.5, interval=6, start="2024-03-01T06:00", time_unit="hour"
    )
    filter = mf.MFEnKF(members=4, levels=[mf.grid_level(fine, coarse=coarse, members=5)], update="transform")
    problem, key = mf.Problem(fine, observations, interval=6, initial=FIRST), KEY
    state = filter.init(problem, key).with_parts([members("o/cycles/0001", x) for x in patterns])
    for pattern, expected in zip(patterns, mf.assimilate(filter, problem, key, state=state).state.parts, strict=True):
        np.testing.assert_allclose(members("o", pattern), expected, atol=1e-9)


def test_one_restart_is_enough_and_the_anchored_filter_needs_its_one_run(job):
    plan(**{"m0 2": "exit"})
    report = run("o", job, "state.ensemble=start/m0.nc", "state.perturb={size={h=0.5}, length=1}", "model.retries=0")
    assert report["forecasts"] == [1, 6] and "one full run" in report["reason"]
    TIDE["write"]("history.nc", np.arange(4), FIRST)
    plan()
    run(
        "h",
        "state.ensemble=start/m0.nc",
        "state.perturb.history=history.nc",
        "filter.members=4",
        "cycle.end=2024-03-01T06:00:00Z",
    )
    assert_kalman("h", ROWS[:2], FIRST[0] + FIRST - FIRST.mean(axis=0), end=6)


def test_a_plan_states_its_pilot_and_keeps_to_its_budget(cli, job):
    options = sets(job, "state.perturb={size={h=0.5}, length=3}", "plan.costs=[0.1]", "plan.cycles=1")
    done = cli("plan", "c.toml", "--budget", "4", "--out", "p", "--json", *options)
    assert (
        "4 runs of the full model, and 8 of each" in done.stderr
        and len(Path("finished").read_text().splitlines()) == 12
    )
    planned = summary(cli("inspect", "p/planned.toml", "--json"))
    assert [planned["members"], *planned["levels"]] == summary(done)["members"] and summary(done)["cost"] <= 4


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ('model.command=["./absent"]', "was not found"),
        ("model.restart=../x.nc", "inside the folder"),
        ("cycle.start=2024-03-01T06:00:00Z", "is of 2024-03-01T00"),
        ("state.ensemble=start/m0.nc", "state.perturb"),
        ("observations.0.at={x=50}", "outside the domain"),
    ],
)
def test_bad_input_costs_no_forecast(cli, job, override, message):
    done = cli("cycle", "c.toml", "--out", "o", *sets(override))
    assert done.exit_code == 2 and message in done.stderr and not Path("finished").exists() and not Path("o").exists()


def test_refilling_keeps_the_survivors_mean_and_covariance():
    rng = np.random.default_rng(0)
    states = rng.normal(size=(20, 5))
    refilled, kept = refilling_matrix(20, {3, 7}, rng) @ states, np.delete(states, [3, 7], axis=0)
    np.testing.assert_allclose([refilled.mean(0), *np.cov(refilled.T)], [kept.mean(0), *np.cov(kept.T)], atol=1e-12)
    assert np.corrcoef(np.delete(refilled, [3, 7], axis=0).ravel(), kept.ravel())[0, 1] > 0.95


def started(*words):
    command = [sys.executable, "-m", "jaxmfenkf", "cycle", "c.toml", "--out", "o", *words]
    process, deadline = subprocess.Popen(command), time.monotonic() + 120
    while not (Path("pids").exists() and Path("pids").read_text()):
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.05)
    return process


@pytest.mark.parametrize("way", [signal.SIGKILL, pytest.param(signal.SIGINT, marks=pytest.mark.slow)])
def test_a_killed_run_resumes_to_the_unbroken_one(job, way):
    plan(**{"m2 2": "hang"})
    process = started("--workers", "1")
    process.send_signal(way)
    process.wait(10)
    assert bool(alive()) == (way == signal.SIGKILL)
    plan()
    run("o", resume=True)
    assert_kalman("o")
    assert not alive() and len(Path("finished").read_text().splitlines()) == 12


@pytest.mark.slow
@pytest.mark.parametrize("lost", ["worker", "driver"])
def test_on_a_scheduler_that_loses_a_worker_or_its_driver(job, lost):
    from distributed import LocalCluster

    plan(**{"m2 2": "hang"})
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        process = started("--scheduler", cluster.scheduler_address)
        plan()
        if lost == "worker":
            alive()[0].parent().kill()
            assert process.wait(120) == 0
        else:
            process.send_signal(signal.SIGINT)
            assert not psutil.wait_procs(alive(), timeout=10)[1] or not alive()
            run("o", resume=True, scheduler=cluster.scheduler_address)
    assert_kalman("o")
    assert not alive()


@pytest.mark.slow
def test_the_small_example(cli, examples):
    subprocess.run(["python", "offline_model.py", "start"], check=True)
    done = cli("cycle", "cycle.toml", "--out", "o", "--json")
    assert "Warning" not in done.stderr and summary(done)["forecasts"] == [80, 320]
    assert xr.load_dataset("o/summary.nc")["forecast_misfit"][10:].mean() < 0.3


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("mf6"), reason="MODFLOW 6 is not installed: conda-forge has it as modflow6")
def test_modflow_with_one_full_run_and_a_level_is_as_good_as_with_twenty(cli, examples, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    twin, errors, seconds = runpy.run_path("aquifer_twin.py"), [], []
    for seed in (1, 2, 3):
        twin["start"](seed)
        for name, overrides in {"level": [], "full": ["model.levels=[]", "filter.members=20"]}.items():
            began = time.monotonic()
            cycle(load_settings("aquifer.toml", overrides), Request(Path(f"{name}{seed}")))
            seconds.append(time.monotonic() - began)
            errors.append(twin["score"](f"{name}{seed}/cycles/0015/analysis.nc"))
    print("errors", np.reshape(errors, (3, 2)).round(3), "seconds", np.reshape(seconds, (3, 2)).mean(axis=0).round())
    level, full = np.reshape(errors, (3, 2)).mean(axis=0)
    assert level < 1.1 * full < 0.35


@pytest.mark.slow
def test_an_emulator_takes_over_resumes_and_is_dropped_when_it_fails(job, caplog):
    truth = [TIDE["advance"](FIRST[0] + FIRST[1], hour) for hour in range(31)]
    observe([(hour, x, truth[hour][x]) for hour in range(1, 31) for x in (1, 4, 6)])
    keys = [
        'model.levels=[{kind="emulator", members=8, cycles=20, steps=600}]',
        "cycle.interval=1 hour",
        "filter.inflation=1.05",
    ]
    found = run("o", *keys, "cycle.end=2024-03-01T22:00:00Z")
    assert (found["forecasts"], found["members"], found["emulator"]) == ([82], 8, {"since": 20})
    assert run("o", *keys, "cycle.end=2024-03-02T02:00:00Z", resume=True)["forecasts"] == [86]
    assert len(Path("finished").read_text().splitlines()) == 86 and "emulator" not in caplog.text
    np.testing.assert_allclose(members("o")[0], xr.load_dataset("o/cycles/0026/analysis.nc")["h"].squeeze(), atol=1e-9)
    assert np.std(members("o")[0] - truth[26]) < 0.3 * np.std(truth[26])
    level = mf.load_level("o/emulator.nc")
    stored = next(Path("o/.jaxmfenkf").rglob("emulator.nc"))
    mf.save_level(level.replace(model=replace(level.model, scale=np.nan * level.model.scale)), stored, overwrite=True)
    assert run("o", *keys, "cycle.end=2024-03-02T04:00:00Z", resume=True)["forecasts"] == [94]
    assert "The emulator is dropped in cycle 27" in caplog.text
