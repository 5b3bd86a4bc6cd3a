"""Each kernel's arithmetic rate as a share of the machine's matmul rate."""

import jax
import jax.numpy as jnp
import numpy as np
from timing import in_new_process, row, side_by_side

import jaxmfenkf as mf
from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.core.numerics import matmul
from jaxmfenkf.models.qg import poisson
from jaxmfenkf.models.qg.layout import FlatLayout

REPEATS = 200


def repeated(function, start, count):
    """Tiny steps keep the numbers normal while making each round depend on the one before."""
    loop = compiled(lambda x: jax.lax.fori_loop(0, count, lambda _, x: x + 1e-12 * function(x), x))
    return lambda: loop(start)


def rates():
    rng, layout, model = np.random.default_rng(0), FlatLayout(63, 127), mf.models.QG()
    field = layout.pack(jnp.asarray(rng.normal(size=(4, 127, 63)), "float32"))
    square, sines = jnp.asarray(rng.normal(size=(1024, 1024)), "float32"), np.eye(64, dtype="float32")[::-1] + 0.1
    rom = mf.models.Quadratic(*(rng.normal(size=(50,) * axes) for axes in (1, 2, 3)))
    modes, seen, taper = (jnp.ones(shape) / 50 for shape in ((50, 8001), (26, 150), (150, 8001)))
    kernels = {  # function, input, repeats, floating-point operations
        "matmul": (lambda x: matmul(x, x), square, 3, 2 * 1024**3),
        "sine transform in x": (lambda x: matmul(x, sines), field.reshape(-1, 64), REPEATS, 2 * 64 * field.size),
        "block solve in y": (lambda x: poisson._blocks_in_y(layout, x), field, REPEATS, 26 * field.size),
        "stencil": (lambda x: model._rhs(x.dtype)(x, x), field, REPEATS, 45 * field.size),
        "ROM tendency": (rom.tendency, jnp.ones((44, 50)), REPEATS, 2 * 44 * 50 * (1275 + 50)),
        "POD lift and projection": (
            lambda a: matmul(matmul(a, modes), modes.T),
            jnp.ones((44, 50)),
            20,
            176 * modes.size,
        ),
        "localized gain": (lambda x: matmul(seen, matmul(seen.T, x) * taper), modes[:26], 10, 105 * taper.size),
    }
    times = side_by_side({name: repeated(*kernel[:3]) for name, kernel in kernels.items()})
    return {name: count * operations / times[name] / 1e9 for name, (*_, count, operations) in kernels.items()}


def measure():
    measured = in_new_process("kernels", "rates()", one_core=True)
    peak = measured.pop("matmul")
    for name, rate in measured.items():
        yield row(
            f"Share of the matmul rate: {name}", 100 * rate / peak, "%", detail=f"{rate:.0f} of {peak:.0f} GFLOP/s"
        )
