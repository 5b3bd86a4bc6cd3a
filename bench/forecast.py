"""The QG forecast against the paper's method in SciPy, with the same steps."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy_qg import SciPyQG
from timing import row, seconds, side_by_side

import jaxmfenkf as mf
from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.integrators import RK4
from jaxmfenkf.models import DAY, QG, Sharded
from jaxmfenkf.models.qg.transfer import resample

STEPS = 8
advance = compiled(lambda model, states, duration: model.advance(states, duration))


def compare(nx, members, targets):
    ny, duration = 2 * nx + 1, 8 * DAY / (nx + 1)
    states = resample(mf.presets.double_gyre().snapshots[:members], (ny, nx))
    baseline, model = SciPyQG(nx, ny), QG(nx, ny, integrator=RK4(steps=STEPS))
    batches = [size for size in (1, 4, 20) if size <= members]
    batch = min(
        batches, key=lambda size: min(seconds(lambda: baseline.advance(states, duration / 8, 1, size)) for _ in "ab")
    )
    contenders = {"scipy": lambda: baseline.advance(states, duration, STEPS, batch)}
    for precision in targets:
        for devices, dynamics in {"one": model, "all": Sharded(model) if members > 1 else model}.items():
            contenders[precision, devices] = partial(advance, dynamics, jnp.asarray(states, precision), duration)
    expected = contenders["scipy"]()
    for precision in targets:
        np.testing.assert_allclose(
            contenders[precision, "all"](), expected, atol=1e-3 if precision == "float32" else 1e-9
        )
    times = side_by_side(contenders, repeats=5)
    micro = {name: 1e6 * time / (4 * STEPS * members) for name, time in times.items()}
    for precision, target in targets.items():
        detail = f"{micro[precision, 'all']:.0f} µs against {micro['scipy']:.0f} per member and stage"
        detail += f"; {times['scipy'] / times[precision, 'one']:.1f}× on one device" * (members > 1)
        work = f"QG forecast against SciPy, {nx}×{ny}, {members} member{'s' * (members > 1)}, {precision}"
        yield row(work, times["scipy"] / times[precision, "all"], at_least=target, detail=detail)


def measure():
    jax.config.update("jax_enable_x64", True)
    yield from compare(63, 20, {"float64": 12, "float32": 24})
    yield from compare(63, 4, {"float32": 8})
    yield from compare(255, 1, {"float32": 6})
