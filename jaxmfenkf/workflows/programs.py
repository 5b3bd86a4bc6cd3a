"""One run of an outside program in a copy of its folder, with retries. It is a dask task, and needs no JAX."""

import dataclasses
import hashlib
import json
import os
import re
import shutil
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import filelock

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.processes import end_programs, execute
from jaxmfenkf.io.calendar import seconds_per_unit
from jaxmfenkf.io.schema import ProgramConfig
from jaxmfenkf.programs.pool import is_cancelled

# A shell's ${name} is the template's own.
_PLACEHOLDER = re.compile(r"(?<!\$)\{([A-Za-z_]\w*)(?::([^{}\n]*))?\}")
_LONGEST_LOG = 2**20
# Inputs get a date that no program would give them, so that it shows whether they were written again.
_LONG_AGO = 10**9


class Date(str):
    """In ISO 8601, or as a `strftime` format says, in any calendar."""

    calendar = "standard"

    def __format__(self, form: str) -> str:
        import cftime

        year, month, day, *clock = map(int, re.findall(r"\d+", self))
        moment = cftime.datetime(year, month, day, *clock, calendar=self.calendar)  # type: ignore[misc,arg-type]
        return moment.strftime(form) if form else str(self)


def filled(text: str, words: Mapping[str, Any]) -> str:
    """In one pass, so that a value stays text. Braces that are not ours stay as they are."""

    def value(match: re.Match) -> str:
        try:
            return format(words[match[1]], match[2] or "") if match[1] in words else match[0]
        except (ValueError, TypeError) as error:
            raise InputError(f"{match[0]} cannot be filled in with {words[match[1]]} ({error}).") from None

    return _PLACEHOLDER.sub(value, text)


def check_program(program: ProgramConfig, key: str, words: Mapping[str, Any]) -> None:
    """All that can be refused before anything runs. `words` are a sample of the placeholders."""
    folder = None if program.folder is None else Path(program.folder)
    if folder is not None and not folder.is_dir():
        raise InputError(f"{key}.folder: {folder} is not a folder.")
    first = program.command[0]
    inside = folder is not None and os.access(folder / first, os.X_OK) and (folder / first).is_file()
    if not (inside and os.sep in first) and not (shutil.which(first) and (os.path.isabs(first) or os.sep not in first)):
        advice = (
            f' Write it as "./{first}".' if inside else " A relative path starts from its folder." * (os.sep in first)
        )
        raise InputError(f"{key}.command: the program {first!r} was not found, or is not executable.{advice}")
    for name in filter(None, (program.restart, program.forecast, program.increment, *program.templates, *program.keep)):
        if os.path.isabs(name) or ".." in Path(name).parts:
            raise InputError(f"{key}: {name} must be a name inside the folder, which is copied for each member.")
        filled(name, words)
    for name in program.templates:
        if folder is None or not (folder / name).is_file():
            raise InputError(f"{key}.templates: {name} is not a file in {key}.folder.")
        filled(_text_of(folder / name), words)
    for word in program.command:
        if (match := _PLACEHOLDER.fullmatch(word)) and match[1] not in words and "awk" not in first:
            raise InputError(
                f"{key}.command: {word} is not known. The placeholders are {', '.join(f'{{{x}}}' for x in words)}."
            )
        filled(word, words)
    timeout_of(program)


def inside_folder(path: str, home: Path) -> str:
    """A file that the program leaves is named from its own folder, though the configuration in `home` gave the name."""
    return str(Path(path).relative_to(home)) if Path(path).is_relative_to(home) else path


def timeout_of(program: ProgramConfig) -> float | None:
    return seconds_per_unit(program.timeout, "timeout") if isinstance(program.timeout, str) else program.timeout


def _text_of(path: Path) -> str:
    return path.read_bytes().decode(errors="surrogateescape")


@dataclasses.dataclass(frozen=True)
class Run:
    """
    Attributes:
        label: what messages and logs call it.
        place: its own folder, which every worker must see. What it leaves is in `done`.
        inputs: the files to put in the copy, by their names there.
        outputs: the files that it must write. Others that it may write are `extras`.
        accept: gets the folder of what it left. It raises InputError at a fault, and may return notes.
        avoid: a folder that is not copied, should it lie in the program's.
    """

    label: str
    program: ProgramConfig
    words: Mapping[str, Any]
    place: Path
    inputs: Mapping[str, Path]
    outputs: Sequence[str]
    accept: Callable[[Path], dict[str, Any]]
    avoid: Path
    extras: Sequence[str] = ()

    @property
    def done(self) -> Path:
        return self.place / "done"


class Ending(NamedTuple):
    """`faults` has the reason and the log of each attempt that failed. `notes` is None if the last did."""

    label: str
    notes: dict[str, Any] | None
    seconds: float
    faults: list[tuple[str, Path]]


