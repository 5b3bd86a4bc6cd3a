"""A private working folder for each copy of a program, in which relative paths still find their files."""

import contextlib
import os
import shutil
import threading
from collections.abc import Iterator
from pathlib import Path

from jaxmfenkf.core.processes import is_our_log

# Set where other processes on the same files may run the program too, as on dask workers.
SHARED_FOLDER = "JAXMFENKF_SHARED_FOLDER"

_COPY_BYTES, _COPY_ENTRIES, _LARGEST_COPY = 2**25, 2000, 2**20
_NEVER_SCRATCH = {".git", ".venv", "venv", "__pycache__", "node_modules"}
_in_place = threading.Lock()
# Large files that a program turned out to write to. From then on each copy gets its own.
_written: set[Path] = set()


class SharedFileError(RuntimeError):
    """A program wrote through a link, so its result may be another member's."""


@contextlib.contextmanager
def working_folder(scratch: Path, alone: bool) -> Iterator[Path]:
    """The current folder for a program that runs `alone`, and otherwise a mirror of it under `scratch`."""
    if alone and not os.environ.get(SHARED_FOLDER):
        with _in_place:
            yield Path.cwd()
        return
    home = Path.cwd()
    mirror = scratch.joinpath(*home.parts[1:])
    mirror.mkdir(parents=True)
    for real, twin in zip(home.parents, mirror.parents, strict=False):
        with contextlib.suppress(OSError):
            for entry in real.iterdir():
                if not (twin / entry.name).exists():
                    (twin / entry.name).symlink_to(entry)
    linked = _fill(home, mirror, scratch.parent)
    yield mirror
    changed = [path for path, before in linked.items() if _stamp(path) != before]
    if changed:
        _written.update(changed)
        raise SharedFileError(f"the program writes to {changed[0].name}, which its copies shared")


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        return path.stat().st_mtime_ns, path.stat().st_size
    except OSError:
        return None


def _fill(home: Path, mirror: Path, own: Path) -> dict[Path, tuple[int, int]]:
    """Copy small files and link large ones, nearest folders first. Returns the files that are linked."""
    folders, linked, copied, entries = [home], {}, 0, 0
    for folder in folders:
        for path in sorted(folder.iterdir()) if os.access(folder, os.R_OK) else []:
            twin, entries = mirror / path.relative_to(home), entries + 1
            if path.is_dir() and not path.is_symlink() and entries < _COPY_ENTRIES and path.name not in _NEVER_SCRATCH:
                if not path.name.startswith(own.name[:10]):
                    twin.mkdir()
                    folders.append(path)
                continue
            stamp = _stamp(path) if path.is_file() else None
            small = stamp is not None and stamp[1] <= _LARGEST_COPY and copied < _COPY_BYTES and entries < _COPY_ENTRIES
            if stamp is not None and (small or path in _written) and os.access(path, os.R_OK):
                with contextlib.suppress(FileNotFoundError):
                    shutil.copy2(path, twin)
                copied += stamp[1]
            else:
                twin.symlink_to(path)
                if stamp is not None and not is_our_log(path):
                    linked[path] = stamp
    return linked
