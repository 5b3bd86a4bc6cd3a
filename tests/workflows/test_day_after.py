"""Forecasts, stations, parameters, the free run and daily changes, against the exact Kalman filter of a ring."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from jobs import FIRST, RING, RING_STEP, SEEN, assert_kalman, calls, members, ring_job, run, write_program
from scipy import integrate, stats
from support import kalman

from jaxmfenkf import InputError
from jaxmfenkf.io.config import load_settings
from jaxmfenkf.plots.files import plot_file
from jaxmfenkf.workflows.cycling.job import CycleJob
from jaxmfenkf.workflows.forecasting.command import forecast
from jaxmfenkf.workflows.forecasting.scores import score
from jaxmfenkf.workflows.resume import Request

pytestmark = pytest.mark.usefixtures("cli")

BETWEEN = np.array([0, 0, 0.5, 0.5])
STATION = 'stations=[{name="=pier", field="h", at={x=2.5}}]'
SERIES = 'open("q.csv", "w").write(f"time,q\\n{step - 1},9\\n{step},{h[1]!r}\\n")'
OWN_TABLE = 'predicted={path="q.csv", columns={value="q"}}'
CHANGE = {"resume": True, "accept_changes": True}


def exact(seen=SEEN):
    return kalman(FIRST.mean(axis=0), np.cov(FIRST.T), RING_STEP, np.eye(4)[1:2], 0.25, seen)[1]


def ahead(*overrides, length="2", out="ahead", **options):
    settings = load_settings("job.toml", overrides)
    return forecast(settings, Path("out"), length, Request(Path(out), source=Path("job.toml"), **options))


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def with_arguments(*words):
    command = load_settings("job.toml")["model"]["command"]
    return f"model.command={json.dumps([*command, *words])}"


def test_stations_and_rows_have_the_kalman_filters_mean_and_spread():
    ring_job()
    Path("seen.csv").write_text(Path("seen.csv").read_text() + "3,2.5,\n")
    run(STATION)
    stations = pd.read_csv("out/stations.csv")
    assert list(stations) == ["time", "station", "mean", "spread"] and set(stations["station"]) == {"'=pier"}
    np.testing.assert_allclose(stations["mean"], [BETWEEN @ mean for mean, _ in exact()])
    np.testing.assert_allclose(stations["spread"] ** 2, [BETWEEN @ own @ BETWEEN for _, own in exact()])
    rows = xr.load_dataset("out/cycles/0003/observations.nc")
    np.testing.assert_allclose(rows["analysis_spread"], [exact()[2][1][1, 1] ** 0.5, stations["spread"][2]])
    assert rows["forecast"][1] == pytest.approx(BETWEEN @ RING_STEP @ exact()[1][0])
    with pytest.raises(InputError, match="outside the grid"):
        run('stations=[{name="far", field="h", at={x=9}}]', out="far")


def test_rows_with_no_value_are_predicted_and_raise_no_alarm(caplog):
    ring_job()
    Path("seen.csv").write_text(Path("seen.csv").read_text() + "1,2.5,\n")
    Path("places.csv").write_text("time,x,value\n1,2.5,\n")
    sources = '{path="seen.csv", field="h", error=0.5}, {path="places.csv", field="h", error=0.5, use=false}'
    run(f"observations=[{sources}]", "cycle.end=1")
    rows = xr.load_dataset("out/cycles/0001/observations.nc")
    np.testing.assert_allclose(rows["analysis"][1:], [BETWEEN @ exact()[0][0]] * 2)
    assert "far from the forecast" not in caplog.text


def test_a_models_own_table_gives_the_same_analysis_and_spread_and_a_scored_forecast():
    ring_job(SERIES)
    own = [f'observations=[{{path="seen.csv", error=0.5, {OWN_TABLE}}}]', f'stations=[{{name="q", {OWN_TABLE}}}]']
    run(*own, "cycle.end=2")
    assert_kalman(seen=SEEN[:2])
    mean, covariance = exact()[1]
    assert xr.load_dataset("out/cycles/0002/observations.nc")["analysis_spread"] == pytest.approx(
        covariance[1, 1] ** 0.5
    )
    expected = {"mean": (RING_STEP @ mean)[1], "spread": (RING_STEP @ covariance @ RING_STEP.T)[1, 1] ** 0.5}
    assert ahead(*own, length="1")["stations"]["q"] == pytest.approx(expected)
    (row,) = score(load_settings("job.toml", own), [Path("ahead")], Path("s"), False, Path("job.toml"))["skill"]
    assert (row["bias"], row["spread"]) == pytest.approx((expected["mean"] - SEEN[2], expected["spread"]))


def test_a_forecast_runs_on_uninflated_resumes_leaves_its_origin_and_is_scored():
    ring_job()
    run("cycle.end=1", STATION)
    before = contents("out")
    ahead("filter.inflation=1.5", STATION, length="1")
    assert ahead("filter.inflation=1.5", STATION, resume=True)["steps"] == 2
    assert len(calls()) == 3 * len(FIRST) and contents("out") == before

    written = xr.load_dataset("ahead/forecast.nc")
    mean, covariance = exact()[0]
    skill = score(load_settings("job.toml"), [Path("ahead")], Path("scores"), False)["skill"]
    for step in range(2):
        mean, covariance = RING_STEP @ mean, RING_STEP @ covariance @ RING_STEP.T
        np.testing.assert_allclose(written["h"][step], mean)
        np.testing.assert_allclose(written["h_spread"][step] ** 2, np.diag(covariance))
        law = stats.norm(mean[1], np.sqrt(covariance[1, 1] + 0.25))
        value = SEEN[step + 1]
        crps = integrate.quad(lambda x: (law.cdf(x) - (x > value)) ** 2, -9, 9, points=[value])[0]  # noqa: B023
        assert [skill[step][key] for key in ("lead", "bias", "crps")] == pytest.approx(
            [step + 1, mean[1] - value, crps]
        )
    assert written["time"].values.tolist() == pd.read_csv("ahead/stations.csv")["time"].tolist() == [2, 3]
    assert plot_file("ahead/forecast.nc").axes[0].get_title() == "=pier"

    run(STATION, resume=True)
    with pytest.raises(InputError, match="what --from names has changed"):
        ahead("filter.inflation=1.5", STATION, resume=True)
    with pytest.raises(InputError, match="never changes"):
        ahead(out="out", overwrite=True)


def test_a_level_gives_a_forecast_its_spread_and_its_control_has_its_partners_seed_and_parameters():
    ring_job('open(home + "/drawn", "a").write(" ".join(sys.argv[2:]) + "\\n")')
    shutil.copyfile("start/m0.nc", "run/restart.nc")
    command = with_arguments("{seed}", "{rain}")
    level = f'model.levels=[{{folder="run", restart="restart.nc", members=4, {command.removeprefix("model.")}}}]'
    keys = [
        command,
        level,
        "filter.members=1",
        "model.parameters.rain={mean=1, deviation=0.2, memory=0}",
        "cycle.end=1",
    ]
    run(*keys)
    assert ahead(*keys, length="1")["forecasts"] == [1, 5]
    cheap = np.array([xr.load_dataset(path)["h"] for path in Path("out").glob("level-1/anc*")]) @ RING_STEP.T
    np.testing.assert_allclose(xr.load_dataset("ahead/forecast.nc")["h_spread"][0], cheap.std(axis=0, ddof=1))
    drawn = pd.read_csv("drawn", sep=" ", names=["member", "cycle", "seed", "rain"]).set_index(["member", "cycle"])
    pd.testing.assert_frame_equal(drawn.loc["m0"], drawn.loc["control_m0"])
    assert drawn["seed"].nunique() == 10 and drawn["rain"].nunique() == 9 and (drawn.loc["m0", "rain"] == 1).all()


def test_an_estimated_parameter_is_the_kalman_filters_of_the_augmented_state():
    ring_job('open(home + "/drawn", "a").write(f"{member} {sys.argv[4]}\\n"); h = [x + float(sys.argv[4]) for x in h]')
    keys = [with_arguments("{inflow}"), "model.parameters.inflow={mean=0, deviation=0.4, estimate=true}"]
    run(*keys, "cycle.end=2")
    summary = run(*keys, resume=True)
    drawn = pd.read_csv("drawn", sep=" ", names=["member", "inflow"]).groupby("member")["inflow"].first()
    first = np.column_stack([FIRST, drawn])
    step = np.block([[RING_STEP, np.ones((4, 1))], [np.zeros((1, 4)), 1]])
    mean, covariance = kalman(first.mean(axis=0), np.cov(first.T), step, np.eye(5)[1:2], 0.25, SEEN)[1][-1]
    assert summary["parameters"]["inflow"] == pytest.approx({"mean": mean[4], "spread": covariance[4, 4] ** 0.5})
    np.testing.assert_allclose(members().mean(axis=0), mean[:4], atol=1e-9)


def test_a_parameter_forgets_in_its_memory_and_keeps_its_spread():
    ring_job()
    keys = [with_arguments("{rain}"), "model.parameters.rain={mean=0, deviation=1, memory=3}"]
    parameters = CycleJob.of(load_settings("job.toml", keys)).parameters
    normals = [parameters.completed({}, [20000])]
    for cycle in range(1, 4):
        normals.append(parameters.advanced(normals[-1], cycle))
    covariance = np.cov([own["rain"][0] for own in normals])
    np.testing.assert_allclose(covariance, np.exp(-abs(np.arange(4) - np.arange(4)[:, None]) / 3), atol=0.03)
    with pytest.raises(InputError, match="never gets rain"):
        run(keys[1])


def test_one_restart_is_enough_if_the_forcing_differs_and_no_observation_is_needed():
    ring_job("h = [x + (step > 1) * int(sys.argv[4]) / 2**31 for x in h]", first=FIRST[:1])
    summary = run(with_arguments("{seed}"), "filter.members=3", "observations=[]", "cycle.end=2")
    assert summary["status"] == "ok" and members().std(axis=0).min() > 0.01
    assert len(plot_file("out/summary.nc").axes) == 3


def test_the_free_run_is_never_analysed_and_does_not_touch_the_filter():
    ring_job()
    run("cycle.free_run=true", "cycle.end=1")
    summary = run("cycle.free_run=true", resume=True)
    assert_kalman()
    free = [(np.linalg.matrix_power(RING_STEP, step + 1) @ FIRST.mean(axis=0))[1] for step in range(3)]
    assert summary["sources"][0]["free_misfit"] == pytest.approx(np.sqrt(np.mean(np.subtract(free, SEEN) ** 2)))
    assert "of the free run's" in plot_file("out/summary.nc").get_suptitle()


def test_a_gauge_is_added_and_an_error_changed_from_the_next_cycle_on(caplog):
    ring_job()
    run("cycle.end=2")
    past = contents("out/cycles")
    Path("new.csv").write_text("time,x,value\n1,3,9\n3,3,0.2\n")
    both = 'observations=[{path="new.csv", field="h", error=0.3}, {path="seen.csv", field="h", error=0.1}]'
    with pytest.raises(InputError, match="--accept-changes"):
        run(both, resume=True)
    summary = run(both, **CHANGE)
    assert past.items() <= contents("out/cycles").items() and "came after" not in caplog.text
    assert [source["counts"]["used"] for source in summary["sources"]] == [1, 3]
    assert summary["changes"][0].startswith("From cycle 3 on") and "new.csv" in summary["changes"][0]

    mean, covariance = exact()[1]
    mean, covariance = RING_STEP @ mean, RING_STEP @ covariance @ RING_STEP.T
    gain = covariance[:, [3, 1]] @ np.linalg.inv(covariance[np.ix_([3, 1], [3, 1])] + np.diag([0.09, 0.01]))
    np.testing.assert_allclose(members().mean(axis=0), mean + gain @ ([0.2, SEEN[2]] - mean[[3, 1]]))

    summary = run("cycle.end=4", "observations.0.path=new.csv", **CHANGE)
    assert [source["name"] for source in summary["sources"]] == ["new.csv", "seen.csv"]
    assert plot_file("out/summary.nc").axes


def test_the_ensemble_grows_with_its_mean_and_covariance_and_shrinks_with_its_mean():
    ring_job()
    run("cycle.end=1", "cycle.free_run=true")
    assert run("filter.members=8", "cycle.free_run=true", **CHANGE)["members"] == len(members()) == 8
    assert_kalman()
    run("filter.members=3", "cycle.end=4", "cycle.free_run=true", **CHANGE)
    assert len(members()) == 3
    np.testing.assert_allclose(members().mean(axis=0), RING_STEP @ exact()[2][0])


def test_a_restart_in_two_files_is_cycled_whole():
    ring_job()
    write_program(RING.replace("restart.nc", "M.res_1.nc") + 'open("M.res.nc", "r+b").write(b"CDF")\n')
    for path in sorted(Path("start").glob("*.nc")):
        path.rename(path.with_suffix(".res_1.nc"))
        xr.Dataset({"other": 1.0}).to_netcdf(path.with_suffix(".res.nc"), format="NETCDF3_CLASSIC")
    run("model.restart=M.res.nc")
    analysed = [xr.load_dataset(path)["h"] for path in Path("out/members").glob("*.res_1.nc")]
    np.testing.assert_allclose(np.mean(analysed, axis=0), exact()[2][0])


def test_a_filter_that_has_lost_the_truth_says_so():
    ring_job(first=0.01 * FIRST)
    Path("seen.csv").write_text("time,x,value\n" + "".join(f"{t},{x},4\n" for t in range(1, 9) for x in range(4)))
    assert run("cycle.end=8")["status"] == "lost"
