"""Clocks, and the rows that sections report."""

import json
import os
import platform
import resource
import statistics
import subprocess
import sys
import time
from pathlib import Path

import jax


def cores():
    return sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else list(range(os.cpu_count()))


def set_up():
    """As the command line does: one CPU device per core."""
    jax.config.update("jax_num_cpu_devices", len(cores()))


def machine():
    lines = Path("/proc/cpuinfo").read_text().splitlines() if Path("/proc/cpuinfo").exists() else []
    cpu = next((line.split(": ")[1] for line in lines if line.startswith("model name")), platform.processor())
    device = "no GPU" if jax.default_backend() == "cpu" else jax.devices()[0].device_kind
    return f"{cpu}, {len(cores())} cores, {device}, JAX {jax.__version__}"


def seconds(function):
    began = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - began


def side_by_side(functions, repeats=7):
    """Median seconds of each, after a warm-up. They take turns, so that a noisy spell hits all alike."""
    rounds = [{name: seconds(function) for name, function in functions.items()} for _ in range(repeats + 1)]
    return {name: statistics.median(times[name] for times in rounds[1:]) for name in functions}


def peak_gigabytes():
    """Of this process. Linux's own count survives `exec`, so its high-water mark is read instead."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_new_process(module, call, one_core=False):
    """The result of `module.call`, from a process with its own memory peak."""
    pin = f"os.sched_setaffinity(0, {{{cores()[0]}}}); " if one_core and hasattr(os, "sched_setaffinity") else ""
    code = f"import os, json; {pin}import timing; timing.set_up(); import {module}; print(json.dumps({module}.{call}))"
    done = subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parent, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def row(work, value, unit="×", *, at_least=None, at_most=None, detail=""):
    print(f"  {work}: {value:.3g} {unit}  {detail}", file=sys.stderr, flush=True)
    return {"work": work, "value": value, "unit": unit, "at_least": at_least, "at_most": at_most, "detail": detail}
