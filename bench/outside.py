"""Problems to plan for, most on models that we did not write. Each gives a problem for a seed, and cheaper levels."""

import functools
import runpy
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxmfenkf as mf
from jaxmfenkf.levels.maps import SeparableMap

CYCLES, SPINUP = 300, 40


def spectral_level(model, coarse):
    """Fourier truncation along each periodic axis, and padding back."""

    def matrix(source, target):
        kept = np.fft.rfft(np.eye(source), axis=1)[:, : (min(source, target) + 1) // 2]
        return np.eye(source) if source == target else np.fft.irfft(kept, target, axis=1) * target / source

    def between(source, target):
        return SeparableMap(source, target, tuple(map(matrix, source, target)))

    return mf.Level(
        coarse, project=between(model.shape, coarse.shape), lift=between(coarse.shape, model.shape), members=2
    )


def twin(model, size, seed, settle, apart, **network):
    """The snapshots come from one trajectory and the truth from another. Both start as noise of this `size`."""
    noise = size * np.random.default_rng(seed).normal(size=(2, *model.shape)).astype("f4")
    first, second = (mf.trajectory(model, x - x.mean(axis=-1, keepdims=True), 1.0, settle)[-1] for x in noise)
    snapshots, truth = (
        mf.trajectory(model, first, 1.0, 60 * apart)[apart::apart],
        mf.trajectory(model, second, 1.0, CYCLES),
    )
    observations = mf.observe(model, truth, seed=seed, **network)
    return mf.Problem(model, observations, interval=1.0, snapshots=snapshots, truth=truth, spinup=SPINUP)


@functools.cache
def _kuramoto(points, steps):
    import exponax

    stepper = exponax.stepper.KuramotoSivashinskyConservative(1, 64 * np.pi, points, 1 / steps)
    stepper = exponax.RepeatedStepper(stepper, steps)
    return mf.models.StepModel(lambda u, _: stepper(u[None])[0], mf.Grid(points, boundary="periodic"))


def kuramoto(seed):
    """exponax's Kuramoto-Sivashinsky on 256 points, with every third observed."""
    model = _kuramoto(256, 16)
    problem = twin(model, 1.0, seed, 200, 10, indices=np.arange(0, 256, 3), error=0.5)
    return problem, {"good": spectral_level(model, _kuramoto(192, 2)), "poor": spectral_level(model, _kuramoto(128, 1))}


@functools.cache
def _kolmogorov(side, steps):
    import exponax

    stepper = exponax.stepper.KolmogorovFlowVorticity(2, 2 * np.pi, side, 0.2 / steps, diffusivity=0.025)
    stepper = exponax.RepeatedStepper(stepper, steps)
    return mf.models.StepModel(lambda u, _: stepper(u[None])[0], mf.Grid((side, side), boundary="periodic"))


def kolmogorov(seed):
    """exponax's Kolmogorov flow on 64² points, with the vorticity observed at 64."""
    model, every = _kolmogorov(64, 16), np.arange(64**2).reshape(64, 64)[::8, ::8].ravel()
    problem = twin(model, 1.0, seed, 200, 10, indices=every, error=0.5)
    return problem, {
        "good": spectral_level(model, _kolmogorov(40, 6)),
        "poor": spectral_level(model, _kolmogorov(24, 4)),
    }


@functools.cache
def _two_layer(side, steps, damping=23.6):
    import pyqg_jax

    warnings.filterwarnings("ignore", "Explicitly requested dtype")

    ocean = pyqg_jax.qg_model.QGModel(nx=side, L=5e5, filterfac=damping)
    stepped = pyqg_jax.steppers.SteppedModel(ocean, pyqg_jax.steppers.AB3Stepper(2 * 86400 / steps))

    def step(vorticity, _):
        start = stepped.initialize_stepper_state(
            ocean.create_initial_state(jax.random.key(0)).update(q=1e-6 * vorticity)
        )
        return 1e6 * jax.lax.fori_loop(0, steps, lambda _, state: stepped.step_model(state), start).state.q

    return mf.models.StepModel(step, mf.Grid((2, side, side), boundary=("none", "periodic", "periodic")))


def two_layer(seed):
    """pyqg-jax's two layers on 48² points, with the upper potential vorticity observed at 256 every two days."""
    model, every = _two_layer(48, 12), np.arange(48**2).reshape(48, 48)[::3, ::3].ravel()
    problem = twin(model, 1.0, seed, 700, 15, indices=every, error=1.0)
    # The model damps the shortest third of its own grid's waves. On a coarser grid those are waves that matter.
    good, poor = _two_layer(40, 6, damping=3.0), _two_layer(36, 5)
    return problem, {"good": spectral_level(model, good), "poor": spectral_level(model, poor)}


def gyre(seed):
    """The double gyre. Plans are made on seed 0 and scored on seed 1, which here is the truth that ships."""
    problem = mf.presets.double_gyre(seed=1 - seed, cycles=CYCLES, spinup=SPINUP)
    return problem, {
        name: mf.grid_level(problem.model, members=2, coarsen=x) for name, x in {"good": 2, "poor": 4}.items()
    }


def _linear_stores(state, duration, *, key, rain):
    """Hymod's tanks, fed by a fixed share of the rain."""
    inflow = 0.3 * rain * jnp.exp(0.3 * jax.random.normal(key, (3,), rain.dtype)[0])
    new, flow = {"soil": state["soil"]}, 0.8 * inflow
    for name in ("first", "second", "third"):
        new[name], flow = 0.55 * (state[name] + flow), 0.45 * (state[name] + flow)
    held = state["ground"] + 0.2 * inflow
    return new | {"ground": 0.98 * held, "flow": flow + 0.02 * held}


def river(seed):
    """The Leaf River. It has no truth: plans are made on four years, and forecasts scored on the other six."""
    example = runpy.run_path(str(Path(__file__).parent.parent / "examples/leaf_river.py"))
    problem = example["make_problem"]()
    free = mf.trajectory(problem.model, problem.initial[0], 1.0, 1461, inputs=problem.inputs, key=jax.random.key(0))
    problem = problem.replace(snapshots=free[20::20], spinup=1461 if seed else SPINUP)
    cheap = mf.models.StepModel(_linear_stores, problem.model.grid)
    return problem, {"poor": mf.Level(cheap, project=np.eye(6), lift=np.eye(6), members=2)}


PROBLEMS = {
    "Kuramoto-Sivashinsky": kuramoto,
    "Kolmogorov flow": kolmogorov,
    "two layers": two_layer,
    "double gyre": gyre,
    "Leaf River": river,
}

# The same grids with longer time steps, up to about the longest that is stable.
LONGER_STEPS = {
    "Kuramoto-Sivashinsky": lambda: {f"{steps} of 16 steps": _kuramoto(256, steps) for steps in (4, 2, 1)},
    "Kolmogorov flow": lambda: {f"{steps} of 16 steps": _kolmogorov(64, steps) for steps in (10, 7)},
    "two layers": lambda: {f"{steps} of 12 steps": _two_layer(48, steps) for steps in (9, 7)},
    "double gyre": lambda: {f"CFL {cfl}": mf.models.QG(integrator=mf.integrators.RK4(cfl=cfl)) for cfl in (3.2, 4.0)},
    "Leaf River": dict,
}
