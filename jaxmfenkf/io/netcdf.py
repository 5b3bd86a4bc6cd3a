"""Opening NetCDF files of every flavour, and undoing their packing."""

import contextlib
import errno
import io
import re
import shutil
import threading
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmfenkf.core.disk import atomic
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.fills import valid
from jaxmfenkf.io.classic import declared_length
from jaxmfenkf.io.files import check_file, reading

if TYPE_CHECKING:
    import netCDF4
    import xarray as xr

# What the library leaves where nothing was written, if a variable declares no fill value.
_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295, "i8": -9223372036854775806}
_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
_OTHER_FILLS = re.compile(r"(?i)f?missing_?values?|fill_?values?|no_?data(_?value)?")
_RANGES = ("valid_range", "valid_min", "valid_max")
# A member with more fill values than this share of its wet cells has failed, and is not merely dry there.
MOST_DRY = 0.2
_SENTINELS, _UNWRITTEN = np.array([1e20, 1e30, 1e35, 1e36, 1e37], np.float32), 9.96921e36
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
        if file.read(3) == b"CDF" and not file.seek(0) and (needed := declared_length(file)) > path.stat().st_size:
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
    names = [
        name for name in (dataset.coords if filled else dataset.variables) if "_FillValue" not in dataset[name].attrs
    ]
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
        start, view = self.tell(), memoryview(data).cast("B")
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
        start, view = self.tell(), memoryview(buffer).cast("B")
        count = super().readinto(view) or 0
        view[count:] = bytes(len(view) - count)
        for at, data in self.spilled:
            low, high = max(at, start), min(at + len(data), start + len(view))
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


