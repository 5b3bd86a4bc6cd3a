"""Models outside JAX share the machine politely."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from support import white

import jaxmfenkf as mf

FACTORY = """
import ctypes, numpy as np, pathlib, time, jaxmfenkf as mf
def step(state, duration):
    ctypes.CDLL(None).puts(b"chatter")
    pathlib.Path("called").touch()
    time.sleep(PAUSE)
    return state
def make():
    model = mf.models.NumPyModel(step, 1)
    return mf.Problem(model, mf.Observations(np.zeros((9, 1))), interval=1, initial=[[0.0], [1.0]])
"""
IN_A_TERMINAL = """import runpy, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
runpy.run_module("jaxmfenkf", run_name="__main__")"""


def program(folder, script, **options):
    (folder / "model.sh").write_text(script)
    return mf.models.ProgramModel(["sh", "model.sh", "{input}", "{output}"], 1, file_format="text", **options)


def test_workers_limits_the_calls_at_once_in_a_sweep_and_padding_costs_none():
    busy, calls = threading.Lock(), []

    def step(state, duration):
        calls.append(busy.acquire(blocking=False))
        time.sleep(0.003)
        busy.release()
        return state

    model = mf.models.NumPyModel(step, 2, workers=1)
    problem = mf.Problem(model, mf.Observations(np.zeros((2, 2))), interval=1, initial=white(4, 2))
    calls.clear()
    config = {"filter": {"kind": "enkf", "members": 4}, "sweep": {"filter.inflation": [1.0, 1.1, 1.2]}}
    mf.sweep(config, problem=problem, progress=False)
    assert calls == [True] * 3 * 4 * 2


def test_copies_have_their_own_scratch_files_and_read_the_same_inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("offset").write_text("10")
    script = "cp $1 scratch; sleep 0.2; awk -v add=$(cat offset) '{print $1 + add}' scratch > $2"
    assert program(tmp_path, script, workers=3).advance(np.arange(3.0)[:, None], 1).tolist() == [[10], [11], [12]]


def test_a_timeout_ends_the_whole_tree_and_a_crash_in_the_trial_is_shown(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    model = program(tmp_path, f"sleep 20 & echo $! > {tmp_path}/child; wait", timeout=0.3)
    assert np.isnan(model.advance(np.zeros((1, 1)), 1)).all()
    child = int(Path("child").read_text())
    assert not psutil.pid_exists(child) or psutil.Process(child).status() == "zombie"
    mf.Problem(program(tmp_path, "echo no namelist >&2; exit 4"), interval=1, initial=[[0.0], [1.0]])
    assert "trial run" in caplog.text and "no namelist" in caplog.text


@pytest.mark.manual
@pytest.mark.parametrize("interrupt", [False, True])
def test_json_stays_clean_and_ctrl_c_exits_with_130(tmp_path, interrupt):
    (tmp_path / "own.py").write_text(FACTORY.replace("PAUSE", str(1.0 * interrupt)))
    (tmp_path / "a.toml").write_text('problem.model = "own:make"\nfilter = { kind = "enkf", members = 2 }')
    process = subprocess.Popen(
        [sys.executable, "-c", IN_A_TERMINAL, "run", "a.toml", "--json"],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        start_new_session=True,
    )
    if interrupt:
        while process.poll() is None and not (tmp_path / "results").exists():
            time.sleep(0.1)
        time.sleep(3)
        os.killpg(process.pid, signal.SIGINT)
    printed = process.communicate(timeout=100)[0]
    assert process.returncode == 130 if interrupt else json.loads(printed)["cycles"] == 9
