"""A model's file, in NetCDF or Zarr: opening it with its groups, and changing a copy of it in place."""

import contextlib
import os
import shutil
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.io.files import reading
from jaxmfenkf.io.netcdf import Packing, attributes, open_raw, open_to_change

if TYPE_CHECKING:
    import xarray as xr

_UNDECODED: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "mask_and_scale": False}
# Attributes that describe the values. A model that finds no checksum does not check one.
_CHECKSUMS = ("checksum", "chksum", "md5", "sha1", "sha256", "crc32", "data_mean", "actual_mean")
_LEAST, _MOST = (
    ("actual_min", "data_min", "min", "minimum", "vmin"),
    ("actual_max", "data_max", "max", "maximum", "vmax"),
)
_RANGES = ("actual_range", "data_range")


def is_zarr(path: Path) -> bool:
    return (path / ".zgroup").is_file() or (path / "zarr.json").is_file()


def _zarr() -> Any:
    try:
        import zarr
    except ImportError:
        raise InputError('Zarr stores need the zarr package. Install the extra: pip install ".[zarr]".') from None
    return zarr


@contextlib.contextmanager
def open_store(path: Path, *, indexed: bool = True) -> Iterator["xr.Dataset"]:
    """Not yet loaded, with numbers as they are stored. A group's variables are named as in "ice/thickness".

    Two thirds of the time goes into its indexes, so leave them out unless it is to be aligned with other data.
    """
    import xarray as xr

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        if is_zarr(path):
            _zarr()
            with reading(path, "a Zarr store"):
                groups = xr.open_groups(path, engine="zarr", consolidated=False, chunks=None, **_UNDECODED)
                yield _flattened(groups)
            return
        with open_raw(path) as file:
            stores = {name: xr.backends.NetCDF4DataStore(file, group=name) for name in _groups(file)}
            options: dict[str, Any] = _UNDECODED | {"create_default_indexes": indexed or len(stores) > 1}
            yield _flattened({name: xr.open_dataset(store, **options) for name, store in stores.items()})


def _groups(group: Any) -> list[str]:
    return [group.path, *(name for inner in group.groups.values() for name in _groups(inner))]


def _flattened(groups: Mapping[str, "xr.Dataset"]) -> "xr.Dataset":
    whole = groups["/"]
    for path, group in sorted(groups.items())[1:]:
        prefix = f"{path.strip('/')}/"
        clashing = {dim for dim, size in group.sizes.items() if whole.sizes.get(dim, size) != size}
        clashing |= {
            name
            for name in group.coords
            if name in whole.variables and not whole.variables[name].equals(group.variables[name])
        }
        group = group.rename({name: prefix + str(name) for name in group.data_vars})
        group = group.rename({name: f"{name}_{len(whole.variables)}" for name in clashing})
        whole = whole.assign_coords(
            {name: group.variables[name] for name in group.coords if name not in whole.variables}
        )
        whole = whole.assign({name: group.variables[name] for name in group.data_vars})
    return whole


def copy_store(path: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    if path.is_dir():
        shutil.copytree(path, target, copy_function=shutil.copyfile)
    else:
        shutil.copyfile(path, target)


def link_store(path: Path, target: Path) -> None:
    """A copy that takes no room, where the file system allows. Neither may be changed in place from then on."""

    def link(file: str | Path, twin: str | Path) -> None:
        try:
            os.link(file, twin)
        except OSError:
            shutil.copyfile(file, twin)

    target.parent.mkdir(parents=True, exist_ok=True)
    if path.is_dir():
        shutil.copytree(path, target, copy_function=link, dirs_exist_ok=True)
    else:
        link(path, target)


def store_size(path: Path) -> int:
    """The bytes that it takes on a disk, where no file is smaller than a block."""
    return sum(max(file.stat().st_size, 4096) for file in (path, *path.rglob("*")) if file.is_file())


def remove_store(path: Path) -> None:
    shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink(missing_ok=True)


@contextlib.contextmanager
def changing(path: Path, size: int) -> Iterator[Any]:
    """`file[name]` takes numbers as they are to be stored. `size` is that of the largest variable to be written."""
    if not is_zarr(path):
        with open_to_change(path, size) as file:
            yield file
        with path.open("rb+") as written:
            os.fsync(written.fileno())
        return
    zarr = _zarr()
    consolidated = zarr.open_group(path, mode="r").metadata.consolidated_metadata is not None
    yield zarr.open_group(path, mode="r+", use_consolidated=False)
    if consolidated:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            zarr.consolidate_metadata(path)


def refresh_attributes(variable: Any, packing: Packing) -> None:
    """Ranges are found again, and checksums dropped."""
    netcdf = hasattr(variable, "ncattrs")
    notes = attributes(variable) if netcdf else dict(variable.attrs)
    for name in (name for name in notes if name.lower() in _CHECKSUMS):
        variable.delncattr(name) if netcdf else variable.attrs.pop(name)
    stale = [
        name
        for name in notes
        if name.lower() in (*_RANGES, *_LEAST, *_MOST) and np.asarray(notes[name]).dtype.kind in "fiu"
    ]
    if not stale:
        return
    slabs = range(variable.shape[0]) if len(variable.shape) > 2 else [...]
    ends = [
        (np.fmin.reduce(x, axis=None), np.fmax.reduce(x, axis=None))
        for x in (packing.unpack(variable[at]) for at in slabs)
    ]
    found = np.array([np.nanmin(ends), np.nanmax(ends)], float)
    for name in stale:
        kind = np.asarray(notes[name]).dtype
        own = (
            np.sort(np.rint((found - packing.offset) / packing.scale))
            if kind.kind != "f" and packing.is_packed
            else found
        )
        own = (own if name.lower() in _RANGES else own[int(name.lower() in _MOST)]).astype(
            kind if kind.kind == "f" or packing.is_packed else float
        )
        if netcdf:
            variable.setncattr(name, own)
        else:
            variable.attrs[name] = own.tolist()
