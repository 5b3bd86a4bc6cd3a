"""Running a set of programs, and telling of those that fail."""

import contextlib
import dataclasses
import logging
import os
import re
import shutil
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxmfenkf.io.outputs import Outputs
from jaxmfenkf.io.schema import Config
from jaxmfenkf.programs.pool import Pool
from jaxmfenkf.workflows.programs import Ending, Run, carry_out, last_words

logger = logging.getLogger("jaxmfenkf")


class Stopped(Exception):
    """Too many programs failed. What had finished is kept."""


@dataclasses.dataclass
class Runner:
    outputs: Outputs
    pool: Pool

    def run(self, runs: Sequence[Run], stage: str, finished: Callable[[Ending], Any]) -> list[Ending]:
        """The logs of failed attempts go to `logs/`, under names that start with `stage`."""

        def report(ending: Ending) -> None:
            for number, (fault, log) in enumerate(ending.faults, start=1):
                name = Path("logs", f"{stage}-{ending.label.replace('/', '-')}-attempt-{number}.log")
                (self.outputs.stage / "logs").mkdir(exist_ok=True)
                (self.outputs.stage / name).write_bytes(
                    (log.read_bytes() if log.is_file() else b"") + f"\n{fault}\n".encode()
                )
                said = f" It last said: {words}" if (words := last_words(log)) else ""
                fate = (
                    "Giving up on it" if ending.notes is None and number == len(ending.faults) else "It was run again"
                )
                message = f"{stage}, {ending.label}: {fault}{said} {fate}; its log is {self.outputs.folder / name}."
                logger.warning("%s", message, extra={"always": True})
            if ending.faults:
                self.outputs.publish()
            finished(ending)

        return self.pool.each(carry_out, runs, report)


def free_keys(config: Config, stopped: bool) -> list[str]:
    """Those of the programs that may change before a run is resumed. One that was `stopped` needs mending."""
    keys = ["timeout", "retries", "keep", *(("command", "templates", "folder", "forecast") if stopped else ())]
    programs = ["model", *(f"model.levels.{i}" for i in range(len(config.model.levels)))]  # type: ignore[union-attr]
    return [f"{program}.{key}" for program in programs for key in keys]


@contextlib.contextmanager
def warning_once() -> Iterator[None]:
    """A warning that differs from an earlier one only in its numbers is not given again."""
    seen: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        first, _, rest = record.getMessage().partition(": ")
        gist = re.sub(r"\S*/\S*", "", first) + re.sub(r"\S*\d\S*", "", rest) if rest else re.sub(r"\S*\d\S*", "", first)
        new = gist not in seen or hasattr(record, "always")
        seen.add(gist)
        return new

    logger.addFilter(is_new)
    try:
        yield
    finally:
        logger.removeFilter(is_new)


def linked(source: Path, target: Path) -> None:
    """A copy of a file or a folder that takes no room, where the file system allows."""

    def link(file: Any, twin: Any) -> None:
        try:
            os.link(file, twin)
        except OSError:
            shutil.copyfile(file, twin)

    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copytree(source, target, copy_function=link, dirs_exist_ok=True) if source.is_dir() else link(source, target)
