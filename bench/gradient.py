"""Reverse mode through all 350 cycles of the default experiment."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from timing import peak_gigabytes, row, seconds, side_by_side

import jaxmfenkf as mf
from jaxmfenkf.core.compilation import compiler_options
from jaxmfenkf.core.numerics import on_device
from jaxmfenkf.experiments import tuning
from jaxmfenkf.experiments.parameters import find_parameter, inflations_of


def rmse(inflations, filter, problem):
    filter = eqx.tree_at(lambda f: [f.inflation, f.levels[0].inflation], filter, list(inflations))
    return mf.assimilate(filter, problem, jax.random.key(0), keep=()).rmse


def measure():
    arguments = (jnp.array([1.1, 1.1]), *on_device(mf.build()))
    forward, backward = (jax.jit(f).lower(*arguments).compile(compiler_options()) for f in (rmse, jax.grad(rmse)))
    before, slope, after = (seconds(lambda run=run: run(*arguments)) for run in (forward, backward, forward))
    detail = f"{slope:.0f} s against {(before + after) / 2:.1f} s"
    yield row("Gradient over 350 cycles, over a forward run", 2 * slope / (before + after), at_most=4.5, detail=detail)
    yield row("Peak memory of that gradient", peak_gigabytes(), "GB", at_most=4)
    yield from steps_of_tuning()


def steps_of_tuning():
    cell, key = on_device(mf.build()), jax.random.key(0)
    state = mf.assimilate(*cell, key, keep=(), cycles=50).state
    states, names = jax.tree.map(lambda x: x[None], state), [*inflations_of(cell[0]), "filter.gain_weight"]

    def window(count, with_slopes=True):
        found = tuple(find_parameter(name, *cell) for name in names[:count])
        descent, point = (
            tuning._Descent(cell, found, "rmse", 25, 1, 1, None),
            np.concatenate([x.start(cell) for x in found]),
        )
        way = descent.modes[0] if with_slopes else tuning._Objective.with_no_slope
        return lambda: descent.window(point, tuning._Runs(states, key[None]), way)

    times = side_by_side({"run": window(1, False)} | {count: window(count) for count in (1, 2, 3)}, 3)
    for count, (numbers, target) in enumerate(
        {"one number": 3, "two": 3, "more, in reverse mode": 4.5}.items(), start=1
    ):
        yield row(f"A step of `tune` over a forward run: {numbers}", times[count] / times["run"], at_most=target)
