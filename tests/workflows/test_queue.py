"""Batch queues: a mock of one, and a real Slurm. Everything listens on the loopback alone."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray as xr
from jobs import calls, members, ring_job, run
from support import PAGES, ROOT, blocks

pytestmark = pytest.mark.usefixtures("cli")

CLUSTER = """
[cluster]
kind = "slurm"
[cluster.parameters]
cores = 1
memory = "1 GB"
walltime = "00:01:00"
job_script_prologue = ["export TOKEN=hunter2"]
scheduler_options = { host = "127.0.0.1" }
worker_extra_args = ["--host", "127.0.0.1"]
"""
COMMAND = [sys.executable, "-m", "jaxmfenkf"]
TAKEN = "echo Submitted batch job $$"
STARTED = "bash job.sh >> worker.log 2>&1 &\necho Submitted batch job $!"


def queued(sbatch, extra=""):
    """The command's process, once it has submitted a job."""
    ring_job(extra)
    Path("queued.toml").write_text(Path("job.toml").read_text() + CLUSTER)
    Path("bin").mkdir()
    scripts = {
        "sbatch": f'cp "$1" job.sh\nsed -i "s/^.*dask_worker/exec &/" job.sh\necho >> submitted\n{sbatch}',
        "scancel": "echo $1 >> cancelled\n[ -e worker.log ] && kill $1\nexit 0",
        "squeue": "echo PENDING",
    }
    for name, text in scripts.items():
        Path("bin", name).write_text(f"#!/bin/sh\n{text}\n")
        Path("bin", name).chmod(0o755)
    process = psutil.Popen(
        [*COMMAND, "cycle", "queued.toml", "--out", "out"],
        env=os.environ | {"PATH": f"{Path('bin').absolute()}{os.pathsep}{os.environ['PATH']}"},
        stderr=Path("said").open("w"),  # noqa: SIM115
    )
    wait_until(Path("submitted").exists)
    return process


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def listening(process):
    return [x.laddr for x in process.net_connections() if x.status == psutil.CONN_LISTEN]


@pytest.mark.slow
def test_a_refused_job_stops_the_command_with_the_queues_reason():
    process = queued("echo 'sbatch: error: invalid partition' >&2; exit 1")
    assert process.wait(30) == 2 and "invalid partition" in Path("said").read_text()


@pytest.mark.parametrize("way", [signal.SIGINT, pytest.param(signal.SIGTERM, marks=pytest.mark.slow)])
def test_only_the_keys_holder_gets_in_and_a_signal_leaves_nothing_behind(way):
    from distributed import Client, Security

    process = queued(TAKEN)
    time.sleep(1)
    (address,) = listening(process)
    (keys,) = Path("out").rglob("keys-*")
    assert keys.stat().st_mode & 0o077 == 0 and f"tls://127.0.0.1:{address.port}" in Path("job.sh").read_text()
    for scheme, security in {"tcp": None, "tls": Security.temporary()}.items():
        with pytest.raises(OSError):
            Client(f"{scheme}://127.0.0.1:{address.port}", security=security, timeout=0.5)

    process.send_signal(way)
    assert process.wait(30) == 130
    assert Path("cancelled").exists() and not keys.exists()


def test_local_work_opens_no_port():
    ring_job(f'import subprocess; subprocess.run(["{sys.executable}", home + "/ports.py", str(os.getppid())])')
    Path("ports.py").write_text(
        "import psutil, sys\nfound = psutil.Process(int(sys.argv[1])).net_connections()\n"
        "open(sys.path[0] + '/ports', 'a').write(str(len(found)))"
    )
    subprocess.run([*COMMAND, "cycle", "job.toml", "--out", "out", "--set", "cycle.end=1"], check=True)
    assert Path("ports").read_text() == "00000"


def assert_equal_to_a_local_run():
    run(out="local")
    np.testing.assert_array_equal(members(), members("local"))
    assert xr.load_dataset("out/summary.nc")["retried"].sum() == 0
    results = [path for path in Path("out").rglob("*") if path.is_file() and "queue-logs" not in path.parts]
    assert not [path for path in results if b"hunter2" in path.read_bytes()]


# One forecast waits, until its job is ended.
OUTLASTING = """
if (member, step) == ("m2", 2) and not os.path.exists(home + "/waiting"):
    open(home + "/waiting", "w").write(str(os.getpid()))
    time.sleep(300)
"""


@pytest.mark.slow
def test_a_job_that_ends_in_mid_forecast_is_replaced():
    process = queued(STARTED + "\necho $! > job", OUTLASTING)
    wait_until(Path("waiting").exists)
    job = psutil.Process(int(Path("job").read_text()))
    for doomed in [job, *job.children(recursive=True)]:
        doomed.kill()
    assert process.wait(120) == 0 and len(Path("submitted").read_text()) == 2 and len(calls()) == 16
    assert_equal_to_a_local_run()


def can_run_slurm():
    has_programs = all(map(shutil.which, ["slurmctld", "slurmd", "sbatch", "munged", "ip", "unshare"]))
    return has_programs and subprocess.run(["unshare", "-n", "true"], capture_output=True).returncode == 0


@pytest.mark.slow
@pytest.mark.skipif(not can_run_slurm(), reason="needs root, and Debian's slurmctld, slurmd, slurm-client and munge")
def test_a_real_slurm_whose_walltime_expires_in_mid_forecast():
    ring_job(OUTLASTING)
    Path("queued.toml").write_text(Path("job.toml").read_text() + CLUSTER)
    Path("sweep.toml").write_text(
        'problem = { model = "lorenz96", cycles = 20, spinup = 5 }\nfilter = { kind = "enkf", members = 24 }\n'
        'sweep = { "filter.inflation" = [1.02, 1.1] }\n' + CLUSTER
    )
    slurm = ["unshare", "-n", "bash", ROOT / "tests/workflows/slurm.sh"]
    words = ["cycle", "queued.toml", "--out", "out"]
    done = subprocess.run([*slurm, *COMMAND, *words], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0 and "so another is submitted" in done.stderr, done.stderr
    assert "TIME LIMIT" in "".join(path.read_text() for path in Path("out").rglob("queue-logs/*"))
    assert Path("slurm/left").read_text() == ""
    assert_equal_to_a_local_run()

    words = ["sweep", "sweep.toml", "--out", "swept", "--json"]
    done = subprocess.run([*slurm, *COMMAND, *words], capture_output=True, text=True, timeout=600)
    assert json.loads(done.stdout)["runs"] == 2, done.stderr


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
def test_the_manuals_own_scheduler_takes_our_command_and_no_one_without_its_key(examples):
    from distributed import Client

    ring_job()
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    (recipe,) = blocks(PAGES["clusters.md"], "sh")
    recipe = recipe.replace("SCHEDULER:8786", address).replace("sweep sweep.toml", "cycle job.toml --out out")
    recipe = recipe.replace("--nthreads", "--host 127.0.0.1 --nthreads")
    recipe = re.sub(r"^(.*dask (scheduler|worker) .*)$", r"\1 &\nsleep 5", recipe, flags=re.M)
    shell = psutil.Popen(["bash", "-e", "-c", recipe + "touch ended; wait"], start_new_session=True)
    try:
        wait_until(lambda: Path("ended").exists() or shell.poll() is not None)
        with pytest.raises(OSError):
            Client(f"tcp://{address}", timeout=1)
    finally:
        os.killpg(shell.pid, signal.SIGKILL)
    run(out="local")
    np.testing.assert_array_equal(members(), members("local"))
