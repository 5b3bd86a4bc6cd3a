"""A model that is another program."""

import contextlib
import os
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
from jaxmfenkf.core.fills import with_plain_exponents
from jaxmfenkf.core.processes import ProgramError, execute
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.geometry.fields import Fields
from jaxmfenkf.models.drivers import Drivers, Needs
from jaxmfenkf.models.external import ExternalModel
from jaxmfenkf.models.workspace import SharedFileError, working_folder
from jaxmfenkf.programs.acceptance import check_values
from jaxmfenkf.programs.templates import fill, placeholders_in, whole_placeholder

_SUFFIXES = {"npy": ".npy", "npz": ".npz", "text": ".txt"}


class ProgramModel(ExternalModel):
    """A model that is another program, run once for each member and cycle, without a shell.

    Args:
        command: the program and its arguments. `{input}` and `{output}` stand for the state's files, `{duration}`
            for the time to advance, `{time}` for the time at its start, and `{key}` for the member's random seed.
            `{name}` stands for a parameter or one of the problem's inputs: a number itself, or an array's file.
        grid: the state's geometry, or its shape.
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
        if isinstance(command, str) or not {"input", "output"} <= placeholders_in(" ".join(map(str, command))):
            raise InputError('command must be a list such as ["./model", "{input}", "{output}", "{duration}"].')
        if shutil.which(command[0]) is None:
            raise InputError(f"command: the program {str(command[0])!r} was not found, or is not executable.")
        check_choice("file_format", file_format, _SUFFIXES if isinstance(grid, Fields) else ["npy", "text"])
        check_range("timeout", timeout, 0)
        self.command = tuple(map(str, command))
        self.file_format = file_format
        self.timeout = timeout
        self._set(grid, parameters, workers)

    @property
    def needs(self) -> Needs:
        """Braces inside a longer argument, or in a script for awk, may be the program's own."""
        is_awk = "awk" in Path(self.command[0]).name
        required = set() if is_awk else {whole_placeholder(word) for word in self.command}
        names = placeholders_in(" ".join(self.command)) - {"input", "output", "duration", *self.parameters}
        return {name: name in required for name in sorted(names)}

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
            scratch = Path(name)
            suffix = _SUFFIXES[self.file_format]
            output = scratch / f"output{suffix}"
            content = self.grid.as_argument(state) if suffix == ".npz" else state
            words = {"input": _save(scratch / f"input{suffix}", content), "output": output, "duration": duration}
            words |= {name: self._word(name, value, scratch) for name, value in named.items()}
            with working_folder(scratch / "mirror", alone=self.workers == 1) as folder:
                _execute([fill(word, words) for word in self.command], folder, scratch, self.timeout)
            result = self._load(output, state.shape)
        try:
            check_values(result, f"What {self.command[0]} wrote")
        except InputError as error:  # It is this member's fault, and not the user's.
            raise ProgramError(str(error)) from None
        return result

    def _word(self, name: str, value: float | np.ndarray, scratch: Path) -> float | Path:
        if not isinstance(value, np.ndarray):
            return value
        if name == "key":
            return int(np.bitwise_xor.reduce(value)) >> 1
        suffix = ".txt" if self.file_format == "text" else ".npy"
        return _save(scratch / f"input-{name}{suffix}", value)

    def _load(self, path: Path, shape: tuple[int, ...]) -> np.ndarray:
        if not path.exists():
            raise ProgramError(f"{self.command[0]} ended without writing its {{output}} file.")
        if self.file_format == "npz":
            with np.load(path, allow_pickle=False) as stored:
                return np.asarray(self.grid.as_state(dict(stored), type(self).__name__), float)
        if self.file_format == "npy":
            result = np.load(path, allow_pickle=False)
        else:
            result = np.array(with_plain_exponents(path.read_text()).split(), float)
            if result.size == np.prod(shape):
                result = result.reshape(shape)
        return np.asarray(Geometry.as_state(self.grid, result, type(self).__name__), float)


def _save(path: Path, content: np.ndarray | dict[str, np.ndarray]) -> Path:
    if isinstance(content, dict):
        np.savez(path, **content)  # type: ignore[arg-type]
    elif path.suffix == ".txt":
        np.savetxt(path, content.reshape(-1))
    else:
        np.save(path, content)
    return path


def _execute(command: list[str], folder: Path, scratch: Path, timeout: float | None) -> None:
    with (scratch / "errors").open("w+", errors="replace") as errors:
        try:
            execute(command, folder, scratch.name, timeout, subprocess.DEVNULL, errors)
        except ProgramError as error:
            errors.seek(0)
            raise ProgramError(f"{error} {errors.read().strip()[-500:]}") from None
