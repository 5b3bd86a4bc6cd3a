"""What the commands ask of accelerators, with CPU devices and stated sizes of memory standing in for them."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from support import summary

import jaxmfenkf as mf
from jaxmfenkf.experiments.batches import Prototype, batch_size
from jaxmfenkf.experiments.memory import Memory, memory_estimate
from jaxmfenkf.experiments.planning.budgets import TimedBudget
from jaxmfenkf.workflows import benchmark
from jaxmfenkf.workflows.devices import device_count

GPU = Memory(host=10**11, accelerator=10**10)


def gyre(members, nx=63, ny=127):
    model = mf.models.QG(nx, ny)
    observations = mf.Observations(np.zeros((2, 1)), indices=[0])
    return mf.EnKF(members=members), mf.Problem(model, observations, interval=1, initial=np.zeros((2, ny, nx)))


def test_each_gpu_gets_a_batch_of_its_own_size_and_cpu_devices_share_theirs():
    cell = mf.EnKF(members=2), mf.presets.lorenz63(cycles=60)
    room_for_ten = 20 * memory_estimate(*cell)
    for devices in (1, 2):
        template = Prototype.of([cell], devices=devices)
        assert batch_size(template, 200, Memory(10**12, room_for_ten)).runs == 10 * devices
        assert batch_size(template, 200, Memory(room_for_ten)).runs == 10


def test_one_run_is_spread_over_gpus_only_if_each_gets_enough_work():
    assert device_count(*gyre(4), None, GPU) == device_count(*gyre(40), None, GPU) == 1
    assert device_count(*gyre(40, 255, 511), None, GPU) == 2
    assert device_count(*gyre(4), 2, GPU) == 2
    assert device_count(*gyre(4), None, Memory(10**11)) == 2


def test_a_half_empty_gpu_is_planned_full(monkeypatch):
    """The stand-in runs 24 members of the model in the time of one. A level's time comes on top."""
    problem = mf.presets.lorenz63(cycles=60)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    def relative_time(design):
        return max(1, design.members[0] / 24) + 0.25 * len(design.levels)

    budget = TimedBudget(8, problem, [0.03], [0.9], {"enkf", "anchored"}, relative_time, None)
    assert [(design.kind, design.members) for design in budget.designs()] == [("enkf", (8,)), ("enkf", (24,))]


@pytest.mark.parametrize(
    ("words", "platforms"),
    [
        (["run"], "None"),
        (["sweep", "--set", "run.seeds=[0, 1]", "--set", "cluster.kind=slurm"], "cpu"),
        (["invert", "job.toml"], "cpu"),
    ],
)
def test_a_command_takes_no_gpu_memory_in_advance_and_a_driver_opens_no_gpu(words, platforms, tmp_path):
    code = f"""import os, sys, jax
from jaxmfenkf.cli import commands
def set_up_and_report(*arguments, set_up=commands.set_up_jax, **options):
    set_up(*arguments, **options)
    print(os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"], jax.config.jax_platforms, flush=True)
    print("JAX_PLATFORMS" in os.environ, flush=True)
    os._exit(0)
commands.set_up_jax = set_up_and_report
sys.argv[1:] = {words}
commands.main()"""
    (tmp_path / "job.toml").write_text("[model]")
    environment = {name: x for name, x in os.environ.items() if not name.startswith(("JAX_", "XLA_"))}
    done = subprocess.run([sys.executable, "-c", code], env=environment, cwd=tmp_path, capture_output=True, text=True)
    assert done.stderr.split() == ["false", platforms, "False"]


@pytest.fixture
def tensor_float_32(monkeypatch):
    """Every product rounds its float32 factors to ten bits, as NVIDIA's cards do by default."""
    bind = jax.lax.dot_general_p.bind

    def rounded(*factors, **options):
        return bind(*(jax.lax.reduce_precision(x, 8, 10) if x.dtype == "float32" else x for x in factors), **options)

    def switch_on():
        jax.clear_caches()
        monkeypatch.setattr(jax.lax.dot_general_p, "bind", rounded)

    yield switch_on
    jax.clear_caches()


@pytest.mark.slow
def test_the_benchmark_passes_this_machine_and_fails_one_that_multiplies_in_tf32(cli, tensor_float_32, monkeypatch):
    monkeypatch.setattr(benchmark, "_MOST_REPEATS", 1)
    sound = summary(cli("benchmark", "--json"))
    assert sound["correct"] and "CPU" in sound["device"] and len(sound["jobs"]) == 5
    assert all(job["error"] < job["tolerance"] / 5 for job in sound["jobs"].values())
    assert all(job["seconds"] > 0 and job["compile_seconds"] > 0 for job in sound["jobs"].values())

    tensor_float_32()
    rounded = summary(cli("benchmark", "--json"), status=3)
    assert not rounded["correct"]
    assert not rounded["jobs"]["forecast"]["correct"] and not rounded["jobs"]["local analysis"]["correct"]
