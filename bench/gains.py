"""Each kind of gain on a user's own periodic grid, over a range of sizes, on one core.

`assimilate` is held against a plain `lax.scan` over `forecast` and `analyse`, and against the time that its
arithmetic would take at the machine's rate for large matrix products.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from timing import in_new_process, row, side_by_side

import jaxmfenkf as mf
from jaxmfenkf.core.numerics import matmul, on_device
from jaxmfenkf.filters.specialization import specialized

KEY, MEMBERS, NEIGHBOURS = jax.random.key(0), 20, 32
SIZES = ((32, 128), (64, 256), (96, 512), (100, 500), (128, 1024))  # the grid's side, and the observations
GAINS = {
    "ensemble": {},
    "correlation": {"taper": "correlation"},
    "tapered": {"localization": 6.0},
    "tapered, moving network": {"localization": 6.0},
    "banded": {"localization": 1.5, "taper": "gaspari-cohn"},
    "local": {"localization": 3.0, "update": "transform", "neighbours": NEIGHBOURS},
}


def drift(state, duration):
    return 0.8 * jnp.roll(state, 1, 0) + 0.2 * jnp.roll(state, 1, 1)


def problem_of(side, count, cycles, moving):
    rng = np.random.default_rng(0)
    indices = np.stack([rng.choice(side**2, count, replace=False) for _ in range(cycles)])
    observations = mf.Observations(rng.normal(size=(cycles, count)), indices=indices if moving else indices[0])
    model = mf.models.StepModel(drift, mf.Grid((side, side), boundary="periodic"))
    return mf.Problem(model, observations, interval=1.0, initial=rng.normal(size=(2 * MEMBERS, side, side)))


def plain_scan(filter, problem):
    """As a skilled user would write it, keeping what `assimilate` keeps of the state."""

    @jax.jit
    def run(state):
        def cycle(state, number):
            record = problem.observations.record(number)
            state, info = filter.analyse(filter.forecast(state), record, jax.random.fold_in(KEY, number))
            return state, (info.mean, jnp.sqrt(info.variance))

        return jax.lax.scan(cycle, state, jnp.arange(1, problem.cycles + 1))

    first = filter.init(problem, KEY)
    return lambda: run(first)


def operations(name, size, count, band):
    """Of the products and factorizations in one analysis."""
    if name == "ensemble":
        return 2 * MEMBERS**2 * (size + 3 * count)
    if name == "correlation":
        return 6 * MEMBERS * count * size
    if name == "local":  # The Gram matrix, some thirty terms of the series, and the increments.
        return size * (2 * NEIGHBOURS * MEMBERS**2 + 60 * MEMBERS**2 + 8 * NEIGHBOURS * MEMBERS)
    paired = band or count
    return 4 * MEMBERS * paired * size + 4 * MEMBERS * count * paired + count * paired**2 * (7 if band else 1 / 3)


def timed():
    square = jnp.ones((1024, 1024))
    rate = 2 * 1024**3 / side_by_side({"matmul": lambda: matmul(square, square)})["matmul"]
    results = []
    for (name, options), (side, count) in itertools.product(GAINS.items(), SIZES):
        cycles = 400 if name == "ensemble" else 40 if side < 96 else 20
        problem = problem_of(side, count, cycles, "moving" in name)
        filter = mf.EnKF(members=MEMBERS, inflation=1.02, **({"update": "deterministic"} | options))
        band = specialized(filter, problem.model, problem.observations)._band
        if name == "banded" and band is None:
            continue
        cell = on_device((filter, problem))
        contenders = {"ours": lambda cell=cell: mf.assimilate(*cell, KEY), "plain": plain_scan(filter, problem)}
        times = side_by_side(contenders, repeats=3)
        least = operations(name, side**2, count, band and band.width) / rate
        results.append([name, side, count, times["ours"] / problem.cycles, times["plain"] / problem.cycles, least])
    return results


def measure():
    for name, side, count, ours, plain, least in in_new_process("gains", "timed()", one_core=True):
        work = f"`assimilate` over a plain scan: {name}, {side}² points, {count} observations"
        detail = f"{1e3 * ours:.3g} ms against {1e3 * plain:.3g} per cycle; {least / ours:.0%} of the matmul rate"
        yield row(work, ours / plain, at_most=1.1, detail=detail)
