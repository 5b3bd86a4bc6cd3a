"""One run of an outside program: lay out its folder, start it, and accept what it left or try again.

A run has a `place` that every worker can see:

    owner               which call is at work here. An earlier one, whose driver was killed, gives way.
    attempt-1.log       what the program printed
    running-*/          an attempt that is under way
    done/               the outputs of the attempt that succeeded. It appears whole, so a kill loses nothing else.
"""

import contextlib
import dataclasses
import hashlib
import json
import os
import shutil
import subprocess
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.processes import ProgramError, end_programs, execute
from jaxmfenkf.programs.folders import RunFolder, Snapshot
from jaxmfenkf.programs.pool import current_worker, is_cancelled
from jaxmfenkf.programs.templates import Template, Words, fill

# What is learned of a run's outputs while they are checked.
Facts = TypeVar("Facts")

_LONGEST_LOG = 2**20
_MOST_LISTED = 200
# Inputs get a date that no program would give them, so that it shows whether they were written again.
_LONG_AGO = 10**9
# A queue that ends a job signals its program first, and its worker within this time.
_WALLTIME_SECONDS = 5.0


@dataclasses.dataclass(frozen=True)
class Program:
    """
    Attributes:
        templates: by their names in the folder.
        keep: patterns of further files to keep from each run.
        timeout: in seconds.
        edition: goes up whenever the user changes the program. The outputs of another edition are never used.
    """

    command: Sequence[str]
    snapshot: Snapshot
    templates: Mapping[str, Template]
    keep: Sequence[str]
    timeout: float | None
    retries: int
    edition: int


class Fault(NamedTuple):
    """Why one attempt failed, and where its output is."""

    reason: str
    log: Path

    def last_line(self) -> str:
        """Of the log, fit for a terminal."""
        if not self.log.is_file():
            return ""
        line = self.log.read_text(errors="replace").strip().rpartition("\n")[2]
        return "".join(letter for letter in line[:200] if letter.isprintable())


@dataclasses.dataclass(frozen=True)
class Failed:
    """A run whose attempts so far all failed. `seconds` is the time that they took."""

    faults: tuple[Fault, ...] = ()
    seconds: float = 0.0


@dataclasses.dataclass(frozen=True)
class Accepted(Generic[Facts]):
    """A run whose outputs are in its folder `done`.

    Attributes:
        faults: of the attempts before.
        changed, created: the other files that it wrote, which were thrown away.
    """

    facts: Facts
    faults: tuple[Fault, ...]
    seconds: float
    changed: Sequence[str]
    created: Sequence[str]


@dataclasses.dataclass(frozen=True)
class Run(Generic[Facts]):
    """
    Attributes:
        label: what messages and logs call it.
        inputs: the files to put in its folder, by their names there.
        outputs: the files that it must write.
        examine: gets the folder of the outputs, and raises InputError if they are not sound. It runs on the worker.
        so_far: attempts that have already failed.
    """

    label: str
    program: Program
    words: Words
    place: Path
    inputs: Mapping[str, Path]
    outputs: Sequence[str]
    examine: Callable[[Path], Facts]
    so_far: Failed = Failed()

    @property
    def done(self) -> Path:
        return self.place / "done"

    @property
    def kept(self) -> Path:
        return self.done / ".kept"

    def log(self, attempt: int) -> Path:
        return self.place / f"attempt-{attempt}.log"

    def fault(self, reason: str, attempt: int) -> Fault:
        return Fault(reason.replace(f"{self.done}{os.sep}", ""), self.log(attempt))

    def discard(self) -> None:
        """Its outputs go in one step, so that a kill cannot leave half of them."""
        with contextlib.suppress(FileNotFoundError):
            shutil.rmtree(self.done.rename(_new_attempt_folder(self.place)), ignore_errors=True)

    def rejected(self, outcome: Accepted[Facts], reason: str) -> Failed:
        """Take back an accepted attempt, whose fault showed only beside other runs."""
        self.discard()
        return Failed((*outcome.faults, self.fault(reason, len(outcome.faults) + 1)), outcome.seconds)


def carry_out(run: Run[Facts]) -> Accepted[Facts] | Failed:
    """Attempt a run until it is accepted or out of retries. What was done before a kill is not done again."""
    run.place.mkdir(parents=True, exist_ok=True)
    owner = run.place / "owner"
    token = uuid.uuid4().hex
    owner.write_text(token)
    if _noted(run.done / ".edition", 0) != run.program.edition:
        run.discard()

    faults = run.so_far.faults
    seconds = run.so_far.seconds
    while len(faults) <= run.program.retries and not is_cancelled() and owner.read_text() == token:
        attempt = len(faults) + 1
        began = time.monotonic()
        try:
            while not run.done.exists():
                _attempt(run, run.log(attempt))
            facts = run.examine(run.done)
        except (ProgramError, InputError) as error:
            seconds += time.monotonic() - began
            if isinstance(error, InputError):
                run.discard()
            elif error.was_killed and current_worker() is not None:
                time.sleep(_WALLTIME_SECONDS)  # If this worker goes too, the fault is not the member's.
            faults += (run.fault(str(error), attempt),)
        else:
            seconds += _noted(run.done / ".seconds", 0.0)
            nothing: list[str] = []
            changed, created = _noted(run.done / ".written", (nothing, nothing))
            return Accepted(facts, faults, seconds, changed, created)
    return Failed(faults, seconds)


