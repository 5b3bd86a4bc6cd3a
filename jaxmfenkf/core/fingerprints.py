"""Knowing a user's object by its content, so that a stored result is served only to what made it.

A function's content is its bytecode, its defaults, its closure and the globals that it names. An instance's is its
class and its state. Names, comments and line numbers do not count, so the same script gives the same fingerprint in
another process or folder.
"""

import dataclasses
import dis
import enum
import functools
import hashlib
import importlib
import inspect
import site
import sys
import types
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmfenkf.core.disk import file_digest

# A name means the same in every release of these, so their code is not looked into.
_TRUSTED = {"jaxmfenkf", "jax", "jaxlib", "equinox", "jaxtyping", "numpy", "ml_dtypes", "scipy", "pandas", "xarray"}
_TRUSTED |= sys.stdlib_module_names

# Code that uses one of these names depends on something that is not in the process, or that it looks up by text.
_OUTSIDE = {"open", "read_text", "read_bytes", "load", "loadtxt", "genfromtxt", "fromfile", "memmap", "loadmat"}
_OUTSIDE |= {
    "read_csv",
    "read_table",
    "read_parquet",
    "read_excel",
    "read_states",
    "load_level",
    "tree_deserialise_leaves",
}
_OUTSIDE |= {"open_dataset", "open_dataarray", "open_mfdataset", "open_zarr", "load_dataset", "load_dataarray"}
_OUTSIDE |= {"environ", "getenv", "argv", "subprocess", "Popen", "check_call", "check_output", "popen", "ctypes"}
_OUTSIDE |= {"eval", "exec", "globals", "import_module", "__import__", "urlopen", "socket"}

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, type(...))
_CLASS_BOOKKEEPING = ("_abc_impl", "_field_defaults", "__repr__", "__annotate_func__")


class Fingerprint(NamedTuple):
    """
    Attributes:
        digest: of all the content that can be known.
        unknown: what cannot be known, in words, or None if there is no such thing.
    """

    digest: str
    unknown: str | None = None


class _Unknown(NamedTuple):
    reason: str


class Fingerprinter:
    """Remembers what it has seen, which the cells of a sweep mostly share. Nothing may change while it lives."""

    def __init__(self) -> None:
        # The objects are kept too, so that no other takes over their ids.
        self._seen: dict[int, tuple[Any, Fingerprint]] = {}

    def __call__(self, thing: Any) -> Fingerprint:
        if isinstance(thing, _Unknown):
            return Fingerprint("unknown", thing.reason)
        if type(thing) in _PLAIN:
            return Fingerprint(_hashed(repr(thing).encode()))
        if id(thing) not in self._seen:
            self._seen[id(thing)] = (thing, Fingerprint("itself"))  # For whatever leads back to it.
            self._seen[id(thing)] = (thing, self._of(thing))
        return self._seen[id(thing)][1]

    def _of(self, thing: Any) -> Fingerprint:
        if isinstance(thing, np.ndarray | np.generic | jax.Array) and not _holds_objects(thing):
            return _of_array(thing)
        try:
            parts = [self(part) for part in _parts(thing)]
        except Exception:  # It may be anything: a lock, an open file, or a handle on compiled code.
            return Fingerprint("unknown", f"the content of a {type(thing).__name__} cannot be read")
        if isinstance(thing, set | frozenset):
            parts.sort(key=lambda part: part.digest)
        digest = _hashed(" ".join(part.digest for part in parts).encode())
        return Fingerprint(digest, next((part.unknown for part in parts if part.unknown), None))


def _hashed(content: Any) -> str:
    return hashlib.sha256(content).hexdigest()[:20]


def _holds_objects(array: Any) -> bool:
    return np.ma.isMaskedArray(array) or array.dtype == object


def _of_array(array: Any) -> Fingerprint:
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    content = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    return Fingerprint(_hashed(f"{array.dtype}{array.shape}{_hashed(content.data)}".encode()))


