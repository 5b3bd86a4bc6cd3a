"""A run that is not sound has failed, and the others go on. What cannot be mended is said."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from jobs import FIRST, SEEN, assert_kalman, calls, line_job, ring_job, run, write_seen
from support import sets, summary

import jaxmfenkf as mf

pytestmark = pytest.mark.usefixtures("cli")


@pytest.mark.parametrize("member", [0, 3])
@pytest.mark.parametrize("fault", ["h[2] = 1e6", "h[1] = -1e30", "h = [1e300] * 4"])
def test_a_wild_or_dry_forecast_is_left_out(member, fault):
    ring_job(f'if member == "m{member}" and step == 1: {fault}')
    assert run()["failed"] == 1
    assert_kalman(np.delete(FIRST, member, axis=0))


def test_a_forecast_on_the_edge_of_a_transform_is_left_out(caplog):
    ring_job('if member == "m2": h[0] = 0.0', first=np.exp(FIRST))
    assert run("state.transforms={h='log'}", "cycle.end=1")["failed"] == 1
    assert "m2" in caplog.text


@pytest.mark.parametrize("member", [1, 5])
@pytest.mark.parametrize("fault", ["rows.pop()", "rows[0] = ('a', -1e30)", "rows[0] = ('a', 1e9)"])
def test_a_bad_prediction_costs_its_member_and_no_observation(caplog, member, fault):
    line_job(f"rows.reverse()\nif member == {member}: {fault}")
    report = run()
    assert (report["failed"], report["members"]) == (1, 7) and f"member-00{member}" in caplog.text
    assert report["parameters"]["k"]["mean"] == pytest.approx(1.5, abs=0.06)
    np.testing.assert_allclose(xr.load_dataset("out/posterior.nc")["posterior_fit"], [1.5, 3, 4.5], atol=0.2)


@pytest.mark.parametrize("member", [1, 5])
def test_a_run_of_one_station_that_stops_early_has_failed(caplog, member):
    line_job(f"os.rename('short.nc' if member == {member} else 'whole.nc', 'flow.nc')")
    days = ("time", [0.0, 1, 2], {"units": "days since 2001-01-01"})
    flow = xr.Dataset({"flow": (("time", "basin"), [[2.0], [4], [6]])}, {"time": days})
    flow.to_netcdf("run/whole.nc")
    flow.isel(time=[0, 1]).to_netcdf("run/short.nc")
    Path("gauge.csv").write_text("date,value\n2001-01-01,2\n2001-01-03,6\n")
    report = run("model.forecast=flow.nc", 'observations=[{path="gauge.csv", field="flow", error=1}]')
    assert report["failed"] == 1 and "stop early" in caplog.text
    np.testing.assert_allclose(xr.load_dataset("out/posterior.nc")["posterior_fit"], [2, 6])


@pytest.mark.parametrize("job", [ring_job, line_job])
def test_a_fault_of_the_configuration_costs_three_members_runs(job):
    job("sys.exit('no such namelist')")
    assert "Stopped early" in run()["reason"] and len(calls()) == 6


@pytest.mark.parametrize(("text", "message"), [("k=${k}", "never gets k"), ("k={K}", "never gets k")])
def test_a_parameter_that_is_never_filled_in_is_refused(text, message):
    line_job()
    Path("run/go.sh").write_text(text)
    with pytest.raises(mf.InputError, match=message):
        run('model.command=["sh", "go.sh"]', 'model.templates=["go.sh"]')


def test_a_collapsed_ensemble_is_told_of(caplog):
    ring_job(first=1e-3 * FIRST)
    write_seen([2.0, -2.0] * 3)
    run("cycle.end=6", 'state.ignore=["misfit"]')
    assert caplog.text.count("has collapsed") == 1


def test_a_fit_at_a_bound_and_failures_on_one_side_are_told_of(caplog):
    line_job("if k > 1.7: sys.exit(1)")
    run("invert.priors.k={distribution='uniform', low=0, high=1}", out="bounded")
    assert "pressed against its bound of 1" in caplog.text and "runs that failed" not in caplog.text
    run("invert.members=30", "invert.rounds=1", "model.retries=0", "observations.0.error=2")
    assert "mostly high values of k" in caplog.text


def test_inspect_takes_an_inversion_and_runs_nothing(cli):
    line_job()
    assert summary(cli("inspect", "job.toml", "--json"))["members"] == 8 and not calls()


def test_a_cycle_in_which_a_source_has_no_rows_is_drawn(cli):
    ring_job()
    write_seen([SEEN[0]])
    done = cli("cycle", "job.toml", "--out", "out", *sets("cycle.end=2"))
    assert done.exit_code == 0 and Path("out/cycles/0002/observations.png").exists()
