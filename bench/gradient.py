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

    point = np.concatenate([x.start(cell) for x in found]).astype("f4")
    arguments = (point, cell, state, key, found, "rmse", 25)
    times = side_by_side({"step": lambda: tuning._gradient(*arguments), "run": lambda: tuning._forward(*arguments)}, 5)
    yield row("A step of tune, over a forward run", times["step"] / times["run"])
