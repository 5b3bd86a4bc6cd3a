"""Reverse mode through all 350 cycles of the default experiment."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from timing import peak_gigabytes, row, seconds, side_by_side

import jaxmfenkf as mf
from jaxmfenkf.assimilation import on_device
from jaxmfenkf.core.compilation import compiler_options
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
    found = tuple(find_parameter(name, *cell) for name in inflations_of(*cell))

    def window(function, count):
        point = np.concatenate([x.start(cell) for x in found[:count]]).astype("f4")
        return lambda: function(point, cell, state, key, found[:count], "rmse", 25)

    ways = {"one number": (tuning._by_forward_mode, 1), "two numbers": (tuning._by_forward_mode, 2)}
    ways |= {"many": (tuning._by_reverse_mode, 2), "run": (tuning._forward, 2)}
    times = side_by_side({name: window(*way) for name, way in ways.items()}, 5)
    for name in list(ways)[:-1]:
        yield row(f"A step of tune on {name}, over a forward run", times[name] / times["run"])