def _parts(thing: Any) -> Iterable[Any]:
    """All that `thing` is made of."""
    if type(thing) in (list, tuple, set, frozenset):
        return [type(thing).__name__, *thing]
    if type(thing) in (dict, types.MappingProxyType):
        return ["dict", *thing.items()]
    if isinstance(thing, types.ModuleType):
        return _module_parts(thing, vars(thing))
    if isinstance(thing, types.CodeType):
        return _code_parts(thing)
    if isinstance(thing, type):
        return _class_parts(thing)
    if _is_trusted_name(thing):
        return [thing.__module__.partition(".")[0], thing.__name__]
    if isinstance(thing, types.FunctionType):
        return _function_parts(thing)
    return _instance_parts(thing)


def _is_trusted(module: str | None) -> bool:
    package = str(module).partition(".")[0]
    # A user's own `code.py` or `queue.py` is no part of Python.
    file = getattr(sys.modules.get(package), "__file__", None)
    if package in sys.stdlib_module_names and file is not None:
        return Path(file).is_relative_to(sys.base_prefix)
    return package in _TRUSTED


def _is_trusted_name(thing: Any) -> bool:
    """Whether it is a trusted library's own function, such as `jnp.tanh`."""
    module, name = getattr(thing, "__module__", None), getattr(thing, "__name__", None)
    if not (callable(thing) and isinstance(name, str) and _is_trusted(module)):
        return False
    return getattr(sys.modules.get(str(module)), name, None) is thing


@functools.cache
def _installed_files(module: str | None) -> tuple[Path, ...]:
    """Those of the package that a module belongs to, if that is installed and not a user's script or checkout."""
    package = sys.modules.get(str(module).partition(".")[0])
    places = getattr(package, "__path__", None) or [getattr(package, "__file__", None) or ""]
    homes = [*site.getsitepackages(), site.getusersitepackages()]
    installed = [Path(place) for place in places if any(Path(place).is_relative_to(home) for home in homes)]
    files = (file for place in installed for file in [place, *sorted(place.rglob("*"))])
    return tuple(file for file in files if file.is_file() and file.suffix != ".pyc")


def _library(module: str | None) -> list[str] | None:
    """What stands for a library's code, or None for the user's own, which has to be read."""
    if _is_trusted(module):
        return [str(module).partition(".")[0]]
    if files := _installed_files(module):
        return [_hashed("".join(map(file_digest, files)).encode())]
    return None


def _module_parts(module: types.ModuleType, names: Iterable[str]) -> list[Any]:
    """`names` are those that may be looked up in it."""
    if _is_trusted(module.__name__):
        return [module.__name__]
    content = vars(module)
    used = [name for name in sorted(names) if name in content and not name.startswith("__")]
    if library := _library(module.__name__):
        return [*library, module.__name__, *((name, content[name]) for name in used if type(content[name]) in _PLAIN)]
    parts: list[Any] = []
    for name in used:
        if isinstance(content[name], types.ModuleType):  # Without its name, two modules cannot lead round in a circle.
            parts.append((name, _module_parts(content[name], set(names) - {name})))
        else:
            parts.append((name, content[name]))
    return parts


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


def _code_parts(code: types.CodeType) -> list[Any]:
    steps = [
        (step.opname, step.argval if step.opcode in dis.hasconst else step.arg) for step in dis.get_instructions(code)
    ]
    arguments = (code.co_argcount, code.co_kwonlyargcount, code.co_varnames)
    return [steps, arguments, code.co_names, code.co_exceptiontable]


