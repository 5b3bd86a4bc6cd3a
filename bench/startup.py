"""How much longer the default run's first result takes than its cycles, with an empty cache and then a warm one."""

import json
import os
import subprocess
import sys
import tempfile
import time
from unittest import mock

from timing import in_new_process, row, seconds

ALLOWED = {"an empty": 10, "a warm": 3}
IMPORTS = {"an empty": 4, "a warm": 2}


def two_calls():
    """Of `assimilate`, with the command line's compilation cache."""
    import jax

    import jaxmfenkf as mf
    from jaxmfenkf.cli.session import set_up_jax

    set_up_jax()
    cell, key = mf.build(), jax.random.key(0)
    spans = []
    jax.monitoring.register_event_time_span_listener(lambda event, start, end, **_: spans.append((start, end)))
    began = time.time()
    times = [seconds(lambda: mf.assimilate(*cell, key)) for _ in range(2)]
    return [*times, max(end for _, end in spans) - began]


def in_python(cache):
    first, second, preparing = in_new_process("startup", "two_calls()")
    work = f"First call of assimilate over the second, {cache} cache"
    detail = f"{first:.1f} s against {second:.1f} s; tracing and compiling ended after {preparing:.1f} s"
    return row(work, first - second, "s", at_most=ALLOWED[cache], detail=detail)


def from_the_shell(cache):
    importing = seconds(lambda: subprocess.run([sys.executable, "-c", "import jax"]).returncode)
    began = time.perf_counter()
    command = [sys.executable, "-m", "jaxmfenkf", "run", "--json"]
    process = subprocess.Popen(
        command, cwd=os.environ["JAXMFENKF_CACHE"], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    )
    steady = json.loads(process.stdout.read())["seconds"]
    gigabytes = os.wait4(process.pid, 0)[2].ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    whole = time.perf_counter() - began
    detail = f"{whole - steady:.1f} s against {importing:.1f}; {gigabytes:.2f} GB"
    work = f"Whole command beyond its cycles, over importing JAX, {cache} cache"
    return row(work, (whole - steady) / importing, at_most=IMPORTS[cache], detail=detail)


def measure():
    for way in (in_python, from_the_shell):
        with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, JAXMFENKF_CACHE=folder):
            yield from map(way, ALLOWED)
