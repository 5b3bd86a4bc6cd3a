"""Problems to plan for, most on models that we did not write. Each gives a problem for a seed, and cheaper levels."""

import dataclasses
import functools
import math
import runpy
import warnings
from collections.abc import Callable
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxmfenkf as mf
from jaxmfenkf.levels.maps import SeparableMap

CYCLES, SPINUP = 300, 40


class Stepped(mf.models.Model):
    """What `make(side, steps, *options)` makes, so that a plan can ask for it with fewer steps."""

    make: Callable = eqx.field(static=True)
    side: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    options: tuple = eqx.field(static=True, default=())

    @property
    def model(self):
        with jax.ensure_compile_time_eval():
            return self.make(self.side, self.steps, *self.options)

    @property
    def grid(self):
        return self.model.grid

    def advance(self, states, duration):
        return self.model.advance(states, duration)

    def with_longer_steps(self, factor):
        return dataclasses.replace(self, steps=math.ceil(self.steps / factor))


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


def twin(model, size, seed, settle, apart, cycles=CYCLES, **network):
    """The snapshots come from one trajectory and the truth from another. Both start as noise of this `size`."""
    noise = size * np.random.default_rng(seed).normal(size=(2, *model.shape)).astype("f4")
    first, second = (mf.trajectory(model, x - x.mean(axis=-1, keepdims=True), 1.0, settle)[-1] for x in noise)
    snapshots, truth = (
        mf.trajectory(model, first, 1.0, 60 * apart)[apart::apart],
        mf.trajectory(model, second, 1.0, cycles),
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
    model = Stepped(_kuramoto, 256, 16)
    problem = twin(model, 1.0, seed, 200, 10, indices=np.arange(0, 256, 3), error=0.5)
    return problem, {
        "good": spectral_level(model, Stepped(_kuramoto, 192, 2)),
        "poor": spectral_level(model, Stepped(_kuramoto, 128, 1)),
    }


@functools.cache
def _kolmogorov(side, steps, viscosity=0.025, interval=0.2):
    import exponax

    stepper = exponax.stepper.KolmogorovFlowVorticity(2, 2 * np.pi, side, interval / steps, diffusivity=viscosity)
    stepper = exponax.RepeatedStepper(stepper, steps)
    return mf.models.StepModel(lambda u, _: stepper(u[None])[0], mf.Grid((side, side), boundary="periodic"))


def kolmogorov(seed):
    """exponax's Kolmogorov flow on 64² points, with the vorticity observed at 64."""
    model, every = Stepped(_kolmogorov, 64, 16), np.arange(64**2).reshape(64, 64)[::8, ::8].ravel()
    problem = twin(model, 1.0, seed, 200, 10, indices=every, error=0.5)
    return problem, {
        "good": spectral_level(model, Stepped(_kolmogorov, 40, 6)),
        "poor": spectral_level(model, Stepped(_kolmogorov, 24, 4)),
    }


class Turbulence(Stepped):
    def resized(self, shape):
        """A coarse grid needs more viscosity, or its enstrophy piles up at its shortest waves."""
        side = shape[0]
        return Stepped(_kolmogorov, side, math.ceil(side / 4), (0.096 / side, 0.1))


def turbulent_kolmogorov(seed):
    """The same at a Reynolds number of 1000, on 96² points, of which 512 are observed with an error of 1."""
    model = Turbulence(_kolmogorov, 96, 28, (1e-3, 0.1))
    places = np.random.default_rng(0).choice(96**2, 512, replace=False)
    problem = twin(model, 1.0, seed, 300, 10, cycles=160, indices=np.sort(places), error=1.0)
    return problem, {f"{side}²": spectral_level(model, model.resized((side, side))) for side in (48, 32)}


def sqg(seed):
    """The preset, cut short."""
    problem = mf.presets.sqg(seed=seed, cycles=60, spinup=30)
    return problem, {"48²": mf.grid_level(problem.model, members=2, coarsen=2)}


def sakov_oke(seed):
    """A hybrid gets a tenth of the preset's 400 snapshots. With all, its analysis takes as long as 15 members."""
    problem = mf.presets.sakov_oke(seed=seed, cycles=200, spinup=50)
    problem = problem.replace(initial=problem.snapshots, snapshots=problem.snapshots[::10])
    return problem, {"63²": mf.grid_level(problem.model, members=2, coarsen=2)}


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
    model, every = Stepped(_two_layer, 48, 12), np.arange(48**2).reshape(48, 48)[::3, ::3].ravel()
    problem = twin(model, 1.0, seed, 700, 15, indices=every, error=1.0)
    # The model damps the shortest third of its own grid's waves. On a coarser grid those are waves that matter.
    good, poor = Stepped(_two_layer, 40, 6, (3.0,)), Stepped(_two_layer, 36, 5)
    return problem, {"good": spectral_level(model, good), "poor": spectral_level(model, poor)}


def gyre(seed):
    """The double gyre. Seeds from 1 up observe the truth that ships, each with its own noise. Seed 0 has another."""
    problem = mf.presets.double_gyre(seed=int(seed == 0), cycles=CYCLES, spinup=SPINUP)
    indices = problem.observations.indices
    problem = problem.replace(observations=mf.observe(problem.model, problem.truth, seed=seed, indices=indices))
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


COSTLY = {"Kolmogorov flow, Re 1000": turbulent_kolmogorov, "Sakov and Oke's QG": sakov_oke, "SQG": sqg}
PROBLEMS = COSTLY | {
    "double gyre": gyre,
    "Kolmogorov flow, Re 40": kolmogorov,
    "Kuramoto-Sivashinsky": kuramoto,
    "two layers": two_layer,
    "Leaf River": river,
}