def _function_parts(function: types.FunctionType) -> list[Any]:
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    bound = [function.__defaults__, function.__kwdefaults__]
    # A wrapper takes the `__module__` of what it wraps, but not its globals.
    if library := _library(function.__globals__.get("__name__")):
        return [*library, function.__code__.co_qualname, *bound, *closure]

    codes = list(_nested(function.__code__))
    names = {name for code in codes for name in code.co_names}
    steps = [step for code in codes for step in dis.get_instructions(code)]
    named = sorted({step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")})
    reached = [*closure, *(function.__globals__.get(name) for name in named)]
    for imported in sorted({step.argval for step in steps if step.opname == "IMPORT_NAME"}):
        reached.append(importlib.import_module(imported))

    parts: list[Any] = [function.__code__, *bound, vars(function)]
    for value in reached:
        if isinstance(value, types.ModuleType):
            parts.append(_module_parts(value, vars(value) if "getattr" in names else names))
        else:
            parts.append(value)
    if outside := sorted(_OUTSIDE & (names | {value.__name__ for value in reached if inspect.isroutine(value)})):
        parts.append(_Unknown(f"{function.__name__} uses `{outside[0]}`, and so may depend on what lies outside it"))
    return parts


def _class_parts(kind: type) -> list[Any]:
    if library := _library(kind.__module__):
        return [*library, kind.__qualname__]
    parts: list[Any] = [kind.__bases__]
    for name, value in sorted(vars(kind).items()):
        is_method = inspect.isroutine(value) or hasattr(value, "method")
        is_slot = inspect.ismemberdescriptor(value) or inspect.isgetsetdescriptor(value)
        if name not in _CLASS_BOOKKEEPING and not is_slot and (is_method or not name.startswith("__")):
            parts.append((name, value))
    return parts


def _instance_parts(thing: Any) -> list[Any]:
    kind = type(thing)
    if isinstance(thing, types.MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, property):
        return [thing.fget]
    if isinstance(thing, functools.cached_property):
        return [thing.func]
    if isinstance(thing, enum.Enum):
        return [kind.__name__, thing.name, thing.value]
    if isinstance(thing, jax.sharding.Mesh | jax.Device):  # Where a model runs is not what it is.
        return [kind.__name__]
    if hasattr(kind, "_fingerprinted"):  # One of ours, which is more than its fields.
        return [kind, thing._fingerprinted()]
    if dataclasses.is_dataclass(thing):
        return [kind, _fields(thing)]
    if _is_trusted(kind.__module__) and kind.__module__.startswith("xarray") and hasattr(thing, "to_dict"):
        return [kind, thing.to_dict(data="array")]
    if _only_speeds_up(thing):
        return [thing.__wrapped__]
    return _pickled_parts(thing)


def _only_speeds_up(thing: Any) -> bool:
    """Whether it is a function under `jit` or a cache, or a static or class method."""
    wrappers = ("PjitFunction", "_lru_cache_wrapper", "CPUDispatcher", "staticmethod", "classmethod")
    return type(thing).__name__ in wrappers


def _fields(record: Any) -> dict[str, Any]:
    """Of our own classes, those at their default are left out, so that a later release may add some."""
    state = _without_caches(record, getattr(record, "__dict__", {}))
    ours = type(record).__module__.partition(".")[0] == "jaxmfenkf"
    for field in dataclasses.fields(record):
        value = state[field.name] = getattr(record, field.name)
        if ours and (value is None or (type(value) in _PLAIN and value == field.default)):
            del state[field.name]
    return dict(sorted(state.items()))


def _without_caches(owner: Any, state: Mapping[str, Any]) -> dict[str, Any]:
    """What an object fills in when it is first used is no part of it, nor are the names of a function that it wraps."""
    return {
        name: value
        for name, value in state.items()
        if name not in functools.WRAPPER_ASSIGNMENTS
        and not isinstance(getattr(type(owner), name, None), functools.cached_property)
    }


def _pickled_parts(thing: Any) -> list[Any]:
    """What `pickle` would store."""
    reduced = thing.__reduce_ex__(4)
    if isinstance(reduced, str):
        return [type(thing), reduced]
    parts = [list(part) if isinstance(part, Iterator) else part for part in reduced]
    if len(parts) > 2 and type(parts[2]) is dict:
        parts[2] = _without_caches(thing, parts[2])
    return [type(thing), *parts]
