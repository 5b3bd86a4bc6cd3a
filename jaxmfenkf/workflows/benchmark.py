"""`jaxmfenkf benchmark`: check and time the machine that it runs on.

Each job runs in float32 on the default device. Another process repeats it in float64 on the CPU, as this module's main.
"""

import json
import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

from jaxmfenkf.assimilation import assimilate
from jaxmfenkf.core.compilation import compiler_options
from jaxmfenkf.core.disk import write_text
from jaxmfenkf.core.numerics import cast, on_device
from jaxmfenkf.core.processes import core_count
from jaxmfenkf.experiments.batches import BatchRunner, Prototype, batch_size
from jaxmfenkf.filters.kinds import EnKF
from jaxmfenkf.geometry.grid import Grid
from jaxmfenkf.integrators import RK4
from jaxmfenkf.io.files import stamp
from jaxmfenkf.io.outputs import claim
from jaxmfenkf.models import DAY, QG
from jaxmfenkf.models.functions import no_model
from jaxmfenkf.observations.records import Observations
from jaxmfenkf.problem import Problem
from jaxmfenkf.version import __version__
from jaxmfenkf.workflows.build import build
from jaxmfenkf.workflows.devices import spread_over_devices

# Of the relative error. With the same time steps, float32 stays well below the first, and TF32 goes well above.
# Where a model chooses its steps, they depend on the precision and on how the members are batched.
_SAME_STEPS, _OWN_STEPS = 5e-5, 2e-2
# The flow is chaotic, so only its first cycles can be compared.
_COMPARED_CYCLES = 3
_TIMING_SECONDS = 3.0
_MOST_REPEATS = 20
_FILES = ("benchmark.json", "benchmark.md")


class TimedJob(NamedTuple):
    """`compile(precision, brief)` gives a function that does the job, and returns the numbers to compare.

    A `brief` job does no more than those numbers need.
    """

    description: str
    compile: Callable[[str, bool], Callable[[], Any]]
    tolerance: float


def _ahead_of_time(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    arrays, rest = eqx.partition(on_device(arguments), eqx.is_array)
    lowered = jax.jit(lambda arrays: function(*eqx.combine(arrays, rest))).lower(arrays)
    executable = lowered.compile(compiler_options())
    return lambda: executable(arrays)


def _double_gyre(precision: str, cycles: int) -> Any:
    return cast(build({"problem": {"cycles": cycles, "spinup": 0}, "run": {"precision": precision}}), precision)


def _forecast(precision: str, brief: bool) -> Callable[[], Any]:
    problem = _double_gyre(precision, 1)[1]
    model = cast(QG(integrator=RK4(steps=32)), precision)
    return _ahead_of_time(lambda model, states: model.advance(states, DAY), model, problem.snapshots[:40])


def _default_run(precision: str, brief: bool) -> Callable[[], Any]:
    def means(filter: Any, problem: Problem) -> Any:
        result = assimilate(filter, problem, jax.random.key(0))
        return result.mean[:_COMPARED_CYCLES], result  # type: ignore[index]

    filter, problem = _double_gyre(precision, _COMPARED_CYCLES if brief else 350)
    run = _ahead_of_time(means, *spread_over_devices(filter, problem, None))
    return lambda: jax.block_until_ready(run())[0]


def _local_analysis(precision: str, brief: bool) -> Callable[[], Any]:
    generator, side = np.random.default_rng(0), 128
    indices = generator.choice(side**2, 2000, replace=False)
    observations = Observations(generator.normal(size=(1, len(indices))), indices=indices)
    members = generator.normal(size=(40, side, side))
    model = no_model(Grid((side, side), boundary="periodic"))
    problem = Problem(model, observations, interval=1.0, initial=members, precision=precision)
    letkf = EnKF(members=40, update="transform", localization=jnp.asarray(2.0), taper="gaspari-cohn", neighbours=48)
    return _ahead_of_time(lambda filter, problem: assimilate(filter, problem, jax.random.key(0)).mean, letkf, problem)


def _sweep(precision: str, brief: bool) -> Callable[[], Any]:
    filter, problem = _double_gyre(precision, 10)
    cells = [(filter.replace(inflation=inflation), problem) for inflation in np.linspace(1.02, 1.2, 64)]
    cells = cells[:2] if brief else cells
    template = Prototype.of(cells)
    runner = BatchRunner(template, batch_size(template, len(cells)))
    stacks = template.stack(cells)
    return lambda: np.array([scores["rmse"] for scores in runner(stacks, [0] * len(cells))[:2]])


def _gradient(precision: str, brief: bool) -> Callable[[], Any]:
    def rmse(inflation: Any, filter: Any, problem: Problem) -> Any:
        return assimilate(filter.replace(inflation=inflation), problem, jax.random.key(0), keep=()).rmse

    return _ahead_of_time(jax.grad(rmse), jnp.asarray(1.1, precision), *_double_gyre(precision, 10))


JOBS = {
    "forecast": TimedJob("40 members of the double gyre, 32 steps", _forecast, _SAME_STEPS),
    "run": TimedJob("the default run, 350 cycles", _default_run, _OWN_STEPS),
    "local analysis": TimedJob("an LETKF of 40 on 128² points, 2,000 observations", _local_analysis, _SAME_STEPS),
    "sweep": TimedJob("64 default runs of 10 cycles", _sweep, _OWN_STEPS),
    "gradient": TimedJob("of a default run of 10 cycles, in reverse mode", _gradient, _OWN_STEPS),
}


def benchmark(out: Path, *, overwrite: bool = False, progress: bool = True) -> tuple[dict[str, Any], str]:
    """Write `benchmark.json` and `benchmark.md` to `out`, and return the summary and the table."""
    with claim(out, "benchmark", overwrite=overwrite) as outputs:
        outputs.reserve(_FILES)
        jobs = {}
        with tqdm(total=len(JOBS) + 1, desc="float64 on the CPU", unit="job", disable=not progress) as bar:
            reference = _reference(outputs.stage / ".reference.npz")
            _double_gyre("float32", 1)  # Building the reduced model is no part of compiling.
            for name, job in JOBS.items():
                bar.update()
                bar.set_description(name)
                jobs[name] = _measured(job, reference[name])
            bar.update()
        summary = _machine() | {"correct": all(job["correct"] for job in jobs.values()), "jobs": jobs}
        table = _table(summary)
        write_text(outputs.stage / "benchmark.json", json.dumps(stamp("benchmark", {}) | summary, indent=1))
        write_text(outputs.stage / "benchmark.md", table + "\n")
    return summary | {"out": str(out)}, table


def _reference(path: Path) -> dict[str, np.ndarray]:
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "1", "JAX_TRACEBACK_FILTERING": "off"}
    done = subprocess.run([sys.executable, "-P", "-m", __name__, path], env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"The float64 run on the CPU failed: {(done.stderr.strip().splitlines() or [''])[-1]}")
    with np.load(path) as stored:
        return dict(stored)


