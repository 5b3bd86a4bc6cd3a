"""The double gyre's data as the package ships it: one small NetCDF file."""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from jaxtyping import Float

from jaxmfenkf.core.disk import atomic
from jaxmfenkf.experiments.cache import cached
from jaxmfenkf.geometry.grid import sine_matrix
from jaxmfenkf.models.qg.layout import Layout
from jaxmfenkf.models.qg.model import host_vorticity
from jaxmfenkf.models.qg.poisson import laplacian_spectrum

SHIPPED = Path(__file__).with_name("data") / "double_gyre.nc"

# Vorticity is rounded to multiples of this. Its root mean square is some hundreds, and the Poisson solve
# smooths the rounding, so ψ changes by about 0.001.
_QUANTUM = 2.0


class Bundle(NamedTuple):
    truth: Float[np.ndarray, "frames y x"]
    snapshots: Float[np.ndarray, "count y x"]
    observations: Float[np.ndarray, "cycles count"]


def write_bundle(path: Path, bundle: Bundle, attributes: dict[str, Any]) -> None:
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
        truth, snapshots = (
            _streamfunction(file[name][...] * file[name].attrs["scale_factor"])
            for name in ("truth_vorticity", "snapshot_vorticity")
        )
        return Bundle(truth, snapshots, file["observations"][...])


def _streamfunction(omega: Float[np.ndarray, "count y x"]) -> Float[np.ndarray, "count y x"]:
    layout = Layout(omega.shape[2], omega.shape[1])
    rows, columns = sine_matrix(layout.ny), sine_matrix(layout.nx)
    spectrum = laplacian_spectrum(layout.ny, layout.dy)[:, None] + laplacian_spectrum(layout.nx, layout.dx)
    return np.stack([(rows @ (rows @ frame @ columns / spectrum) @ columns).astype(np.float32) for frame in omega])
