"""Standard problems, each with a truth."""

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxmfenkf import models
from jaxmfenkf.core.errors import InputError, check_count
from jaxmfenkf.core.numerics import resolve_dtype
from jaxmfenkf.experiments.cache import cached
from jaxmfenkf.experiments.double_gyre import observed_indices, read_bundle, simulate_truth
from jaxmfenkf.experiments.twin import observe, trajectory
from jaxmfenkf.levels.grid import grid_level
from jaxmfenkf.models.qg.reduced_gravity import ReducedGravityQG
from jaxmfenkf.models.qg.transfer import resample
from jaxmfenkf.observations.records import Observations
from jaxmfenkf.problem import Problem, check_spinup

__all__ = ["double_gyre", "lorenz63", "lorenz96", "sakov_oke", "sqg"]

_LARGEST_GRID = 600_000
_SQG_SETTLING_HOURS = 60 * 24.0


def double_gyre(
    *,
    cycles: int = 350,
    spinup: int = 50,
    seed: int = 0,
    precision: str | None = None,
    nx: int = 63,
    ny: int = 127,
    reynolds: ArrayLike = 450.0,
    rossby: ArrayLike = 0.0036,
) -> Problem:
    """The experiment of Popov et al. (2021): daily observations of ψ at 150 points, with unit errors.

    The truth ran on a 255×511 grid. That of seed 0, for up to 350 cycles, comes with the package; any other is
    simulated once, which takes minutes, and cached. The model's arguments change the filter's model only.

    Args:
        cycles: the length of the run.
        spinup: the first cycles, which scores leave out.
        seed: which truth and which observation noise.
        precision: "float32" or "float64"; by default JAX's.
        nx, ny, reynolds, rossby: of the model.
    """
    check_count("cycles", cycles, 1)
    model = models.QG(nx, ny, reynolds, rossby)
    # Refuse bad input before a long simulation.
    check_spinup(spinup, cycles)
    resolve_dtype(precision)
    if nx * ny > _LARGEST_GRID:
        raise InputError(
            f"nx × ny = {nx * ny:,} points would take {12 * nx * ny * 1051 / 1e9:,.0f} GB for the truth and the "
            f"snapshots. The limit is {_LARGEST_GRID:,} points."
        )
    shipped = read_bundle()
    is_shipped = seed == 0 and cycles < len(shipped.truth)
    truth = shipped.truth if is_shipped else simulate_truth(seed, max(cycles, 350), progress=True)
    truth = truth[: cycles + 1]
    snapshots = shipped.snapshots
    indices = observed_indices(nx * ny)
    if model.shape != truth.shape[1:]:
        truth = resample(truth, model.shape)
        snapshots = resample(snapshots, model.shape)
    if is_shipped and snapshots is shipped.snapshots:
        observations = Observations(shipped.observations[:cycles], indices=indices)
    else:
        observations = observe(model, truth, seed=seed, indices=indices)
    return Problem(
        model, observations, interval=models.DAY, snapshots=snapshots, truth=truth, spinup=spinup, precision=precision
    )


