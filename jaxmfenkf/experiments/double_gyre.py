"""The double gyre's truth, observations and snapshots: simulating them, and the small file of them that is shipped."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from jaxtyping import Float, Int
from tqdm.auto import tqdm

from jaxmfenkf.core.disk import atomic
from jaxmfenkf.experiments.cache import cached
from jaxmfenkf.geometry.grid import sine_matrix
from jaxmfenkf.models.qg.layout import FlatLayout
from jaxmfenkf.models.qg.model import DAY, QG, host_vorticity
from jaxmfenkf.models.qg.poisson import laplacian_spectrum
from jaxmfenkf.models.qg.transfer import resample, restrict

Frames = Float[np.ndarray, "time y x"]

MODEL_SHAPE = (127, 63)
COARSE_SPINUP_DAYS = 1500
FINE_SPINUP_DAYS = 200
SNAPSHOT_START = 10.0
SNAPSHOT_SPACING = 0.1

SHIPPED = Path(__file__).with_name("data") / "double_gyre.nc"

# Vorticity is rounded to multiples of this. Its root mean square is some hundreds, and the Poisson solve
# smooths the rounding, so ψ changes by about 0.001.
_QUANTUM = 2.0


def simulate_truth(seed: int, cycles: int, refinement: int = 4, *, progress: bool = False) -> Frames:
    """Daily frames of a run on a grid `refinement` times finer, restricted to the model's grid.

    The run starts from noise drawn with `seed`, so it is unrelated to the snapshots and to other seeds.
    It reaches the attractor on the model's grid, then has time to grow the fine scales.
    """

    def compute() -> dict[str, Frames]:
        noise = resample(np.random.default_rng(seed).normal(size=(15, 7)), MODEL_SHAPE)
        coarse = QG().advance(noise.astype(np.float32), COARSE_SPINUP_DAYS * DAY)
        fine = QG().resized(tuple(refinement * (size + 1) - 1 for size in MODEL_SHAPE))
        psi = resample(np.asarray(coarse), fine.shape).astype(np.float32)
        frames = []
        for day in tqdm(range(-FINE_SPINUP_DAYS, cycles + 1), desc="truth", unit="day", disable=not progress):
            psi = np.asarray(fine.advance(psi, DAY))
            if day >= 0:
                frames.append(restrict(psi, MODEL_SHAPE).astype(np.float32))
        return {"psi": np.stack(frames)}

    return cached("truth", [seed, cycles, refinement], compute)["psi"]


def simulate_snapshots(count: int = 700, seed: int = 0, *, progress: bool = False) -> Frames:
    """States of the model from rest, 0.1 time units apart after t = 10.

    `seed` draws a disturbance of 1e-8, which chaos turns into another trajectory.
    """

    def compute() -> dict[str, Frames]:
        model = QG()
        rest = 1e-8 * np.random.default_rng([seed, 2]).normal(size=MODEL_SHAPE)
        frames = [np.asarray(model.advance(rest.astype(np.float32), SNAPSHOT_START))]
        for _ in tqdm(range(count), desc="snapshots", disable=not progress):
            frames.append(np.asarray(model.advance(frames[-1], SNAPSHOT_SPACING)))
        return {"psi": np.stack(frames[1:])}

    return cached("snapshots", [count, seed], compute)["psi"]


def observed_indices(size: int, count: int = 150) -> Int[np.ndarray, " count"]:
    """The paper's network: evenly spaced flat indices, with halves rounded up as MATLAB does."""
    return np.floor(np.linspace(0, size - 1, min(count, size)) + 0.5).astype(np.int32)


class Bundle(NamedTuple):
    truth: Float[np.ndarray, "frames y x"]
    snapshots: Float[np.ndarray, "count y x"]
    observations: Float[np.ndarray, "cycles count"]


def write_bundle(path: Path, bundle: Bundle, attributes: Mapping[str, object]) -> None:
    import xarray as xr

    dataset = xr.Dataset(
        {
            "truth_vorticity": (("time", "y", "x"), host_vorticity(bundle.truth.astype(float))),
            "snapshot_vorticity": (("snapshot", "y", "x"), host_vorticity(bundle.snapshots.astype(float))),
            "observations": (("cycle", "observation"), bundle.observations.astype(np.float32)),
        },
        attrs=attributes,
    )
    packed = {"dtype": "int16", "scale_factor": _QUANTUM, "_FillValue": -32768, "zlib": True, "shuffle": True}
    encoding = {name: packed | {"chunksizes": (1, *bundle.truth.shape[1:])} for name in list(dataset)[:2]}
    with atomic(path) as temporary:
        dataset.to_netcdf(temporary, engine="h5netcdf", encoding=encoding)


@functools.lru_cache(maxsize=1)
def read_bundle(path: Path = SHIPPED) -> Bundle:
    bundle = Bundle(**cached("bundle", np.fromfile(path, np.uint8), lambda: _unpacked(path)._asdict()))
    for array in bundle:
        array.setflags(write=False)
    return bundle


def _unpacked(path: Path) -> Bundle:
    with h5py.File(path) as file:

        def frames(name: str) -> Frames:
            return _streamfunction(file[name][...] * file[name].attrs["scale_factor"])

        return Bundle(frames("truth_vorticity"), frames("snapshot_vorticity"), file["observations"][...])


def _streamfunction(omega: Float[np.ndarray, "count y x"]) -> Float[np.ndarray, "count y x"]:
    layout = FlatLayout(omega.shape[2], omega.shape[1])
    rows = sine_matrix(layout.ny)
    columns = sine_matrix(layout.nx)
    spectrum = laplacian_spectrum(layout.ny, layout.dy)[:, None] + laplacian_spectrum(layout.nx, layout.dx)
    return np.stack([(rows @ (rows @ frame @ columns / spectrum) @ columns).astype(np.float32) for frame in omega])
