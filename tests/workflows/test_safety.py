"""A command never costs users a file of their own."""

import errno
import resource
import signal
import subprocess
import sys
from pathlib import Path

import filelock
import numpy as np
import pytest
import xarray as xr

import jaxmfenkf as mf
from jaxmfenkf.io import outputs


def write_job(source="buoy.nc", members=3):
    Path("in").mkdir(exist_ok=True)
    axes = {"lat": np.arange(4.0), "lon": np.arange(4.0)}
    for number in range(members):
        xr.Dataset({"h": (("lat", "lon"), np.full((4, 4), 9.0 + number))}, axes).to_netcdf(f"in/m{number}.nc")
    xr.Dataset({"h": ("obs", [11.0]), "lon": ("obs", [1.0]), "lat": ("obs", [1.0])}).to_netcdf(source)
    Path("a.toml").write_text(f'[state]\nensemble = "in/*.nc"\n[[observations]]\npath = "{source}"\nerror = 0.5\n')


def test_overwrite_replaces_our_files_and_leaves_all_others(cli):
    write_job(members=4)
    assert cli("analyse", "a.toml", "--out", ".").exit_code == 0
    theirs = [Path(name) for name in ("level-gauge.csv", "level-2-products/swath.nc", "members/README.txt")]
    for path in theirs:
        path.parent.mkdir(exist_ok=True)
        path.write_text("the only copy")
    Path("in/m3.nc").unlink()
    assert cli("analyse", "a.toml", "--out", ".").exit_code == 2
    assert cli("analyse", "a.toml", "--out", ".", "--overwrite").exit_code == 0
    assert [path.read_text() for path in theirs] == ["the only copy"] * 3
    assert sorted(path.name for path in Path("members").glob("*.nc")) == ["m0.nc", "m1.nc", "m2.nc"]

    Path("members/m1.nc").write_text("edited since")
    assert "never replaced" in cli("analyse", "a.toml", "--out", ".", "--overwrite").output
    assert Path("members/m1.nc").read_text() == "edited since"


def test_an_input_is_never_replaced(cli):
    write_job("observations.nc")
    before = Path("observations.nc").read_bytes()
    assert "is an input" in cli("analyse", "a.toml", "--out", ".", "--overwrite").output
    problem = ["--set", "problem.model=lorenz96", "--set", "problem.observations=observations.nc"]
    for flag in ("--resume", "--overwrite"):
        assert "is an input" in cli("run", *problem, "--out", ".", flag).output
    assert Path("observations.nc").read_bytes() == before


def test_a_full_disk_gives_a_message_and_keeps_the_last_result(cli):
    def small_disk():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (12_000, 12_000))

    write_job()
    assert cli("analyse", "a.toml", "--out", "o").exit_code == 0
    before = {path: path.read_bytes() for path in Path("o").rglob("*.nc")}
    words = [sys.executable, "-B", "-m", "jaxmfenkf", "analyse", "a.toml", "--out", "o", "--overwrite"]
    done = subprocess.run(words, capture_output=True, text=True, preexec_fn=small_disk)
    assert done.returncode == 2 and "no room to write" in done.stderr
    assert {path: path.read_bytes() for path in Path("o").rglob("*.nc")} == before


def test_a_command_that_was_stopped_after_publishing_can_be_repeated(tmp_path):
    def command(stop):
        with outputs.claim(tmp_path, "tune", overwrite=False, settings={"a": 1}) as claimed:
            claimed.reserve(["out.txt"])
            (claimed.stage / "out.txt").write_text(str(stop))
            claimed.publish()
            if stop:
                raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        command(True)
    command(False)
    assert (tmp_path / "out.txt").read_text() == "False"
    with pytest.raises(mf.InputError, match="already exists"):
        command(False)


@pytest.mark.parametrize("has_locks", [True, False])
def test_a_folder_has_one_writer(tmp_path, monkeypatch, has_locks):
    def unsupported(*_, **__):
        raise OSError(errno.ENOSYS, "no flock here")

    if not has_locks:
        monkeypatch.setattr(filelock, "FileLock", unsupported)
        monkeypatch.setattr(outputs, "_LEASE_SECONDS", 1.0)
    second = outputs.claim(tmp_path, "run", overwrite=True)
    with outputs.claim(tmp_path, "run", overwrite=True), pytest.raises(mf.InputError, match="Another jaxmfenkf"):
        second.__enter__()
    with outputs.claim(tmp_path, "run", overwrite=True):
        pass