def _measured(job: TimedJob, expected: np.ndarray) -> dict[str, Any]:
    began = time.perf_counter()
    run = job.compile("float32", False)
    compile_seconds = time.perf_counter() - began

    result = np.asarray(run())
    seconds: list[float] = []
    while sum(seconds) < _TIMING_SECONDS and len(seconds) < _MOST_REPEATS:
        began = time.perf_counter()
        jax.block_until_ready(run())
        seconds.append(time.perf_counter() - began)

    error = float(np.sqrt(np.mean((result - expected) ** 2) / np.mean(expected**2)))
    return {
        "seconds": statistics.median(seconds),
        "compile_seconds": compile_seconds,
        "error": error if np.isfinite(error) else None,
        "tolerance": job.tolerance,
        "correct": error < job.tolerance,
    }


def _machine() -> dict[str, Any]:
    device = jax.devices()[0].device_kind
    if jax.default_backend() == "cpu":
        device = f"{_processor()} (CPU)"
    return {
        "device": device,
        "devices": jax.local_device_count(),
        "cores": core_count(),
        "system": f"{platform.system()} {platform.machine()}",
        "versions": {"jaxmfenkf": __version__, "JAX": jax.__version__, "Python": platform.python_version()},
    }


def _processor() -> str:
    facts = Path("/proc/cpuinfo")
    for line in facts.read_text().splitlines() if facts.exists() else []:
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def _table(summary: dict[str, Any]) -> str:
    versions = ", ".join(f"{name} {version}" for name, version in summary["versions"].items())
    lines = [
        "{device}, {devices} device(s), {cores} cores, {system}; ".format(**summary) + versions,
        "",
        "| job | seconds | compiling, seconds | relative error against float64 |",
        "| --- | --- | --- | --- |",
    ]
    for name, job in summary["jobs"].items():
        error = "not finite" if job["error"] is None else f"{job['error']:.1e}"
        error += f", {'below' if job['correct'] else 'NOT below'} {job['tolerance']:.0e}"
        lines.append(
            f"| {name}: {JOBS[name].description} | {job['seconds']:.3g} | {job['compile_seconds']:.1f} | {error} |"
        )
    if summary["correct"]:
        return "\n".join([*lines, "", "Every result agrees with float64 on the CPU."])
    advice = "The device may be multiplying matrices in reduced precision, such as TF32. Please report this table."
    return "\n".join([*lines, "", f"Some results DO NOT agree with float64 on the CPU. {advice}"])


if __name__ == "__main__":
    np.savez(sys.argv[1], **{name: job.compile("float64", True)() for name, job in JOBS.items()})  # type: ignore[arg-type]
