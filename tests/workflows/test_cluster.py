"""Sweeps on a scheduler, and folders that several machines share."""

import os
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
from distributed import LocalCluster, SchedulerPlugin
from support import still

import jaxmfenkf as mf
from jaxmfenkf.experiments.batches import Prototype, batch_size
from jaxmfenkf.experiments.memory import Memory


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=1, threads_per_worker=1, memory_limit="2GB", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        yield cluster


def test_a_fresh_worker_keeps_float64_and_each_batch_is_stored_as_it_finishes(cluster, tmp_path):
    truth, initial = np.full((2, 1), 3e8 + 2), 3e8 + np.array([[-1.0], [0], [1], [0]])
    problem = mf.Problem(still(1), mf.Observations(truth[1:]), interval=1, initial=initial, truth=truth)
    config = {"filter": {"kind": "enkf", "members": 4, "inflation": 1.0}, "sweep": {"filter.lag": [0, 1, 2]}}
    scores = mf.sweep(config, problem=problem, scheduler=cluster.scheduler_address, out=tmp_path, progress=False)
    np.testing.assert_allclose(scores["rmse"], 2 * 0.6, rtol=1e-6)
    stored = sorted(path.stat().st_mtime for path in (tmp_path / "runs").iterdir())
    steps = [x for x in cluster.scheduler.transition_log if x[2] == "memory" and x[0].startswith("_run")]
    assert len(stored) == 3 and stored[0] < steps[-1][-1]


def test_batches_are_sized_by_the_workers_memory(cluster):
    cell = mf.EnKF(members=2), mf.Problem(still(40), mf.Observations(np.zeros((1, 40))), interval=1, initial=np.eye(40))
    assert batch_size(Prototype.of([cell]), 16, Memory(10**5)).runs < 16
    assert batch_size(Prototype.of([cell]), 16).runs == 16
    config = {"filter": {"kind": "enkf", "members": 2}, "sweep": {"filter.lag": [3 * 10**6 // 2]}}
    with pytest.raises(mf.InputError, match="On a worker"):
        mf.sweep(config, problem=cell[1], scheduler=cluster.scheduler_address, progress=False)


def test_a_client_leaves_the_gpu_alone_and_a_cut_off_program_is_replaced(tmp_path):
    code = """import jax
from jaxmfenkf.cli.session import set_up_jax
set_up_jax(cpu_only=True)
assert jax.config.jax_platforms == "cpu"
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.jit(lambda x: x + 1)(1.0)"""
    environment = {k: x for k, x in os.environ.items() if k != "JAX_PLATFORMS"} | {"JAXMFENKF_CACHE": str(tmp_path)}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
    (entry,) = (tmp_path / "compiled").glob("*lambda*-cache")
    entry.write_bytes(entry.read_bytes()[:40])
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
    assert entry.stat().st_size > 40


@pytest.mark.slow
def test_a_worker_that_comes_late_gets_runs_of_the_users_own_filter(cluster):
    class Mine(mf.EnKF):
        pass

    def step(state, duration):
        return jax.pure_callback(lambda x: time.sleep(0.02) or x, state, state, vmap_method="sequential")

    problem = mf.Problem(
        mf.models.StepModel(step, 1), mf.Observations(np.ones((10, 1))), interval=1, initial=np.eye(3, 1)
    )
    config = {"filter": Mine(members=2), "sweep": {"filter.inflation": np.linspace(1, 2, 64)}}
    tasks = []

    class Recorder(SchedulerPlugin):
        def transition(self, key, start, finish, *_, worker=None, **__):
            if finish == "memory" and key.startswith("_run"):
                tasks.append(worker)
                if len(tasks) == 1:
                    cluster.scale(2)

    cluster.scheduler.add_plugin(Recorder(), name="recorder")
    try:
        scores = mf.sweep(config, problem=problem, scheduler=cluster.scheduler_address, progress=False)
    finally:
        cluster.scheduler.remove_plugin("recorder")
    assert len(set(tasks)) == 2
    alone = mf.assimilate(Mine(members=2, inflation=2.0), problem, jax.random.key(0))
    assert scores["misfit"][-1, 0] == pytest.approx(float(alone.misfit))
