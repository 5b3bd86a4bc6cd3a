"""A command's claim on its output folder. It replaces only what an earlier run of ours wrote, and never an input."""

import contextlib
import errno
import hashlib
import json
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import filelock

from jaxmfenkf.core.disk import write_text
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.io.files import is_stamped

_HIDDEN = ".jaxmfenkf"
_LEASE_SECONDS = 20.0
# A larger file is known by its size and date alone.
_LARGEST_HASHED = 2**26


def may_replace(resume: bool, overwrite: bool) -> bool:
    if resume and overwrite:
        raise InputError("Give --resume or --overwrite, not both.")
    return resume or overwrite


@contextlib.contextmanager
def claim(
    folder: Path, command: str, *, overwrite: bool, inputs: Iterable[Path] = (), settings: Any = None
) -> Iterator["Outputs"]:
    """Lock `folder`, and publish what the block wrote to the `stage` if it succeeds.

    After a kill, the same command with the same `settings` may replace what it left, with no need of `overwrite`.
    """
    hidden = folder / _HIDDEN
    made = [path for path in (hidden, *hidden.parents) if not path.exists()]
    try:
        hidden.mkdir(parents=True, exist_ok=True)
        with _locked(hidden / "lock", folder):
            outputs = Outputs(folder, command, overwrite, inputs, settings)
            try:
                yield outputs
                outputs.finish()
            finally:
                shutil.rmtree(outputs.stage, ignore_errors=True)
                if made and not outputs.record.exists():
                    (hidden / "lock").unlink(missing_ok=True)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise InputError(
            f"There is no room to write in {folder}: the disk is full, or a quota is reached. "
            "Earlier results are unchanged. Free some space, or choose another --out."
        ) from None
    finally:
        for path in made:
            with contextlib.suppress(OSError):
                path.rmdir()


def _locked(path: Path, folder: Path) -> contextlib.AbstractContextManager:
    """The system frees the lock if its holder is killed. Where it has no locks, a lease runs out instead."""
    try:
        try:
            return filelock.FileLock(path, fallback_to_soft=False).acquire(timeout=0)
        except filelock.Timeout:
            raise
        except (OSError, NotImplementedError):
            lease = filelock.SoftFileLease(path.with_name("lease"), lease_duration=_LEASE_SECONDS)
            return lease.acquire(timeout=1.25 * _LEASE_SECONDS)
    except filelock.Timeout:
        raise InputError(
            f"Another jaxmfenkf command is writing to {folder}. Wait for it, or use another folder."
        ) from None


