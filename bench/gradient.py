"""Reverse mode through all 350 cycles of the default experiment."""

import equinox as eqx
import jax
import jax.numpy as jnp
from timing import peak_gigabytes, row, seconds

import jaxmfenkf as mf
from jaxmfenkf.assimilation import on_device
from jaxmfenkf.core.compilation import compiler_options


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