class Packing:
    """How a variable's numbers are stored, from its type and attributes."""

    def __init__(self, dtype: np.dtype, attributes: Mapping[str, Any]):
        def numbers(name: str) -> list[Any]:
            entries = np.atleast_1d(attributes.get(name, []))
            with contextlib.suppress(ValueError):
                return list(
                    entries
                    if entries.dtype.kind in "fiu"
                    else np.array(re.split(r"[\s,;]+", str(entries[0]).strip()), float)
                )
            return []

        self.stored = self.dtype = np.dtype(dtype).newbyteorder("=")
        # The older way to mark unsigned bytes is a valid range that signed ones cannot reach.
        top = np.asarray([*numbers("valid_range")[1:2], *numbers("valid_max"), 0][0])
        past_signed = self.dtype == np.int8 and top.dtype.kind in "iu" and 127 < top <= 255
        if (str(attributes.get("_Unsigned")).lower() == "true" or past_signed) and self.dtype.kind == "i":
            self.dtype = np.dtype(f"u{self.dtype.itemsize}")
        self.scale, self.offset = float([*numbers("scale_factor"), 1][0]), float([*numbers("add_offset"), 0][0])
        self.is_packed = (self.scale, self.offset) != (1, 0)
        default = [_DEFAULT_FILLS[self.dtype.str[1:]]] if self.dtype.str[1:] in _DEFAULT_FILLS else []
        codes = [x for name in attributes if _OTHER_FILLS.fullmatch(name) for x in numbers(name)]
        self.fills = [self._as_stored(x) for x in (numbers("_FillValue") or default) + codes]
        limits = numbers("valid_range")[:2]
        limits = (
            limits if len(limits) == 2 else [[*numbers("valid_min"), -np.inf][0], [*numbers("valid_max"), np.inf][0]]
        )
        # CF has the range in packed numbers. A packed integer's range in floats is meant as unpacked.
        finite = [x for x in limits if np.isfinite(x)]
        if self.is_packed and self.dtype.kind != "f" and finite and np.asarray(finite[0]).dtype.kind == "f":
            limits = list(np.rint(sorted((np.array(limits, float) - self.offset) / self.scale)))
        self.low, self.high = (self._as_stored(x) for x in limits)
        if self.low >= self.high:
            self.low, self.high = -np.inf, np.inf

    def _as_stored(self, number: Any) -> Any:
        if self.dtype.kind == "f":
            return self.dtype.type(number) if abs(number) <= np.finfo(self.dtype).max else number
        return float(number) + 256**self.dtype.itemsize * bool(self.dtype != self.stored and -np.inf < number < 0)

    def unpack(self, raw: np.ndarray, *, ranged: bool = True) -> np.ndarray:
        """With NaN for fill values, and if `ranged` for what lies outside the valid range."""
        raw = np.asarray(raw, self.stored).view(self.dtype)
        present = valid(raw) if self.dtype.kind == "f" else np.ones(raw.shape, bool)
        for fill in self.fills:
            present &= raw != fill
        if ranged:
            present &= (raw >= self.low) & (raw <= self.high)
        values = raw if self.dtype.kind == "f" and not self.is_packed else raw.astype(float) * self.scale + self.offset
        return np.where(present, values, np.nan)

    def pack(self, values: np.ndarray, bounds: tuple[float, float] = (-np.inf, np.inf)) -> tuple[np.ndarray, int]:
        """The nearest numbers that would be read as valid and within `bounds`, and how many did not fit the type."""
        whole, unlimited = self.dtype.kind != "f", (self.low, self.high, *bounds) == (-np.inf, np.inf) * 2
        plain = None if whole or self.is_packed or not unlimited else values.astype(self.dtype)
        if plain is not None and np.isfinite(plain).all() and not any(np.any(plain == fill) for fill in self.fills):
            return plain, 0
        exact = (np.asarray(values, float) - self.offset) / self.scale
        limits: Any = np.iinfo(self.dtype) if whole else np.finfo(self.dtype)
        low, high = max(self.low, limits.min), min(self.high, limits.max)
        for fill in self.fills if whole else ():
            low, high = (fill + 1 if 0 <= fill - low < 2 else low), (fill - 1 if 0 <= high - fill < 2 else high)
        wanted = np.rint(exact) if whole else exact
        least, most = self._within(bounds)
        raw = np.clip(np.clip(wanted, least, most), low, high).astype(self.dtype)
        for fill in self.fills:
            side = np.where(((exact < fill) | (fill >= most)) & (fill > least), -1, 1)
            beside = fill + side if whole else np.nextafter(raw, (side * np.inf).astype(self.dtype))
            raw = np.where(raw == fill, beside, raw).astype(self.dtype)
        return raw.view(self.stored), int(np.sum((wanted < low) | (wanted > high)))

    def _within(self, bounds: tuple[float, float]) -> tuple[float, float]:
        """The outermost stored numbers that unpack to within `bounds`."""
        ends = []
        for bound, inward in zip(bounds, (1, -1), strict=True):
            exact, step = (bound - self.offset) / self.scale, inward * np.sign(self.scale)
            with np.errstate(over="ignore"):
                stored = self.dtype.type(exact) if self.dtype.kind == "f" else np.rint(exact)
            if np.isfinite(stored) and inward * (float(stored) * self.scale + self.offset - bound) < 0:
                stored = (
                    np.nextafter(stored, self.dtype.type(step * np.inf)) if self.dtype.kind == "f" else stored + step
                )
            ends.append(float(stored))
        return min(ends), max(ends)


def marks_dry(raw: np.ndarray, packing: Packing) -> np.ndarray:
    """Of numbers that are no values: those that a model writes on purpose, unlike NaN or what was never written."""
    with np.errstate(over="ignore"):
        sizes = np.abs(raw.astype(np.float32))
    return (np.isin(raw, packing.fills) & ~np.isclose(sizes, _UNWRITTEN)) | np.isin(sizes, _SENTINELS)


def unpacked(dataset: "xr.Dataset") -> "xr.Dataset":
    """A dataset that was opened with `mask_and_scale=False`, loaded, with NaN for all that is not a value."""
    result = dataset.copy()
    for name, variable in dataset.variables.items():
        packing = Packing(variable.dtype, variable.attrs) if variable.dtype.kind in "fiu" else None
        if packing and (packing.is_packed or variable.dtype.kind == "f" or name in dataset.data_vars):
            attributes = {key: x for key, x in variable.attrs.items() if key not in (*_PACKING, *_RANGES)}
            values = packing.unpack(variable.values, ranged=name in dataset.data_vars)
            result[name] = (variable.dims, values, attributes)
            result[name].encoding = {key: x for key, x in variable.encoding.items() if key == "coordinates"}
    return result.load()
