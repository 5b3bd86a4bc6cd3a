"""Opening users' files safely, and stamping our own."""

import contextlib
import glob
import json
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import charset_normalizer
import numpy as np

from jaxmfenkf.core.disk import atomic
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.version import __version__

FORMAT_VERSION = 2
# The attributes that say what wrote a file.
Stamp = dict[str, Any]
STAMP_KEYS = ("format_version", "jaxmfenkf_version", "configuration")
# In bytes.
TEXT_LIMIT = 5 * 10**8
ARRAY_LIMIT = 8 * 10**9
_USUAL_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def check_size(path: Path, size: int, limit: int) -> None:
    limit = int(limit * float(os.environ.get("JAXMFENKF_LIMIT_FACTOR", 1)))
    if size > limit:
        raise InputError(
            f"{path} holds {size / 1e6:,.0f} MB, and the limit is {limit / 1e6:,.0f} MB. "
            "Use part of it, or raise all limits with the environment variable JAXMFENKF_LIMIT_FACTOR."
        )


def check_file(path: Path, limit: int | None = None) -> None:
    if not path.is_file():
        if path.is_dir():
            raise InputError(f"{path} is a folder, not a file.")
        if path.parent == Path("examples"):
            raise InputError(f"{path}: no such file. `jaxmfenkf examples` writes the examples here.")
        raise InputError(f"{path}: no such file.")
    if path.stat().st_size == 0 and path.suffix != ".toml":
        raise InputError(f"{path} is empty.")
    if limit is not None:
        check_size(path, path.stat().st_size, limit)


def paths_matching(pattern: str) -> list[Path]:
    """Brackets and stars in the names of folders that exist are no pattern."""
    existing = next(path for path in (Path(pattern), *Path(pattern).parents) if path.exists())
    if existing == Path(pattern):
        return [existing]
    return [existing / name for name in glob.glob(os.path.relpath(pattern, existing), root_dir=existing)]


def read_text(path: Path, encoding: str | None = None, limit: int = TEXT_LIMIT) -> str:
    """With plain line ends. A file that is in neither a UTF encoding nor cp1252 needs its `encoding` named."""
    check_file(path, limit)
    encodings = [encoding] if encoding else _USUAL_ENCODINGS
    # A table of numbers looks like noise to the library, so no amount of that rules an encoding out.
    readings = charset_normalizer.from_bytes(path.read_bytes(), cp_isolation=encodings, threshold=np.inf)
    # Its best may be cp1252 for a short table with a minus sign. What is sound as UTF-8 is that.
    decoded = min(readings, key=lambda own: own.encoding != "utf_8" or "\0" in str(own), default=None)
    if decoded is None or "\0" in str(decoded):
        raise InputError(
            f"{path} is not whole text in {encoding or 'UTF-8, UTF-16 or cp1252'}. From a spreadsheet, save it as CSV. "
            'If it has another encoding, name that, as in encoding = "shift_jis".'
        )
    text = str(decoded).replace("\r\n", "\n").replace("\r", "\n")
    # Files that were joined keep their byte-order marks, and DOS ends one with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a")


@contextlib.contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Readers of binary formats fail in many ways on a damaged file; report them all as that."""
    try:
        yield
    except (InputError, MemoryError, PermissionError):
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:160]
        raise InputError(f"{path} cannot be read as {kind}; it may be truncated or damaged ({reason}).") from None


def without_paths(tree: Any) -> Any:
    """Files by name alone: where they lay is the user's own business."""
    if isinstance(tree, Mapping):
        return {key: without_paths(entry) for key, entry in tree.items()}
    if isinstance(tree, list):
        return [without_paths(entry) for entry in tree]
    if isinstance(tree, str) and os.path.isabs(tree):
        return os.path.basename(tree.rstrip("/"))
    return tree


def stamp(kind: str, configuration: Mapping[str, Any]) -> Stamp:
    """The attributes that every file we write carries. `[cluster]` is left out, since job scripts may hold tokens."""
    configuration = {name: table for name, table in configuration.items() if name != "cluster"}
    return {
        "Conventions": "CF-1.10",
        "title": f"jaxmfenkf {kind}",
        "history": f"Written by jaxmfenkf {__version__}",
        "kind": kind,
        "format_version": FORMAT_VERSION,
        "jaxmfenkf_version": __version__,
        "configuration": json.dumps(without_paths(configuration)),
    }


def check_stamp(path: Path, attributes: Mapping[str, Any], *kinds: str) -> str:
    """The kind of one of our files, if it is among `kinds` and this version can read it."""
    if attributes.get("kind") not in kinds or "format_version" not in attributes:
        raise InputError(f"{path} is not a jaxmfenkf {' or '.join(kinds)} file.")
    if int(attributes["format_version"]) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {attributes['format_version']}, and this jaxmfenkf reads up to "
            f"{FORMAT_VERSION}. Upgrade jaxmfenkf."
        )
    return attributes["kind"]


def write_csv(path: Path, table: Any, attributes: Mapping[str, Any]) -> None:
    """Write a DataFrame. CSV has no place for metadata, so the stamp goes in the first row of three more columns."""
    table = table.assign(**{key: [str(attributes[key])] + [""] * (len(table) - 1) for key in STAMP_KEYS})

    write_plain_csv(path, table)


def write_plain_csv(path: Path, table: Any) -> None:
    """With no stamp. Text that a spreadsheet would run as a formula is quoted, so that it stays text."""

    def defuse(cell: Any) -> Any:
        is_formula = isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r"))
        return f"'{cell}" if is_formula else cell

    with atomic(path) as temporary:
        table.map(defuse).rename(columns=defuse).to_csv(temporary, index=False)


def is_stamped(path: Path) -> bool:
    """Whether a file says that we wrote it: in its attributes, its metadata or its first lines."""
    import h5py

    if h5py.is_hdf5(path):
        with contextlib.suppress(OSError), h5py.File(path) as file:
            return set(STAMP_KEYS) <= set(file.attrs)
        return False
    with path.open("rb") as stream:
        head = stream.read(-1 if path.suffix == ".pdf" else 2**16)
    return re.search(rb'\A# (Tuned|Planned) by jaxmfenkf|[",;]jaxmfenkf_version[",&]', head) is not None


def check_folder(folder: Path) -> None:
    """Refuse, before any work is done, an output folder that cannot be made."""
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{existing} is a file, so results cannot go in it. Give --out a folder.")
    if not os.access(existing, os.W_OK):
        raise InputError(f"{existing} cannot be written to. Give --out another folder.")
