"""No program, and no option, costs the user a file."""

import os
import shutil
from pathlib import Path

import netCDF4
import psutil
import pytest
from jobs import FIRST, SEEN, assert_kalman, calls, line_job, ring_job, run

import jaxmfenkf as mf
from jaxmfenkf.programs import folders

pytestmark = pytest.mark.usefixtures("cli")


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_a_program_cannot_write_through_a_link():
    ring_job('for name in ("notes.txt", "data/notes.txt", "first.nc", "alias.txt"): open(name, "w").write(member)')
    Path("mine").mkdir()
    Path("mine/notes.txt").write_text("mine")
    links = {
        "notes.txt": "../mine/notes.txt",
        "data": Path("mine").absolute(),
        "first.nc": "../start/m1.nc",
        "restart.nc": "../start/m0.nc",
        "alias.txt": Path("run/notes.txt").absolute(),
    }
    for name, target in links.items():
        Path("run", name).symlink_to(target)
    before = contents("mine") | contents("start")
    run()
    assert contents("mine") | contents("start") == before
    assert_kalman()


def test_a_large_input_is_copied_once_and_one_that_is_written_to_spoils_no_run(monkeypatch):
    monkeypatch.setattr(folders, "_COPIED_BYTES", 2000)
    ring_job(
        'open(home + "/inodes", "a").write(f"{os.stat(\'forcing\').st_ino} ")\n'
        'h = h if open("scratch").read() == "s" * 5000 else [9.0] * 4\n'
        'open("scratch", "r+").write(member)'
    )
    Path("run/forcing").write_text("f" * 5000)
    Path("run/scratch").write_text("s" * 5000)
    before = contents("run")
    run("cycle.end=2")
    run(resume=True)
    (inode,) = set(Path("inodes").read_text().split())
    assert int(inode) != Path("run/forcing").stat().st_ino and contents("run") == before
    assert_kalman()


def test_what_is_shared_is_not_copied():
    ring_job('assert os.path.samefile("archive", home + "/run/archive")')
    Path("run/archive").mkdir()
    assert run('model.shared=["archive"]', "cycle.end=1")["failed"] == 0


@pytest.mark.parametrize(
    "keys",
    [
        ["state.ensemble=out/members/*.nc"],
        ["state.ensemble=start/m0.nc", "state.perturb.history=out/cycles/*/members/m0.nc", "filter.members=2"],
        ["model.folder=linked"],
    ],
)
def test_overwriting_never_removes_an_input(keys):
    ring_job()
    run("cycle.keep_every=1", "cycle.end=2")
    shutil.copytree("run", "linked")
    Path("linked/old.nc").symlink_to("../out/cycles/0001/members/m1.nc")
    before = contents("out/cycles") | contents("out/members")
    with pytest.raises(mf.InputError, match="input"):
        run(*keys, overwrite=True)
    assert contents("out/cycles") | contents("out/members") == before


def test_working_on_a_member_changes_neither_a_kept_cycle_nor_the_next():
    ring_job()
    run("cycle.keep_every=1", "cycle.end=1")
    kept = contents("out/cycles/0001")
    with netCDF4.Dataset("out/members/m0.nc", "a") as file:
        file["h"][:] = 7
    assert contents("out/cycles/0001") == kept
    os.rename("out/members/m0.nc", "mine.nc")
    run("cycle.keep_every=1", resume=True)
    assert_kalman(FIRST, SEEN)


@pytest.mark.parametrize("job", [ring_job, line_job])
@pytest.mark.parametrize("short", ["disk", "memory"])
def test_a_job_that_cannot_fit_is_refused_before_it_starts(monkeypatch, job, short):
    job()
    if short == "disk":
        usage = shutil.disk_usage(".")._replace(free=100)
        monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    else:
        memory = psutil.virtual_memory()._replace(total=100)
        monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)
    with pytest.raises(mf.InputError, match=f"GB of {short}"):
        run()
    assert not calls() and not Path("out").exists()