def carry_out(run: Run) -> Ending:
    """What has been done before, by a driver or a worker that was killed, is not done again."""
    run.place.mkdir(parents=True, exist_ok=True)
    faults: list[tuple[str, Path]] = []
    seconds = 0.0
    with filelock.FileLock(run.place / "lock"):
        while len(faults) <= run.program.retries and not is_cancelled():
            log = run.place / f"attempt-{len(faults) + 1}.log"
            fault, spent = (
                (None, json.loads((run.done / ".seconds").read_text())) if run.done.exists() else _attempt(run, log)
            )
            seconds += spent
            try:
                if fault is None:
                    return Ending(run.label, run.accept(run.done), seconds, faults)
            except InputError as error:
                fault = str(error).replace(f"{run.done}{os.sep}", "")
                shutil.rmtree(run.done.rename(run.place / "running"))
            faults.append((fault, log))
    return Ending(run.label, None, seconds, faults)


def _attempt(run: Run, log: Path) -> tuple[str | None, float]:
    running, program = run.place / "running", run.program
    folder, left = running / "folder", running / "left"
    mark = hashlib.sha1(bytes(run.place)).hexdigest()
    if running.exists():
        end_programs(mark)
        shutil.rmtree(running)
    left.mkdir(parents=True)
    _prepare(run, folder)
    began = time.monotonic()
    with log.open("wb") as stream:
        command = [filled(word, run.words) for word in program.command]
        try:
            fault = execute(command, folder, mark, timeout_of(program), stream, subprocess.STDOUT, is_cancelled)
        except KeyboardInterrupt:
            fault = f"{command[0]} was interrupted."
        except OSError as error:
            fault = f"{command[0]} could not be started ({error.strerror})."
    seconds = time.monotonic() - began
    _shorten(log)
    fault = fault or _collect(run, folder, left)
    if fault is None:
        (left / ".seconds").write_text(json.dumps(seconds))
        left.rename(run.done)
    else:
        end_programs(mark)
    shutil.rmtree(running, ignore_errors=True)
    return fault, seconds


def _prepare(run: Run, folder: Path) -> None:
    program = run.program
    replaced = {Path(name) for name in (*run.inputs, *run.outputs, *run.extras)}
    folder.mkdir()
    if program.folder is not None:
        _copy(
            Path(program.folder).resolve(),
            folder,
            Path(),
            replaced,
            {*map(Path, program.templates), *replaced},
            run.avoid.resolve(),
        )
    for name in program.templates:
        (folder / name).write_bytes(filled(_text_of(folder / name), run.words).encode(errors="surrogateescape"))
    for path in replaced:
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
    for name, path in run.inputs.items():
        shutil.copytree(path, folder / name) if path.is_dir() else shutil.copyfile(path, folder / name)
        for file in _files_of(folder / name):
            os.utime(file, (_LONG_AGO, _LONG_AGO))


def _copy(home: Path, copy: Path, inside: Path, skipped: set[Path], written: set[Path], avoid: Path) -> None:
    """Links stay links, unless something is to be written through them."""
    for path in (home / inside).iterdir():
        name = inside / path.name
        if name in skipped or path.resolve() == avoid or path.name == ".jaxmfenkf" or (path / ".jaxmfenkf").is_dir():
            continue
        if path.is_symlink() and not any(name == own or name in own.parents for own in written):
            target = path.resolve()
            (copy / name).symlink_to(copy / target.relative_to(home) if target.is_relative_to(home) else target)
        elif path.is_dir():
            (copy / name).mkdir()
            _copy(home, copy, name, skipped, written, avoid)
        elif path.is_file():
            shutil.copy2(path, copy / name)
            (copy / name).chmod(path.stat().st_mode | 0o200)


def _files_of(path: Path) -> list[Path]:
    return [x for x in path.rglob("*") if x.is_file()] if path.is_dir() else [path] * path.is_file()


def _collect(run: Run, folder: Path, left: Path) -> str | None:
    for name in run.outputs:
        if not any(file.stat().st_mtime != _LONG_AGO for file in _files_of(folder / name)):
            verb = "left its input in" if (folder / name).exists() else "did not write"
            return f"{run.program.command[0]} ended with status 0, but {verb} {name}."
    kept = [x for pattern in run.program.keep for x in folder.glob(filled(pattern, run.words)) if x.is_file()]
    for path in kept:
        (target := left / ".kept" / path.relative_to(folder)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, target)
    for name in (name for name in dict.fromkeys([*run.outputs, *run.extras]) if (folder / name).exists()):
        (left / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(folder / name, left / name) if (folder / name).is_symlink() else (folder / name).rename(
            left / name
        )
    return None


def _shorten(log: Path) -> None:
    if log.stat().st_size > _LONGEST_LOG:
        with log.open("rb") as stream:
            stream.seek(-_LONGEST_LOG, os.SEEK_END)
            tail = stream.read()
        log.write_bytes(b"[The start of this log is cut.]\n" + tail)


def last_words(log: Path) -> str:
    lines = log.read_text(errors="replace").strip().splitlines() if log.is_file() else []
    return "".join(x for x in lines[-1][:200] if x.isprintable()) if lines else ""
