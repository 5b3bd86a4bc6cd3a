"""How time and memory grow when one size grows tenfold. Memory is what the compiled run allocates."""

import jax
import numpy as np
from timing import in_new_process, peak_gigabytes, row, seconds, side_by_side

import jaxmfenkf as mf
from jaxmfenkf.core.compilation import compiler_options
from jaxmfenkf.core.numerics import on_device

KEY = jax.random.key(0)


def ring(size=10_000, count=1000, cycles=4, members=20, rank=None, **options):
    rng = np.random.default_rng(0)
    observations = mf.Observations(rng.normal(2, 1, (cycles, count)), indices=np.arange(count) * (size // count))
    states = rng.normal(2, 1, (max(members, rank or 0), size)).astype("float32")
    problem = mf.Problem(mf.models.lorenz96(size), observations, interval=0.05, snapshots=states)
    levels = [] if rank is None else [mf.pod_level(problem.model, states, rank=rank, members=40)]
    return mf.MFEnKF(members=members, levels=levels, **options), problem


def gyre(nx):
    model = mf.models.QG(nx, 2 * nx + 1, integrator=mf.integrators.RK4(steps=4))
    states = 1e-3 * np.random.default_rng(0).normal(size=(4, *model.shape))
    return mf.EnKF(members=4), mf.Problem(
        model, mf.Observations(np.zeros((4, 150)), indices=range(150)), interval=1e-4, initial=states
    )


LOCAL = {"localization": 20.0, "neighbours": 20, "patch": 20}
BASES = {
    "plain": lambda: ring(),
    "large": lambda: ring(size=100_000, cycles=2),
    "local": lambda: ring(**LOCAL),
    "rom": lambda: ring(size=1000, rank=10),
    "gyre": lambda: gyre(39),
}
GROWN = {
    "state size, from 10,000": ("plain", lambda: ring(size=100_000)),
    "state size, from 100,000": ("large", lambda: ring(size=1_000_000, cycles=2)),
    "observations": ("plain", lambda: ring(count=10_000)),
    "cycles": ("plain", lambda: ring(cycles=40)),
    "members": ("plain", lambda: ring(members=200)),
    "state size, local analysis": ("local", lambda: ring(size=100_000, **LOCAL)),
    "observations, local analysis": ("local", lambda: ring(count=10_000, **LOCAL)),
    "ROM rank": ("rom", lambda: ring(size=1000, rank=100)),
    "QG grid points, same steps": ("gyre", lambda: gyre(127)),
}


def prepared(cell):
    cell = on_device(cell)
    run = jax.jit(lambda cell: mf.assimilate(*cell, KEY, keep=()).spread).lower(cell).compile(compiler_options())
    memory = run.memory_analysis()
    return lambda: run(cell), memory.temp_size_in_bytes + memory.argument_size_in_bytes


def large_analysis():
    filter, problem = ring(size=1_000_000, count=100_000, cycles=1, members=40)
    state = filter.init(problem, KEY)
    analyse = lambda: filter.analyse(state, problem.observations.record(1), KEY)[1].mean  # noqa: E731
    return [seconds(analyse) for _ in range(2)][1], peak_gigabytes()


def measure():
    bases = {name: prepared(make()) for name, make in BASES.items()}
    for name, (base, make) in GROWN.items():
        (small, before), (large, after) = bases[base], prepared(make())
        times = side_by_side({"small": small, "large": large}, repeats=3)
        yield row(
            f"Time at ten times the {name}", times["large"] / times["small"], detail=f"memory {after / before:.1f}×"
        )
    time, gigabytes = in_new_process("scaling", "large_analysis()")
    work = "Peak memory of an analysis of 1,000,000 variables, 100,000 observations, 40 members"
    yield row(work, gigabytes, "GB", at_most=4, detail=f"{time:.1f} s, float32")
