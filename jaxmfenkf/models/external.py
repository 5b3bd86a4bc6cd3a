"""Models that run outside JAX: a NumPy function, or another program. They have no derivatives."""

import abc
import logging
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmfenkf.core.errors import InputError, check_choice, check_count, is_traced
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.geometry.grid import as_geometry
from jaxmfenkf.models.base import Model

logger = logging.getLogger("jaxmfenkf")


class ExternalModel(Model):
    """Each member is advanced on the host. One that fails is logged with its reason, and becomes NaN."""

    grid: Geometry
    workers: int = eqx.field(static=True)

    @abc.abstractmethod
    def _run(self, state: np.ndarray, duration: float) -> Any: ...

    def _advance_one(self, state: np.ndarray, duration: float) -> np.ndarray:
        result = np.asarray(self._run(np.array(state, float), duration), float)
        if result.shape != state.shape:
            raise InputError(
                f"{type(self).__name__} returned shape {result.shape} for a state of shape {state.shape}. "
                "It must return one value for each variable."
            )
        return result

    def check(self, state: Float[Array, "..."], duration: float) -> None:
        """Runs the model once. Failures other than a wrong shape are reported in their cycle."""
        if is_traced(state):
            return
        try:
            self._advance_one(np.asarray(state), duration)
        except InputError:
            raise
        except Exception as error:
            logger.debug("The trial forecast failed: %s", error)

    def advance(self, states: Float[ArrayLike, "..."], duration: ArrayLike) -> Float[Array, "..."]:
        states = self._checked(states)

        def on_host(members: Any, span: Any) -> np.ndarray:
            members, span = np.asarray(members), float(np.asarray(span))

            def one(index: int) -> np.ndarray:
                if np.isfinite(members[index]).all():
                    try:
                        return self._advance_one(members[index], span)
                    except Exception as error:
                        logger.warning("Member %d failed: %s: %s", index, type(error).__name__, error)
                return np.full(self.shape, np.nan)

            with ThreadPoolExecutor(self.workers) as pool:
                return np.stack(list(pool.map(one, range(len(members))))).astype(members.dtype)

        @jax.custom_jvp
        def call(members: Array, span: Array) -> Array:
            result = jax.ShapeDtypeStruct(members.shape, members.dtype)
            # A Python number is passed as it is: float32 would round it.
            host = (lambda members, _: on_host(members, duration)) if isinstance(duration, float) else on_host
            return jax.pure_callback(host, result, members, span, vmap_method="sequential")

        @call.defjvp
        def refuse(primals: Any, tangents: Any) -> Any:
            raise InputError(
                f"A {type(self).__name__} runs outside JAX, so it has no gradients. "
                "Use a sweep instead of tuning, or write the model with jax.numpy."
            )

        return call(states.reshape(-1, *self.shape), jnp.asarray(duration, states.dtype)).reshape(states.shape)


class NumPyModel(ExternalModel):
    """A model from any Python function `function(state, duration)` of one NumPy state.

    Args:
        grid: the state's shape, or a `Grid` or `Mesh`.
        workers: threads that advance members side by side.
    """

    function: Callable = eqx.field(static=True)

    def __init__(self, function: Callable, grid: Geometry | int | Sequence[int], *, workers: int = 1):
        check_count("workers", workers, 1)
        self.function, self.grid, self.workers = function, as_geometry(grid), workers

    def _run(self, state: np.ndarray, duration: float) -> Any:
        return self.function(state, duration)


class ProgramModel(ExternalModel):
    """A model that is another program, run once for each member and cycle, without a shell.

    Args:
        command: the program and its arguments. `{input}` and `{output}` stand for the state's files
            and `{duration}` for the time to advance.
        file_format: "npy", or "text" for one number per line in flat (row-major) order.
        workers: copies of the program that run side by side.
        timeout: seconds after which a member has failed.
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
        workers: int = 1,
        timeout: float | None = None,
    ):
        if isinstance(command, str) or not all(any(k in str(w) for w in command) for k in ("{input}", "{output}")):
            raise InputError('command must be a list such as ["./model", "{input}", "{output}", "{duration}"].')
        if shutil.which(command[0]) is None:
            raise InputError(f"command: the program {str(command[0])!r} was not found, or is not executable.")
        check_choice("file_format", file_format, ["npy", "text"])
        check_count("workers", workers, 1)
        self.command, self.file_format, self.timeout = tuple(map(str, command)), file_format, timeout
        self.grid, self.workers = as_geometry(grid), workers

    def _run(self, state: np.ndarray, duration: float) -> np.ndarray:
        binary = self.file_format == "npy"
        with tempfile.TemporaryDirectory() as folder:
            source, target = (Path(folder, name + (".npy" if binary else ".txt")) for name in ("input", "output"))
            if binary:
                np.save(source, state)
            else:
                np.savetxt(source, state.reshape(-1))
            words = list(self.command)
            for name, value in (("{input}", source), ("{output}", target), ("{duration}", duration)):
                words = [word.replace(name, str(value)) for word in words]
            done = subprocess.run(
                words, stdin=subprocess.DEVNULL, capture_output=True, errors="replace", timeout=self.timeout
            )
            if done.returncode:
                raise RuntimeError(f"{words[0]} exited with status {done.returncode}. {done.stderr.strip()[-500:]}")
            result = np.load(target, allow_pickle=False) if binary else np.array(target.read_text().split(), float)
        return result.reshape(state.shape) if not binary and result.size == state.size else result