def sakov_oke(
    *,
    cycles: int = 300,
    spinup: int = 50,
    seed: int = 0,
    precision: str | None = None,
    friction: ArrayLike = 2e-12,
) -> Problem:
    """The QG experiment of Sakov and Oke (2008), as in DAPPER: ψ at 300 points on moving tracks, with R = 4I.

    The walls are not part of the state, so the few values that fall on them are missing.

    Args:
        cycles: the length of the run, each of 5 time units.
        spinup: the first cycles, which scores leave out.
        seed: which truth, tracks and observation noise.
        precision: "float32" or "float64"; by default JAX's.
        friction: of the filter's model. The truth's is the default.
    """
    check_count("cycles", cycles, 1)
    check_spinup(spinup, cycles)
    nature = ReducedGravityQG()
    interval = 5.0
    dtype = resolve_dtype(precision)

    def settled(stream: list[int]) -> np.ndarray:
        noise = 1e-3 * np.random.default_rng(stream).normal(size=nature.shape).astype(dtype)
        made = cached("sakov-oke", [stream, dtype.name], lambda: {"psi": trajectory(nature, noise, 1500 * interval, 1)})
        return made["psi"][-1]

    snapshots = cached(
        "sakov-oke", dtype.name, lambda: {"psi": trajectory(nature, settled([0, 2]), 10 * interval, 399)}
    )
    truth = trajectory(nature, settled([seed, 0]), interval, cycles)

    # The tracks are evenly spaced flat indices of the grid with its walls, shifted at random in each cycle.
    side = nature.size + 2
    count = 300
    shifts = np.random.default_rng([seed, 3]).integers(side**2 // count, size=(cycles, 1))
    rows, columns = np.divmod(np.arange(count) * side**2 // count + shifts, side)
    inside = (np.minimum(rows, columns) > 0) & (np.maximum(rows, columns) < side - 1)
    indices = np.ravel_multi_index((rows - 1, columns - 1), nature.shape, mode="clip")
    values = np.take_along_axis(truth[1:].reshape(cycles, -1), indices, axis=1)
    values = values + 2 * np.random.default_rng([seed, 1]).normal(size=values.shape)
    return Problem(
        ReducedGravityQG(friction=friction),
        Observations(np.where(inside, values, np.nan), indices=indices, error=2.0),
        interval=interval,
        snapshots=snapshots["psi"],
        truth=truth,
        spinup=spinup,
        precision=precision,
    )


def sqg(
    *,
    cycles: int = 600,
    spinup: int = 100,
    seed: int = 0,
    precision: str | None = None,
    size: int = 96,
    jet: ArrayLike = 20.0,
    damping: ArrayLike = 12.0,
) -> Problem:
    """SQG turbulence as Jeffrey Whitaker sets it up: every 6 hours, 1,024 random values with an error of 1 K.

    The truth and the snapshots are simulated once, which takes about a minute, and cached.

    Args:
        cycles: the length of the run.
        spinup: the first cycles, which scores leave out.
        seed: which truth, places and observation noise.
        precision: "float32" or "float64"; by default JAX's.
        size: of the truth's grid and the model's. One value in 18 is observed.
        jet, damping: of the filter's model. The truth's are the defaults.
    """
    check_count("cycles", cycles, 1)
    check_spinup(spinup, cycles)
    model = models.SQG(int(size), jet, damping)
    nature = models.SQG(model.size)
    interval = 6.0
    dtype = resolve_dtype(precision)

    def simulated(stream: list[int], apart: float, count: int) -> np.ndarray:
        def simulate() -> dict[str, ArrayLike]:
            noise = np.random.default_rng(stream).normal(size=(2, 8, 8))
            start = grid_level(nature, coarsen=model.size / 8, members=2).lift(3 * noise.astype(dtype))
            settled = trajectory(nature, start, _SQG_SETTLING_HOURS, 1)[-1]
            return {"theta": trajectory(nature, settled, apart, count)}

        return cached("sqg", [stream, model.size, count, dtype.name], simulate)["theta"]

    truth = simulated([seed, 0], interval, cycles)
    generator = np.random.default_rng([seed, 3])
    indices = np.stack([generator.choice(truth[0].size, truth[0].size // 18, replace=False) for _ in range(cycles)])
    values = np.take_along_axis(truth[1:].reshape(cycles, -1), indices, axis=1)
    values = values + np.random.default_rng([seed, 1]).normal(size=values.shape)
    return Problem(
        model,
        Observations(values, indices=indices, error=1.0),
        interval=interval,
        snapshots=simulated([0, 2], 8 * interval, 63),
        truth=truth,
        spinup=spinup,
        precision=precision,
    )


def lorenz96(
    *,
    cycles: int = 350,
    spinup: int = 50,
    seed: int = 0,
    precision: str | None = None,
    size: int = 40,
    forcing: ArrayLike = 8.0,
) -> Problem:
    """The set-up of Sakov and Oke (2008), as in DAPPER: all variables observed every 0.05, with R = I.

    The truth has forcing 8 whatever the model's. Expect 0.22 from `EnKF(members=40, inflation=1.06)`.

    Args:
        cycles: the length of the run.
        spinup: the first cycles, which scores leave out.
        seed: which truth and which observation noise.
        precision: "float32" or "float64"; by default JAX's.
        size, forcing: of the model.
    """
    twin = _Twin(models.lorenz96(size), np.eye(1, size)[0], initial_variance=0.001, interval=0.05, error_variance=1.0)
    return twin.problem(models.lorenz96(size, forcing), cycles, spinup, seed, precision)


def lorenz63(
    *,
    cycles: int = 350,
    spinup: int = 50,
    seed: int = 0,
    precision: str | None = None,
    sigma: ArrayLike = 10.0,
    rho: ArrayLike = 28.0,
    beta: ArrayLike = 8 / 3,
) -> Problem:
    """The set-up of Sakov, Oliver and Bertino (2012), as in DAPPER: all observed every 0.25, with R = 2I.

    The truth has the usual parameters whatever the model's. Expect 0.56 from `EnKF(members=100, inflation=1.01)`.

    Args:
        cycles: the length of the run.
        spinup: the first cycles, which scores leave out.
        seed: which truth and which observation noise.
        precision: "float32" or "float64"; by default JAX's.
        sigma, rho, beta: of the model.
    """
    centre = np.array([1.509, -1.531, 25.46])
    twin = _Twin(models.lorenz63(), centre, initial_variance=2.0, interval=0.25, error_variance=2.0)
    return twin.problem(models.lorenz63(sigma, rho, beta), cycles, spinup, seed, precision)


class _Twin(NamedTuple):
    """A small model whose every variable is observed. `nature` makes the truth, from a state near `centre`."""

    nature: models.Model
    centre: Float[np.ndarray, " state"]
    initial_variance: float
    interval: float
    error_variance: float

    def problem(self, model: models.Model, cycles: int, spinup: int, seed: int, precision: str | None) -> Problem:
        """The truth, the snapshots' trajectory and the initial states all start from independent draws."""
        check_spinup(spinup, cycles)
        generator = np.random.default_rng([seed, 0])
        draws = generator.normal(self.centre, self.initial_variance**0.5, (1002, len(self.centre)))
        draws = draws.astype(resolve_dtype(precision))
        truth = trajectory(self.nature, draws[0], self.interval, cycles)
        return Problem(
            model,
            observe(self.nature, truth, seed=seed, error=self.error_variance**0.5),
            interval=self.interval,
            initial=draws[2:],
            snapshots=trajectory(self.nature, draws[1], self.interval, 5000)[1001::4],
            truth=truth,
            spinup=spinup,
            precision=precision,
        )
