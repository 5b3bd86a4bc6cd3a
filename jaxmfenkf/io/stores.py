"""A model's file, in NetCDF or Zarr: opening it with its groups, and changing a copy of it in place."""

import contextlib
import itertools
import os
import re
import shutil
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.io.families import family_of
from jaxmfenkf.io.files import reading
from jaxmfenkf.io.netcdf import attributes, open_raw, open_to_change
from jaxmfenkf.io.packing import Packing
from jaxmfenkf.io.raven import RavenState, is_raven_state

if TYPE_CHECKING:
    import netCDF4
    import xarray as xr

_UNDECODED: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "mask_and_scale": False}
# Attributes that describe the values. A model that finds no checksum does not check one.
_CHECKSUMS = ("checksum", "chksum", "md5", "sha1", "sha256", "crc32", "data_mean", "actual_mean")
_LEAST = ("actual_min", "data_min", "min", "minimum", "vmin")
_MOST = ("actual_max", "data_max", "max", "maximum", "vmax")
_RANGES = ("actual_range", "data_range")
_UNNAMED = re.compile(r"phony_dim_(\d+)")


def is_zarr(path: Path) -> bool:
    return (path / ".zgroup").is_file() or (path / "zarr.json").is_file()


def _zarr() -> Any:
    try:
        import zarr
    except ImportError:
        raise InputError('Zarr stores need the zarr package. Install the extra: pip install ".[zarr]".') from None
    return zarr


def continuations(path: Path) -> list[Path]:
    """The further files of a restart that FMS has split at 4 GB: MOM.res_1.nc and on, for MOM.res.nc."""
    paths = (continuation(path, number) for number in itertools.count(1))
    return list(itertools.takewhile(Path.is_file, paths))


def continuation(path: Path, number: int) -> Path:
    """Under any other name than FMS's, as our working copies have, state_1.nc would be another member."""
    if path.name.endswith(".res.nc"):
        return path.with_name(f"{path.stem}_{number}{path.suffix}")
    return path.with_name(f"{path.name}.part{number}")


def with_continuations(path: Path, target: Path) -> list[tuple[Path, Path]]:
    """Each file of one restart, and its name if the restart is to be `target`."""
    further = enumerate(continuations(path), start=1)
    return [(path, target), *((own, continuation(target, number)) for number, own in further)]


@contextlib.contextmanager
def open_store(path: Path, *, indexed: bool = True) -> Iterator["xr.Dataset"]:
    """Not yet loaded, with numbers as they are stored. A group's variables are named as in "ice/thickness".

    Two thirds of the time goes into its indexes, so leave them out unless it is to be aligned with other data.
    """
    import xarray as xr

    if is_raven_state(path):
        yield RavenState.read(path).dataset()
        return
    with warnings.catch_warnings(), contextlib.ExitStack() as stack:
        warnings.simplefilter("ignore", xr.SerializationWarning)
        if is_zarr(path):
            _zarr()
            with reading(path, "a Zarr store"):
                groups = xr.open_groups(path, engine="zarr", consolidated=False, chunks=None, **_UNDECODED)
                yield _flattened(groups)
            return
        whole = _dataset_of(stack.enter_context(open_raw(path)), indexed)
        for further in continuations(path):
            part = _dataset_of(stack.enter_context(open_raw(further)), indexed)
            whole = whole.assign({name: own for name, own in part.variables.items() if name not in whole.variables})
        yield whole


def _dataset_of(file: "netCDF4.Dataset", indexed: bool) -> "xr.Dataset":
    import xarray as xr

    stores = {name: xr.backends.NetCDF4DataStore(file, group=name) for name in _groups(file)}
    options: dict[str, Any] = _UNDECODED | {"create_default_indexes": indexed or len(stores) > 1}
    groups = {name: xr.open_dataset(store, **options) for name, store in stores.items()}
    if not any(_UNNAMED.fullmatch(str(dim)) for group in groups.values() for dim in group.dims):
        return _flattened(groups)

    whole = _flattened({name: _numbered_within(name, group) for name, group in groups.items()})
    variables = {name: own.copy(deep=False) for name, own in whole.variables.items()}
    for name, dims in family_of(whole).dimensions(whole).items():
        variables[name].dims = tuple(dims)
    return xr.Dataset(variables, attrs=whole.attrs).set_coords(list(whole.coords))


def _numbered_within(path: str, group: "xr.Dataset") -> "xr.Dataset":
    """Plain HDF5 has no names for dimensions. NetCDF numbers them through the file, so they shift if a group comes."""
    unnamed = sorted((int(match[1]), match[0]) for dim in group.dims if (match := _UNNAMED.fullmatch(str(dim))))
    prefix = path.strip("/").replace("/", "_") or "phony"
    names = {dim: f"{prefix}_dim_{index}" for index, (_, dim) in enumerate(unnamed)}
    return group.rename({old: new for old, new in names.items() if old != new})


