"""The default run against its own full-order forecasts, and it and the examples against the 40-member EnKF."""

from pathlib import Path

import jax
import numpy as np
from timing import row, side_by_side

import jaxmfenkf as mf
from jaxmfenkf.assimilation import start
from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.core.numerics import on_device
from jaxmfenkf.models import DAY
from jaxmfenkf.workflows.devices import spread_over_devices

KEY = jax.random.key(0)
CYCLES = 50


@compiled
def forecasts(model, ensembles):
    return jax.lax.map(lambda ensemble: model.advance(ensemble, DAY), ensembles)


def measure():
    filter, problem = on_device(mf.build())
    rom, large = filter.levels[0], mf.EnKF(members=40, inflation=1.1)

    def stretch(cell, state):
        return lambda: mf.assimilate(*cell, KEY, state=state, cycles=CYCLES, keep=("mean", "uncertainty"))

    # Every filter is timed over the same cycles, right after the spin-up.
    layouts = {"one device": (filter, problem), "all devices": spread_over_devices(filter, problem, None)}
    layouts["enkf"] = spread_over_devices(large, problem, None)
    for name in ("best", "anchored"):
        layouts[name] = spread_over_devices(
            *on_device(mf.build(Path(__file__).parents[1] / f"examples/{name}.toml")), None
        )
    starts = {
        name: jax.device_get(mf.assimilate(*cell, KEY, state=start(*cell, KEY), cycles=CYCLES).state)
        for name, cell in layouts.items()
    }
    means = np.asarray(stretch(layouts["one device"], starts["one device"])().mean)
    first = starts["one device"]
    ensembles = jax.device_put(means[:, None] + (first.ensemble - first.ensemble.mean(0)))
    reduced = (
        rom.project(means)[:, None]
        + np.concatenate([first.controls[0], first.ancillaries[0]])
        - first.controls[0].mean(0)
    )

    contenders = {name: stretch(cell, starts[name]) for name, cell in layouts.items()}
    for name in ("one device", "all devices"):
        contenders[name, "fom"] = lambda model=layouts[name][1].model: forecasts(model, ensembles)
    for name, jit in {"mf.jit": mf.jit, "jax.jit": jax.jit}.items():
        own = jit(lambda *cell: stretch(cell[:2], cell[2])())
        contenders[name] = lambda own=own: own(filter, problem, first)
    contenders["rom"] = lambda: forecasts(rom.model, reduced)
    times = {name: 1e3 * time / CYCLES for name, time in side_by_side(contenders, repeats=5).items()}

    ratio = (times["one device", "fom"] / 4) / (times["rom"] / 44)
    detail = f"a forecast costs {mf.diagnostics.multifidelity_cost(4, 40, 1 / ratio):.1f} FOM runs"
    yield row("FOM member over ROM member, r = 50", ratio, at_least=63, detail=detail)
    for name in ("one device", "all devices"):
        detail = f"{times[name]:.1f} ms against {times[name, 'fom']:.1f} per cycle"
        yield row(
            f"Default run over its full-order forecasts, {name}",
            times[name] / times[name, "fom"],
            at_most=1.25,
            detail=detail,
        )
    detail = f"{times['enkf']:.0f} ms against {times['all devices']:.1f} per cycle"
    yield row("40-member EnKF over the default run", times["enkf"] / times["all devices"], at_least=8, detail=detail)
    for name, target in {"best": 4, "anchored": 8}.items():
        detail = f"{times['enkf']:.0f} ms against {times[name]:.1f} per cycle"
        yield row(
            f"40-member EnKF over examples/{name}.toml", times["enkf"] / times[name], at_least=target, detail=detail
        )
    detail = f"inside jax.jit, {times['jax.jit'] / times['one device']:.2f}×"
    yield row("Default run inside mf.jit over the plain call", times["mf.jit"] / times["one device"], detail=detail)