class Outputs:
    """`files` has, by name, the command that wrote each, its fingerprints, and the job if that is unfinished."""

    def __init__(self, folder: Path, command: str, overwrite: bool, inputs: Iterable[Path], settings: Any):
        self.folder = folder
        self.command = command
        self.overwrite = overwrite
        self.inputs = {path.resolve() for path in inputs}
        hidden = (folder / _HIDDEN).resolve()
        for path in self.inputs:
            if path.is_relative_to(hidden):
                raise InputError(f"{path} is an input, and lies among our working files. Copy it elsewhere.")
        self.job = hashlib.sha256(json.dumps([command, settings], default=str).encode()).hexdigest()
        self.record = folder / _HIDDEN / "outputs.json"
        self.files: dict[str, dict[str, Any]] = {}
        with contextlib.suppress(FileNotFoundError, ValueError):
            self.files = json.loads(self.record.read_text())
        self.reserved: set[str] = set()
        self.stale: set[str] = set()
        self.work = (folder / _HIDDEN / command).absolute()  # For what must outlast a kill.
        self.stage = (folder / _HIDDEN / "stage").absolute()
        shutil.rmtree(self.stage, ignore_errors=True)
        self.stage.mkdir()

    def reserve(
        self, names: Iterable[str], *, ours: Callable[[str], bool] = lambda _: False, advice: str = "pass --overwrite"
    ) -> None:
        """Refuse now whatever would stop these files from being written. `ours` vouches for unrecorded ones."""
        for name in names:
            path = self.folder / name
            self._refuse_input(path)
            for inner in _files_in(path):
                own = inner.relative_to(self.folder).as_posix()
                self._refuse_input(inner)
                if not (self._wrote(own) or ours(own)):
                    raise InputError(
                        f"{inner} already exists, and is not as jaxmfenkf wrote it, so it is never replaced. "
                        "Move it, or choose another --out."
                    )
                if not self.overwrite and self.files.get(own, {}).get("unfinished") != self.job:
                    raise InputError(f"{inner} already exists. Choose another place with --out, or {advice}.")
                self.stale.add(own)
            for blocker in (x for x in path.parents if x.is_file()):
                raise InputError(f"{blocker} is a file, where a folder must go. Move it, or choose another --out.")
            self.reserved.add(name)

    def _refuse_input(self, path: Path) -> None:
        real = path.resolve()
        if not self.inputs.isdisjoint([real, *real.parents]):
            raise InputError(f"{path} is an input, and inputs are never changed. Choose another --out.")

    def supersede(self) -> None:
        """All that this command wrote here before goes when it next publishes, so that no old member stays."""
        self.reserve(name for name, x in self.files.items() if x["command"] == self.command and self._wrote(name))

    def retire(self, names: Iterable[str]) -> None:
        """These go when the command next publishes, unless the user has changed them."""
        self.reserve(name for name in names if self._wrote(name))

    def _wrote(self, name: str) -> bool:
        path = self.folder / name
        if path.is_symlink() or not path.is_file():
            return False
        known = self.files.get(name, {}).get("fingerprints", [])
        return (bool(known) and _fingerprint(path) in known) or is_stamped(path)

    def publish(self) -> None:
        """Move the stage's files into the folder. A new subfolder appears whole, and after the files beside it."""
        entries = sorted(self.stage.glob("[!.]*"), key=lambda path: (path.is_dir(), path.name))
        new = {x.relative_to(self.stage).as_posix(): x for entry in entries for x in _files_in(entry)}
        self.reserve(name for name in new if name not in self.stale and (self.folder / name).exists())
        for name, path in new.items():
            earlier = self.files.get(name, {}).get("fingerprints", [])[-1:]
            fingerprints = [*earlier, _fingerprint(path)]
            self.files[name] = {"command": self.command, "fingerprints": fingerprints, "unfinished": self.job}
        self._save()
        self._remove_stale(kept={entry.name for entry in entries if entry.is_file()})
        for entry in entries:
            _move(entry, self.folder / entry.name)
        for old in self.stage.glob(".old-*"):
            shutil.rmtree(old) if old.is_dir() else old.unlink()

    def _remove_stale(self, kept: set[str]) -> None:
        """Files that are `kept` are about to be replaced in one step."""
        for top in sorted({Path(name).parts[0] for name in self.stale} - kept):
            inside = {x.relative_to(self.folder).as_posix() for x in _files_in(self.folder / top)}
            if inside and inside <= self.stale and not (self.folder / top).is_symlink():
                (self.folder / top).rename(self.stage / f".old-{top}")
            for name in inside & self.stale:
                (self.folder / name).unlink(missing_ok=True)
        self.stale.clear()

    def finish(self) -> None:
        if any(self.stage.glob("[!.]*")):
            self.publish()
        for entry in self.files.values():
            if entry.get("unfinished") == self.job:
                del entry["unfinished"]
        self.files = {name: entry for name, entry in self.files.items() if (self.folder / name).exists()}
        self._save()

    def _save(self) -> None:
        write_text(self.record, json.dumps(self.files))


def _files_in(path: Path) -> list[Path]:
    if path.is_dir():
        return sorted(inner for inner in path.rglob("*") if inner.is_symlink() or not inner.is_dir())
    return [path] if os.path.lexists(path) else []


def _fingerprint(path: Path) -> str:
    facts = path.stat()
    if facts.st_size > _LARGEST_HASHED:
        return f"{facts.st_size} {facts.st_mtime_ns}"
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _move(source: Path, target: Path) -> None:
    if not (source.is_dir() and target.is_dir()):
        source.replace(target)
        return
    for inner in sorted(source.iterdir()):
        _move(inner, target / inner.name)
    source.rmdir()