def _groups(group: "netCDF4.Dataset") -> list[str]:
    return [group.path, *(name for inner in group.groups.values() for name in _groups(inner))]


def _flattened(groups: Mapping[str, "xr.Dataset"]) -> "xr.Dataset":
    whole = groups["/"]
    for path, group in sorted(groups.items())[1:]:
        clashing = {dim for dim, size in group.sizes.items() if whole.sizes.get(dim, size) != size}
        for name in group.coords:
            if name in whole.variables and not whole.variables[name].equals(group.variables[name]):
                clashing.add(name)
        group = group.rename({name: f"{path.strip('/')}/{name}" for name in group.data_vars})
        group = group.rename({name: f"{name}_{len(whole.variables)}" for name in clashing})
        coordinates = {name: group.variables[name] for name in group.coords if name not in whole.variables}
        whole = whole.assign_coords(coordinates).assign({name: group.variables[name] for name in group.data_vars})
    return whole


def copy_store(path: Path, target: Path) -> None:
    _duplicate(path, target, shutil.copyfile)


def link_store(path: Path, target: Path) -> None:
    """A copy that takes no room, where the file system allows. Neither may be changed in place from then on."""

    def link(file: str | Path, twin: str | Path) -> None:
        try:
            os.link(file, twin)
        except OSError:
            shutil.copyfile(file, twin)

    _duplicate(path, target, link)


def _duplicate(path: Path, target: Path, copy: Callable[[str | Path, str | Path], object]) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    if path.is_dir():
        shutil.copytree(path, target, copy_function=copy, dirs_exist_ok=True)
        return
    for file, twin in with_continuations(path, target):
        copy(file, twin)


def store_size(path: Path) -> int:
    """The bytes that it takes on a disk, where no file is smaller than a block."""
    files = [path, *continuations(path), *path.rglob("*")]
    return sum(max(file.stat().st_size, 4096) for file in files if file.is_file())


def remove_store(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
        return
    for file in [path, *continuations(path)]:
        file.unlink(missing_ok=True)


def _holder_of(path: Path, name: str) -> Path:
    """Of the files of one restart, the one with this variable."""
    for further in continuations(path):
        with open_raw(path) as file:
            if name in file.variables:
                break
        path = further
    return path


@contextlib.contextmanager
def changing(path: Path, name: str, size: int) -> Iterator[Any]:
    """One variable, which takes numbers as they are to be stored. `size` is its bytes."""
    if is_raven_state(path):
        state = RavenState.read(path)
        values = state.values(name)
        yield values
        state.write(name, values)
        return
    if not is_zarr(path):
        path = _holder_of(path, name)
        with open_to_change(path, size) as file:
            yield file[name]
        with path.open("rb+") as written:
            os.fsync(written.fileno())
        return
    zarr = _zarr()
    consolidated = zarr.open_group(path, mode="r").metadata.consolidated_metadata is not None
    yield zarr.open_group(path, mode="r+", use_consolidated=False)[name]
    if consolidated:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            zarr.consolidate_metadata(path)


def refresh_attributes(variable: Any, packing: Packing) -> None:
    """Of a variable of netCDF4, h5py or zarr: ranges are found again, and checksums dropped."""
    if isinstance(variable, np.ndarray):  # Of a text file.
        return
    is_netcdf = hasattr(variable, "ncattrs")
    notes = attributes(variable) if is_netcdf else dict(variable.attrs)
    drop = variable.delncattr if is_netcdf else variable.attrs.pop
    stale = {}
    for name, value in notes.items():
        if name.lower() in _CHECKSUMS:
            drop(name)
        elif name.lower() in (*_RANGES, *_LEAST, *_MOST) and np.asarray(value).dtype.kind in "fiu":
            stale[name] = np.asarray(value).dtype
    if not stale:
        return

    extent = _extent(variable, packing)
    for name, dtype in stale.items():
        ends = extent
        if dtype.kind == "f":
            ends = extent.astype(dtype)
        elif packing.is_packed:
            ends = np.sort(np.rint((extent - packing.offset) / packing.scale)).astype(dtype)
        if name.lower() not in _RANGES:
            ends = ends[int(name.lower() in _MOST)]
        if is_netcdf:
            variable.setncattr(name, ends)
        else:
            variable.attrs[name] = ends.tolist()


def _extent(variable: Any, packing: Packing) -> np.ndarray:
    """The least and the greatest value, read a slab at a time."""
    slabs = range(variable.shape[0]) if len(variable.shape) > 2 else [...]
    ends = []
    for slab in slabs:
        values = packing.unpack(variable[slab])
        ends += [np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)]
    return np.array([np.nanmin(ends), np.nanmax(ends)], float)
