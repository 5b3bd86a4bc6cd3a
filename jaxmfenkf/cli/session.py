"""What surrounds every command: setting JAX up, reporting, and turning errors into exit statuses."""

import contextlib
import itertools
import json
import logging
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer
from tqdm import tqdm

from jaxmfenkf.cli.process import exit_interrupted, interrupted

BAD_INPUT = 2
DIVERGED = 3
LOST = 4


class _AboveProgressBars(logging.Handler):
    """Each message once, though every seed or cell may give it."""

    def __init__(self, level: int):
        super().__init__(level)
        self.shown: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self.shown:
            self.shown.add(message)
            tqdm.write(f"{getattr(record, 'label', record.levelname.capitalize())}: {message}", file=sys.stderr)


@contextlib.contextmanager
def reported() -> Iterator[None]:
    """Whatever a user's model prints goes to stderr too, so that stdout holds the result alone."""
    from jaxmfenkf.core.errors import InputError

    logger, handler = logging.getLogger("jaxmfenkf"), _AboveProgressBars(logging.WARNING)
    logger.addHandler(handler)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    except KeyboardInterrupt:
        exit_interrupted()
    except Exception as error:
        if interrupted.is_set() or "KeyboardInterrupt" in str(error):  # It came through a call from compiled code.
            exit_interrupted()
        if os.environ.get("JAXMFENKF_DEBUG"):
            raise
        if isinstance(error, InputError | OSError | MemoryError):
            typer.echo(f"Error: {error or 'out of memory.'}", err=True)
            raise typer.Exit(BAD_INPUT) from None
        reason = (str(error).strip().splitlines() or [""])[0]
        typer.echo(f"Error: {type(error).__name__}: {reason}\nSet JAXMFENKF_DEBUG=1 to see where.", err=True)
        raise typer.Exit(1) from None
    finally:
        logger.removeHandler(handler)


def set_up_jax(double: bool = False, cpu_only: bool = False, cache: bool = True) -> None:
    """One CPU device per core, and a per-user compilation cache. Settings in the environment are respected.

    A command takes a GPU's memory only as it needs it. One that is `cpu_only` leaves the GPUs to its programs or to
    its scheduler's workers, and does not even open them.
    """
    import jax

    from jaxmfenkf.core.processes import core_count
    from jaxmfenkf.experiments.cache import cache_directory, replace_damaged_programs

    if cpu_only and "JAX_PLATFORMS" not in os.environ:  # Not through the environment, which programs would inherit.
        jax.config.update("jax_platforms", "cpu")
    if double:
        jax.config.update("jax_enable_x64", True)
    if "device_count" not in os.environ.get("XLA_FLAGS", "") and "JAX_NUM_CPU_DEVICES" not in os.environ:
        with contextlib.suppress(RuntimeError):  # JAX has started already.
            jax.config.update("jax_num_cpu_devices", core_count())
    with contextlib.suppress(OSError):
        if cache and "JAX_COMPILATION_CACHE_DIR" not in os.environ:
            (folder := cache_directory() / "compiled").mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    replace_damaged_programs()


def output_folder(chosen: Path | None, name: str, *, reuse: bool) -> Path:
    """By default results/name. If that exists and is not to be reused, results/name-2, and so on."""
    from jaxmfenkf.io.files import check_folder

    candidates = (Path("results", f"{name}-{number}" if number > 1 else name) for number in itertools.count(1))
    folder = chosen or next(folder for folder in candidates if reuse or not folder.exists())
    check_folder(folder)
    return folder


def exit_with(status: str) -> None:
    """By the `status` of a command's summary."""
    if status != "ok":
        raise typer.Exit(LOST if status == "lost" else DIVERGED)


def show(summary: dict[str, Any], as_json: bool, lines: list[str]) -> None:
    typer.echo(
        json.dumps(summary)
        if as_json
        else "\n".join([*lines, *(f"Written to {summary[x]}" for x in {"out"} & set(summary))])
    )


def number(value: float | None, digits: int = 3) -> str:
    if value is None:
        return "unknown"
    return f"{value:.{digits}f}" if abs(value) >= 0.01 or value == 0 else f"{value:.{digits}g}"


def source_lines(sources: list[dict[str, Any]]) -> list[str]:
    lines = []
    for source in sources:
        counts = ", ".join(f"{count} {status}" for status, count in source["counts"].items() if count)
        line = f"{source['name']}: {counts}"
        if source["analysis_misfit"] is not None:
            before, after = (number(source[f"{name}_misfit"]) for name in ("forecast", "analysis"))
            line += f"; misfit {before} before the analysis and {after} after"
        if "free_misfit" in source:
            line += f", and {number(source['free_misfit'])} in the free run"
        lines.append(line)
    return lines
