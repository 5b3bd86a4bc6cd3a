"""Going on with a folder of `cycle` or `invert`."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from jobs import (
    FIRST,
    LINE,
    RING,
    SEEN,
    assert_kalman,
    calls,
    line_job,
    members,
    ring_job,
    run,
    write_program,
    write_seen,
)
from support import ROOT, summary

import jaxmfenkf as mf

pytestmark = pytest.mark.usefixtures("cli")


def test_a_changed_program_needs_consent_and_is_recorded():
    ring_job()
    run("cycle.end=1")
    write_program(RING, "# Mended.")
    with pytest.raises(mf.InputError, match=r"model\.py has changed.*--accept-changes"):
        run(resume=True)
    assert "From cycle 2 on" in run(resume=True, accept_changes=True)["changes"][0]
    assert "model.py" in xr.load_dataset("out/summary.nc").attrs["changes"] and len(calls()) == 15
    assert_kalman()


def test_folders_are_known_by_their_content_and_not_their_names():
    ring_job()
    run("cycle.end=1")
    shutil.copytree("run", "other/run")
    Path("other/run/model.py").write_text(RING % "h = h[::-1]")
    with pytest.raises(mf.InputError, match="made from other files"):
        run("model.folder=other/run", resume=True)
    os.rename("run", "renamed")
    run("model.folder=renamed", resume=True)
    assert_kalman()


@pytest.mark.parametrize("cycle", [1, 2])
def test_a_mended_program_makes_every_forecast_of_the_unfinished_cycle_again(cycle):
    ring_job(f'if step == {cycle}: h = sys.exit(1) if member > "m1" else [x + 1 for x in h]')
    assert run("model.retries=0")["status"] == "failed"
    write_program(RING)
    run(resume=True)
    assert_kalman()


def test_an_inversion_never_goes_on_with_other_observations():
    line_job("if step == 2: sys.exit(1)")
    assert run("model.retries=0")["rounds"] == 1
    write_program(LINE)
    Path("wells.csv").write_text("well,value\na,1\nb,2\nc,3\n")
    with pytest.raises(mf.InputError, match="different run"):
        run(resume=True, accept_changes=True)


def test_rows_that_come_after_their_cycle_are_counted_and_told_of_once(caplog):
    ring_job()
    write_seen([SEEN[0], None, SEEN[2]])
    run("cycle.end=2")
    write_seen(SEEN)
    run(resume=True)
    run(resume=True)
    assert caplog.text.count("1 of its values came after their cycles, from cycle 2") == 1
    assert xr.load_dataset("out/summary.nc")["late"].values.ravel().tolist() == [0, 1, 0]


@pytest.mark.parametrize("written", ["clock.res", "next.res"])
def test_every_restart_is_carried_on(caplog, written):
    ring_job(f'past = open("clock.res").read(); open("{written}", "w").write(past + member)')
    Path("run/clock.res").write_text("")
    keys = ['model.restart=["restart.nc", "clock.res"]', f'model.forecast=["restart.nc", "{written}"]']
    run(*keys, "cycle.end=2")
    run(*keys, resume=True)
    assert Path("out/carried/m3/clock.res").read_text() == "m3m3m3" and not caplog.text
    assert_kalman(FIRST)
    run("cycle.end=1", out="forgetful")
    assert f"the program writes {written}" in caplog.text


class TestFoldersOfFormatVersion2:
    """That release was killed in cycle 2 and in round 2. The numbers are those of its unbroken runs."""

    @pytest.fixture(autouse=True)
    def copies(self, cli, monkeypatch):
        shutil.copytree(ROOT / "tests/fixtures/v2/programs", ".", dirs_exist_ok=True)
        for path in Path().rglob("progress.json"):  # A checkout dates its files in any order.
            path.touch()
        monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")

    def test_cycle_resumes_and_extends(self, cli):
        assert summary(cli("cycle", "cycle.toml", "--out", "cycled", "--resume", "--json"))["cycles"] == 2
        report = summary(cli("cycle", "cycle.toml", "--out", "cycled", "--resume", "--json", "--set", "cycle.end=3"))
        expected = [-0.2636022351, 0.2154471488, 0.5238972988, 0.3813408671, -0.1067742565]
        np.testing.assert_allclose(members("cycled")[0], expected, atol=1e-9)
        assert report["forecasts"] == [9, 18]

    def test_invert_resumes(self, cli):
        report = summary(cli("invert", "invert.toml", "--out", "inverted", "--resume", "--json"))
        assert report["parameters"]["k"] == pytest.approx({"mean": 1.4994954361, "spread": 0.0360796225})
        assert report["runs"] == [12]


# The same runs fail in the same way, however often they are started. Others fail only the first time.
FAULTS = """
import random
fate = random.Random(f"{seed} {member} {step}").random()
open("note.txt", "w").write(f"{member} {step}")
if fate < 0.06:
    sys.exit(1)
if fate < 0.12:
    h, rows = [float("nan")] * 4, [("a", -1e30)]
if fate > 0.8 and not os.path.exists(tried := f"{home}/tried-{member}-{step}"):
    open(tried, "w")
    sys.exit(0 if fate > 0.9 else 1)
"""

# The command, killed at the n-th time that it renames, links or removes anything.
DOOMED = """
import os, sys
left = int(sys.argv.pop(1))
def count(event, _):
    global left
    if event in ("os.rename", "os.link", "os.remove", "os.rmdir", "subprocess.Popen"):
        left -= 1
        if left == 0:
            os.kill(os.getpid(), 9)
import jax
jax.config.update("jax_enable_x64", True)
import jobs
sys.addaudithook(count)
jobs.run(*sys.argv[1:], resume=True)
"""


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))])
@pytest.mark.parametrize("job", [pytest.param(ring_job, marks=pytest.mark.slow), line_job])
def test_kills_at_random_points_and_random_faults_change_nothing(job, seed):
    job(f"seed = {seed}" + FAULTS)
    keys = ['model.keep=["note.txt"]', "cycle.keep_every=2" if job is ring_job else "invert.members=10"]
    unbroken = run(*keys, out="unbroken")
    for path in Path().glob("tried-*"):
        path.unlink()

    rng = np.random.default_rng(seed)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT / "tests"), *sys.path])}
    for steps in rng.integers(20, 150, 8 if seed else 2):
        killed = subprocess.run([sys.executable, "-c", DOOMED, str(steps), *keys], env=environment)
        assert killed.returncode in (-9, 0)
    resumed = run(*keys, resume=True)

    assert (resumed["status"], resumed["failed"]) == ("ok", unbroken["failed"])
    results = [sorted(path.relative_to(out) for path in Path(out).glob("[!.l]*/**/*.*")) for out in ("out", "unbroken")]
    assert results[0] == results[1] and any(name.name == "note.txt" for name in results[0])
    for name in results[0]:
        if name.suffix == ".nc":
            xr.testing.assert_equal(xr.load_dataset("out" / name), xr.load_dataset("unbroken" / name))
        else:
            assert ("out" / name).read_bytes() == ("unbroken" / name).read_bytes()