_Note = TypeVar("_Note")


def _noted(path: Path, default: _Note) -> _Note:
    return json.loads(path.read_text()) if path.exists() else default


def _new_attempt_folder(place: Path) -> Path:
    return place / f"running-{uuid.uuid4().hex[:8]}"


def _attempt(run: Run[Facts], log: Path) -> None:
    """Make `done`, or raise ProgramError. Does neither if a shared input was written to, which voids the attempt."""
    mark = hashlib.sha1(bytes(run.place)).hexdigest()
    for abandoned in run.place.glob("running*"):
        end_programs(mark)
        shutil.rmtree(abandoned, ignore_errors=True)

    attempt = _new_attempt_folder(run.place)
    try:
        folder = _laid_out(run, attempt / "folder")
        try:
            seconds = _start(run, folder.path, mark, log)
        except ProgramError:
            end_programs(mark)
            if folder.mark_shared_writes():
                return
            raise
        if folder.mark_shared_writes():
            return
        outputs = attempt / "outputs"
        _collect(run, folder, outputs)
        (outputs / ".seconds").write_text(json.dumps(seconds))
        (outputs / ".edition").write_text(json.dumps(run.program.edition))
        if not run.done.exists():  # An earlier owner may have got there first.
            outputs.rename(run.done)
    finally:
        shutil.rmtree(attempt, ignore_errors=True)


def _laid_out(run: Run[Facts], path: Path) -> RunFolder:
    folder = RunFolder(run.program.snapshot, path)
    for name in run.outputs:
        folder.vacate(name)
    for name, template in run.program.templates.items():
        target = folder.vacate(name)
        target.write_bytes(template.filled(run.words))
        target.chmod(template.mode)
    for name, source in run.inputs.items():
        target = folder.vacate(name)
        _copy(source, target)
        for file in _files_of(target):
            os.utime(file, (_LONG_AGO, _LONG_AGO))
    return folder


def _start(run: Run[Facts], folder: Path, mark: str, log: Path) -> float:
    """Returns the seconds that the program took."""
    command = [fill(word, run.words) for word in run.program.command]
    began = time.monotonic()
    try:
        with log.open("wb") as stream:
            execute(command, folder, mark, run.program.timeout, stream, subprocess.STDOUT, is_cancelled)
    except KeyboardInterrupt:
        raise ProgramError(f"{command[0]} was interrupted.", was_killed=True) from None
    finally:
        _shorten(log)
    return time.monotonic() - began


def _collect(run: Run[Facts], folder: RunFolder, outputs: Path) -> None:
    for name in run.outputs:
        path = folder.path / name
        if all(file.stat().st_mtime == _LONG_AGO for file in _files_of(path)):
            verb = "left its input in" if path.exists() else "did not write"
            raise ProgramError(f"{run.program.command[0]} ended with status 0, but {verb} {name}.")

    outputs.mkdir()
    ours = [Path(name) for name in (*run.inputs, *run.outputs, *run.program.templates)]
    others = [
        [name for name in names if not any(map(Path(name).is_relative_to, ours))][:_MOST_LISTED]
        for names in (folder.changed(), folder.created())
    ]
    (outputs / ".written").write_text(json.dumps(others))

    for pattern in run.program.keep:
        for path in folder.path.glob(fill(pattern, run.words)):
            if path.is_file():
                _copy(path, outputs / ".kept" / path.relative_to(folder.path))

    # Links go first, while what they lead to is still there. Moving a file through one could take it from the user.
    paths = {name: folder.path / name for name in run.outputs}
    linked = {name for name, path in paths.items() if path.resolve() != folder.path.resolve() / name}
    for name in linked:
        _copy(paths[name], outputs / name)
    for name in paths.keys() - linked:
        (outputs / name).parent.mkdir(parents=True, exist_ok=True)
        paths[name].rename(outputs / name)


def _copy(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    if source.is_dir():
        shutil.copytree(source, target, copy_function=shutil.copyfile)
    else:
        shutil.copyfile(source, target)


def _files_of(path: Path) -> list[Path]:
    return [file for file in (path, *path.rglob("*")) if file.is_file()]


def _shorten(log: Path) -> None:
    if log.exists() and log.stat().st_size > _LONGEST_LOG:
        with log.open("rb") as stream:
            stream.seek(-_LONGEST_LOG, os.SEEK_END)
            tail = stream.read()
        log.write_bytes(b"[The start of this log is cut.]\n" + tail)
