"""Beyond one device: each device's memory in a sharded run, and the neighbour search on ten million points."""

import jax
import jax.numpy as jnp
import numpy as np
from timing import in_new_process, row, seconds

import jaxmfenkf as mf
from jaxmfenkf.core.compilation import compiler_options
from jaxmfenkf.geometry.neighbours import Reach, nearest

MEMBERS, DEVICES = 40, 4
LOCAL = {"update": "transform", "localization": 4.0, "neighbours": 20}


def problem_of(model, count=500):
    rng = np.random.default_rng(0)
    observations = mf.Observations(
        rng.normal(size=(2, count)), indices=rng.choice(model.grid.size, count, replace=False)
    )
    initial = 1e-3 * rng.normal(size=(MEMBERS, *model.shape)).astype("f4")
    return mf.Problem(model, observations, interval=1e-4, initial=initial)


def ring(**options):
    return mf.EnKF(members=MEMBERS, inflation=1.05, **options), problem_of(mf.models.lorenz96(400_000))


def basin(**options):
    return mf.EnKF(members=MEMBERS, inflation=1.05, **options), problem_of(mf.models.QG(255, 511))


def with_a_level():
    problem = problem_of(mf.models.QG(255, 511))
    level = mf.grid_level(problem.model, members=MEMBERS)
    return mf.MFEnKF(members=8, levels=[level], update="deterministic"), problem


def fields():
    grid = mf.Fields({"h": mf.Grid((300, 301)), "c": mf.Grid((3, 300, 301))}, bounds={"c": (-1, 1)})
    return mf.EnKF(members=MEMBERS, **LOCAL), problem_of(mf.models.StepModel(lambda state, _: state, grid))


CASES = {
    "Lorenz-96, no localization": ring,
    "Lorenz-96, tapered": lambda: ring(localization=4.0),
    "Lorenz-96, local": lambda: ring(**LOCAL),
    "QG, local in patches": lambda: basin(**LOCAL, patch=2),
    "two fields with bounds, local": fields,
    "QG with a coarse grid": with_a_level,
}


def megabytes(filter, problem):
    """What the compiled run holds on one device: its arguments, its results and its temporaries."""
    run = jax.jit(lambda filter, problem: mf.assimilate(filter, problem, jax.random.key(0))).lower(filter, problem)
    memory = run.compile(compiler_options()).memory_analysis()
    return (memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes) / 1e6


def memories(names=CASES):
    jax.config.update("jax_num_cpu_devices", DEVICES)
    found = {}
    for name in names:
        filter, problem = CASES[name]()
        levels = {"levels": [x.replace(model=mf.models.Sharded(x.model)) for x in filter.hierarchy]}
        sharded = filter.replace(**levels) if filter.hierarchy else filter
        found[name] = (
            megabytes(filter, problem),
            megabytes(sharded, problem.replace(model=mf.models.Sharded(problem.model))),
        )
    return found


def search(side):
    """Seconds to find the 16 nearest of a ninth as many observations, at random places."""
    grid, count = mf.Grid((side, side)), side**2 // 9
    locations = jnp.asarray(np.random.default_rng(0).uniform(0, side - 1, (count, 2)), "f4")
    arguments = (grid.nodes(), locations, jnp.ones(count, bool), jnp.full(count, 1 / 16))

    def find(places, locations, usable, across):
        return nearest(Reach(grid.metric, across, None), places, locations, usable, [], 16, 13.0)

    run = jax.jit(find).lower(*arguments).compile(compiler_options())
    return seconds(lambda: run(*arguments))


def measure():
    for name, (one, each) in in_new_process("sharding", "memories()").items():
        work = f"Memory of each of {DEVICES} devices over one's: {name}"
        yield row(work, each / one, at_most=0.35, detail=f"{each:.0f} MB against {one:.0f}")
    small, middle, large = map(search, (316, 1000, 3162))
    detail = f"{middle / small:.1f}× from 100,000; {large:.0f} s"
    yield row("Neighbour search, 10,000,000 points over 1,000,000", large / middle, at_most=13, detail=detail)
