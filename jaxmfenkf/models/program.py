"""A model that is another program."""

import contextlib
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from jaxmfenkf.core.disk import file_digest
from jaxmfenkf.core.errors import InputError, check_choice, check_range
from jaxmfenkf.core.processes import execute
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.geometry.fields import Fields
from jaxmfenkf.models.drivers import Drivers, Needs
from jaxmfenkf.models.external import ExternalModel
from jaxmfenkf.models.workspace import SharedFileError, working_folder

_PLACEHOLDER = re.compile(r"\{(\w+)\}")
_SUFFIXES = {"npy": ".npy", "npz": ".npz", "text": ".txt"}


class ProgramModel(ExternalModel):
    """A model that is another program, run once for each member and cycle, without a shell.

    Args:
        command: the program and its arguments. `{input}` and `{output}` stand for the state's files, `{duration}`
            for the time to advance, `{time}` for the time at its start, and `{key}` for the member's random seed.
            `{name}` stands for a parameter or one of the problem's inputs: a number itself, or an array's file.
        file_format: "npy"; "text" for one number per line in flat (row-major) order; or with `Fields`, "npz" for
            an array by each name. The first two hold `Fields` packed.
        parameters: named numbers that can be swept or estimated.
        workers: the most copies of the program that one process runs at once. Above 1, each copy runs in its own
            temporary mirror of the current folder, and what it writes there is thrown away.
        timeout: seconds after which a member has failed. The program and all that it started are ended.
    """

    command: tuple[str, ...] = eqx.field(static=True)
    file_format: str = eqx.field(static=True)
    timeout: float | None = eqx.field(static=True)

    def __init__(
        self,
        command: Sequence[str | Path],
        grid: Geometry | int | Sequence[int],
        *,
        file_format: str = "npy",
        parameters: Mapping[str, ArrayLike] | None = None,
        workers: int = 1,
        timeout: float | None = None,
    ):
        if isinstance(command, str) or not all(any(k in str(w) for w in command) for k in ("{input}", "{output}")):
            raise InputError('command must be a list such as ["./model", "{input}", "{output}", "{duration}"].')
        if shutil.which(command[0]) is None:
            raise InputError(f"command: the program {str(command[0])!r} was not found, or is not executable.")
        check_choice("file_format", file_format, _SUFFIXES if isinstance(grid, Fields) else ["npy", "text"])
        check_range("timeout", timeout, 0)
        self.command, self.file_format, self.timeout = tuple(map(str, command)), file_format, timeout
        self._set(grid, parameters, workers)

    @property
    def needs(self) -> Needs:
        """Braces inside a longer argument, or in a script for awk, may be the program's own."""
        scripted = "awk" in Path(self.command[0]).name
        whole = {match[1] for word in self.command if (match := re.fullmatch(r"(?:-[\w-]*=)?\{([A-Za-z_]\w*)\}", word))}
        names = [name for word in self.command for name in _PLACEHOLDER.findall(word)]
        taken = ("input", "output", "duration", *self.parameters)
        return {name: name in whole and not scripted for name in names if name not in taken}

    @property
    def _code(self) -> Hashable:
        return self.command

    def _fingerprinted(self) -> list[object]:
        """With the content of the program, and of every file that its arguments name."""
        words = [shutil.which(self.command[0]) or "", *(word.rpartition("=")[2] for word in self.command[1:])]
        files = [file_digest(Path(word).absolute()) for word in words if os.path.isfile(word)]
        command = [os.path.basename(word) if os.path.isfile(word) else word for word in self.command]
        return [command, files, self.file_format, self.grid, self.parameters]

    def _run(self, state: np.ndarray, duration: float, named: Drivers) -> np.ndarray:
        with contextlib.suppress(SharedFileError):
            return self._attempt(state, duration, named)
        return self._attempt(state, duration, named)

    def _attempt(self, state: np.ndarray, duration: float, named: Drivers) -> np.ndarray:
        with tempfile.TemporaryDirectory(prefix="jaxmfenkf-") as name:
            folder, suffix = Path(name), _SUFFIXES[self.file_format]
            values = {"input": folder / f"input{suffix}", "output": folder / f"output{suffix}"}
            _save(values["input"], self.grid.as_argument(state) if suffix == ".npz" else state)
            words = {**values, "duration": duration, **named}
            for key, value in named.items():
                if key == "key":
                    words[key] = int(np.bitwise_xor.reduce(value)) >> 1
                elif isinstance(value, np.ndarray):
                    words[key] = _save(folder / f"input-{key}{'.txt' if suffix == '.txt' else '.npy'}", value)
            command = [
                _PLACEHOLDER.sub(lambda match: str(words.get(match[1], match[0])), word) for word in self.command
            ]
            with working_folder(folder / "mirror", alone=self.workers == 1) as place:
                _execute(command, place, folder, self.timeout)
            return self._load(values["output"], state)

    def _load(self, path: Path, state: np.ndarray) -> np.ndarray:
        if not path.exists():
            raise RuntimeError(f"{self.command[0]} ended without writing its {{output}} file.")
        if path.suffix == ".txt":
            numbers = np.array(path.read_text().lower().replace("d", "e").split(), float)
            result = numbers.reshape(state.shape) if numbers.size == state.size else numbers
        elif path.suffix == ".npz":
            with np.load(path, allow_pickle=False) as stored:
                return np.asarray(self.grid.as_state(dict(stored), type(self).__name__), float)
        else:
            result = np.load(path, allow_pickle=False)
        return np.asarray(Geometry.as_state(self.grid, result, type(self).__name__), float)


def _save(path: Path, content: np.ndarray | dict[str, np.ndarray]) -> Path:
    if isinstance(content, dict):
        np.savez(path, **content)  # type: ignore[arg-type]
    elif path.suffix == ".txt":
        np.savetxt(path, content.reshape(-1))
    else:
        np.save(path, content)
    return path


def _execute(command: list[str], place: Path, scratch: Path, timeout: float | None) -> None:
    with (scratch / "errors").open("w+", errors="replace") as errors:
        if fault := execute(command, place, scratch.name, timeout, subprocess.DEVNULL, errors):
            errors.seek(0)
            raise RuntimeError(f"{fault} {errors.read().strip()[-500:]}")
