"""Opening NetCDF files of every flavour, and writing our own."""

import contextlib
import errno
import io
import shutil
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxmfenkf.core.disk import atomic
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.io.classic import declared_length
from jaxmfenkf.io.files import check_file, reading
from jaxmfenkf.io.packing import Packing

if TYPE_CHECKING:
    import netCDF4
    import xarray as xr

_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
_RANGES = ("valid_range", "valid_min", "valid_max")
_LARGEST_METADATA = 2**17
# The C library must not be entered by two threads.
LIBRARY_LOCK = threading.RLock()


def is_netcdf(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4).startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"))


def _check_whole(path: Path) -> None:
    check_file(path)
    if not is_netcdf(path):
        raise InputError(f"{path} is not a NetCDF file. Is it a log, or a download that failed?")
    with path.open("rb") as file, reading(path, "NetCDF"):
        if file.read(3) != b"CDF":
            return
        file.seek(0)
        if (needed := declared_length(file)) > path.stat().st_size:
            raise InputError(f"{path} is truncated: it has {path.stat().st_size:,} of its {needed:,} bytes.")


@contextlib.contextmanager
def open_raw(path: Path) -> Iterator["netCDF4.Dataset"]:
    """With its groups, and numbers as they are stored."""
    import netCDF4

    _check_whole(path)
    with LIBRARY_LOCK, reading(path, "NetCDF"), netCDF4.Dataset(path.absolute()) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        yield file


@contextlib.contextmanager
def open_netcdf(path: Path, **options: Any) -> Iterator["xr.Dataset"]:
    """The dataset, not yet loaded, with declared fill values and packing decoded."""
    import xarray as xr

    _check_whole(path)
    with LIBRARY_LOCK, reading(path, "NetCDF"), warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        options = {"decode_times": False, "decode_timedelta": False} | options
        with xr.open_dataset(path.absolute(), engine="netcdf4", **options) as dataset:
            yield dataset


@contextlib.contextmanager
def open_to_change(path: Path, size: int) -> Iterator[Any]:
    """`size` is that of the largest variable to be written."""
    import h5py
    import netCDF4

    # A compressed variable is written anew, and the library must not run out of room.
    if shutil.disk_usage(path).free < size + _LARGEST_METADATA:
        raise OSError(errno.ENOSPC, "No space left on device", str(path))
    with LIBRARY_LOCK:
        try:
            file: Any = netCDF4.Dataset(path.absolute(), "r+")
            file.set_auto_maskandscale(False)
        except OSError:
            if not h5py.is_hdf5(path):
                raise
            file = h5py.File(path, "r+")  # The C library reads what h5netcdf wrote, but will not always write to it.
        with file:
            yield file


def attributes(variable: Any) -> dict[str, Any]:
    """Of a variable or a group that `open_raw` gave."""
    return {name: variable.getncattr(name) for name in variable.ncattrs()}


def write_netcdf(path: Path, dataset: "xr.Dataset", *, filled: bool = True) -> None:
    """Unless `filled`, no variable gets a fill value that it does not state."""
    candidates = dataset.coords if filled else dataset.variables
    names = [name for name in candidates if "_FillValue" not in dataset[name].attrs]
    unfilled = {name: {"_FillValue": None} for name in names if dataset[name].dtype.kind == "f"}
    with _hdf5_stream(path) as stream:
        dataset.to_netcdf(stream, engine="h5netcdf", encoding=unfilled)


@contextlib.contextmanager
def create_netcdf(path: Path) -> Iterator[Any]:
    """An h5netcdf file, which appears whole or not at all."""
    import h5netcdf

    with _hdf5_stream(path) as stream, h5netcdf.File(stream, "w") as file:
        yield file


class _Spilling(io.FileIO):
    """HDF5 crashes once a write has failed. So from then on its writes are kept in memory, until it has closed."""

    failure: OSError | None = None
    spilled: tuple[tuple[int, bytes], ...] = ()

    def write(self, data: Any) -> int:
        start = self.tell()
        view = memoryview(data).cast("B")
        try:
            while self.failure is None and self.tell() < start + len(view):
                super().write(view[self.tell() - start :])
        except OSError as error:
            self.failure = error
        if self.failure and len(view) <= _LARGEST_METADATA:
            self.spilled += ((start, bytes(view)),)
        self.seek(start + len(view))
        return len(view)

    def readinto(self, buffer: Any) -> int:
        start = self.tell()
        view = memoryview(buffer).cast("B")
        count = super().readinto(view) or 0
        view[count:] = bytes(len(view) - count)
        for at, data in self.spilled:
            low = max(at, start)
            high = min(at + len(data), start + len(view))
            if low < high:
                view[low - start : high - start] = data[low - at : high - at]
        return len(view) if self.spilled else count

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return size or 0


@contextlib.contextmanager
def _hdf5_stream(path: Path) -> Iterator[_Spilling]:
    with atomic(path) as temporary, _Spilling(temporary, "w+") as stream:
        try:
            yield stream
        finally:
            if stream.failure:
                raise stream.failure


def unpacked(dataset: "xr.Dataset") -> "xr.Dataset":
    """A dataset that was opened with `mask_and_scale=False`, loaded, with NaN for all that is not a value."""
    result = dataset.copy()
    for name, variable in dataset.variables.items():
        if variable.dtype.kind in "fiu":
            packing = Packing(variable.dtype, variable.attrs)
        else:
            packing = None
        if packing and (packing.is_packed or variable.dtype.kind == "f" or name in dataset.data_vars):
            attributes = {key: x for key, x in variable.attrs.items() if key not in (*_PACKING, *_RANGES)}
            values = packing.unpack(variable.values, ranged=name in dataset.data_vars)
            result[name] = (variable.dims, values, attributes)
            result[name].encoding = {key: x for key, x in variable.encoding.items() if key == "coordinates"}
    return result.load()
