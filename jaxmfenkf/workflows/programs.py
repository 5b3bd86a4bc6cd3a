"""The programs of a configuration: checked before anything runs, known by their content, and made ready to run."""

import contextlib
import dataclasses
import difflib
import fnmatch
import functools
import logging
import os
import re
import shutil
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from jaxmfenkf.core.disk import file_digest
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.processes import is_our_log
from jaxmfenkf.io.calendar import seconds_per_unit
from jaxmfenkf.io.netcdf import is_netcdf
from jaxmfenkf.io.observations.instructions import Instructions
from jaxmfenkf.io.raven import is_raven_state
from jaxmfenkf.io.schema.observations import Predictable
from jaxmfenkf.io.schema.programs import ModelConfig, ProgramConfig
from jaxmfenkf.programs.folders import Listing, Snapshot
from jaxmfenkf.programs.runs import Program
from jaxmfenkf.programs.templates import Template, Words, fill, placeholders_in, whole_placeholder

logger = logging.getLogger("jaxmfenkf")

# Files that come and go in a folder, and are no part of its program.
_INCIDENTAL = ("*.log", "*.pyc", "slurm-*.out", "nohup.out", "*~", ".*.sw?", ".DS_Store", ".git", ".ipynb_checkpoints")
# A file of these kinds that a command names outside the folder is part of the program. Any other may be its output.
_SCRIPTS = {".py", ".sh", ".bash", ".r", ".jl", ".m", ".pl", ".rb", ".js", ".awk", ".jar"}
_SETTINGS = {".nml", ".toml", ".yaml", ".yml", ".ini", ".cfg", ".xml", ".in", ".inp"}


def is_incidental(name: Path) -> bool:
    return any(fnmatch.fnmatch(part, pattern) for part in name.parts for pattern in _INCIDENTAL)


def predicted_files(sections: Sequence[Predictable], source: Path | None) -> dict[int, str]:
    """By the number of a source or a station, the file in which a program leaves its predictions.

    That is named from the program's own folder, though `load_settings` took it to lie beside the configuration.
    """
    home = source.absolute().parent if source else Path.cwd()
    files = {}
    for number, section in enumerate(sections):
        if section.output is None:
            continue
        if section.output.instructions:
            Instructions.read(Path(section.output.instructions))  # So that a mistake in it costs no run.
        path = Path(section.output.path)
        files[number] = str(path.relative_to(home) if path.is_relative_to(home) else path)
    return files


@dataclasses.dataclass(frozen=True)
class ProgramSetup:
    """One program as the user gave it. `key` is its place in the configuration, such as "model.levels.0"."""

    key: str
    config: ProgramConfig

    @classmethod
    def all_of(cls, model: ModelConfig) -> list["ProgramSetup"]:
        """From fine to coarse."""
        levels = [cls(f"model.levels.{index}", level) for index, level in enumerate(model.levels)]
        return [cls("model", model), *levels]

    def file(self, name: str) -> Path | None:
        """One of its folder's, if it is there."""
        if self.config.folder is None or not Path(self.config.folder, name).exists():
            return None
        return Path(self.config.folder, name)

    @functools.cached_property
    def templates(self) -> dict[str, Template]:
        """By the names of the files that they make. PEST's model.in.tpl makes model.in, unless that is stated."""
        stated = self.config.templates
        templates = {}
        for name in stated:
            own = stated[name] if isinstance(stated, dict) else name
            path = self.file(own)
            if path is None or not path.is_file():
                raise InputError(f"{self.key}.templates: {own} is not a file in {self.key}.folder.")
            template = Template.read(path)
            with self._about(own):
                if template.pest is not None and not isinstance(stated, dict):
                    name = re.sub(r"(?i)\.tpl$", "", name)
            templates[name] = template
        return templates

    @contextlib.contextmanager
    def _about(self, template: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.key}.templates, {template}: {error}") from None

    @property
    def timeout(self) -> float | None:
        timeout = self.config.timeout
        return seconds_per_unit(timeout, "timeout") if isinstance(timeout, str) else timeout

    def placeholders(self, words: Collection[str] = ()) -> set[str]:
        """The names that reach the program, through its command or a template. `words` gives their spelling."""
        in_templates = [template.placeholders(words) for template in self.templates.values()]
        return placeholders_in(" ".join(self.config.command)).union(*in_templates)

    def check(self, words: Words, predicted: Collection[str]) -> None:
        """Refuse all that can be refused before it runs.

        Args:
            words: a sample of the placeholders' values.
            predicted: the files in which it leaves its predictions.
        """
        if self.config.folder is not None and not Path(self.config.folder).is_dir():
            raise InputError(f"{self.key}.folder: {self.config.folder} is not a folder.")
        self._check_command(words)
        self._check_names(words, predicted)
        for name, template in self.templates.items():
            self._check_template(name, template, words)
        _ = self.timeout

    def _check_command(self, words: Words) -> None:
        first = self.config.command[0]
        inside = self.file(first)
        is_inside = inside is not None and inside.is_file() and os.access(inside, os.X_OK)
        is_relative = os.sep in first and not os.path.isabs(first)
        if not (is_inside if is_relative else shutil.which(first)):
            advice = ""
            if is_inside:
                advice = f' Write it as "./{first}".'
            elif is_relative:
                advice = " A relative path starts from its folder."
            raise InputError(f"{self.key}.command: the program {first!r} was not found, or is not executable.{advice}")

        for word in self.config.command:
            name = whole_placeholder(word)
            if name is not None and name not in words and "awk" not in first:
                raise InputError(f"{self.key}.command: {word} is not known. The placeholders are {_listed(words)}.")
            fill(word, words)

    def _check_names(self, words: Words, predicted: Collection[str]) -> None:
        config = self.config
        written = [*config.restarts, *config.forecasts, *self.templates]
        if config.increment:
            written.append(config.increment)
        for name in (*written, *config.keep, *config.shared):
            if os.path.isabs(name) or ".." in Path(name).parts or not Path(name).parts:
                raise InputError(f"{self.key}: {name} must be a name inside the folder, which is copied for each run.")
            fill(name, words)
        for name in predicted:
            if ".." in Path(name).parts:
                raise InputError(f"predicted: {name} must be a name inside the program's folder.")
        for shared in config.shared:
            if self.file(shared) is None:
                raise InputError(f"{self.key}.shared: {shared} is not in {self.key}.folder.")
            for name in (*written, *predicted):
                if Path(name).is_relative_to(shared):
                    raise InputError(f"{self.key}.shared: each run has its own {name}, so {shared} cannot be shared.")

        first = self.file(config.restarts[0]) if len(config.restarts) > 1 else None
        if first is not None and first.is_file() and not (is_netcdf(first) or is_raven_state(first)):
            raise InputError(f"{self.key}.restart: {first.name} is not NetCDF. List the file with the fields first.")

    def _check_template(self, name: str, template: Template, words: Words) -> None:
        with self._about(name):
            template.filled(words)
        found = template.placeholders(words)
        if found.isdisjoint(words):
            raise InputError(
                f"{self.key}.templates: {name} has nothing to fill in. The placeholders are {_listed(words)}. "
                "With a $ before it, or a space after its colon, a placeholder is left as it is."
            )
        for unknown in sorted(found - set(words)):
            for meant in difflib.get_close_matches(unknown.lower(), set(words) - found, n=1, cutoff=0.8):
                logger.warning("%s: {%s} is left as it is. Did you mean {%s}?", name, unknown, meant)

    def listing(self, out: Path) -> Listing:
        """What its folder holds, without the restarts and forecasts, which are each run's own."""
        if self.config.folder is None:
            return Listing()
        omitted = {Path(name) for name in (*self.config.restarts, *self.config.forecasts)}
        return Listing.of(Path(self.config.folder), omitted, {Path(name) for name in self.config.shared}, out)

    def contents(self, listing: Listing, others: Collection[Path]) -> dict[str, str]:
        """What the program is made of: a digest for each file, by name.

        Args:
            others: files that may lie in its folder but are compared in their own way, such as the observations.
        """
        contents = {name.as_posix(): f"link to {target}" for name, target in listing.inner_links.items()}
        shared = {Path(name) for name in self.config.shared}
        for name, path in listing.outer_links.items():
            if name in shared or not path.is_file():
                continue
            if os.access(path, os.X_OK):
                contents[name.as_posix()] = file_digest(path)
            else:  # Someone else's archive may be too large to read.
                contents[name.as_posix()] = f"{path.stat().st_size} bytes of {path.stat().st_mtime_ns}"
        for name, path in listing.files.items():
            if not (is_incidental(name) or path in others or is_our_log(path)):
                contents[name.as_posix()] = file_digest(path)
        for path in self._outside_files():
            contents[f"{path.name} in its command"] = file_digest(path)
        return contents

    def _outside_files(self) -> list[Path]:
        first, *arguments = self.config.command
        words = [shutil.which(first) or "", *(word.rpartition("=")[2] for word in arguments)]
        paths = [Path(word) for word in words if os.path.isabs(word) and os.path.isfile(word)]
        paths = [path for path in paths if os.access(path, os.R_OK)]
        return [path for path in paths if os.access(path, os.X_OK) or path.suffix.lower() in _SCRIPTS | _SETTINGS]


def _listed(words: Words) -> str:
    return ", ".join(f"{{{name}}}" for name in words)


def ready_programs(
    setups: Sequence[ProgramSetup], listings: Sequence[Listing], editions: Sequence[int], store: Path
) -> list[Program]:
    """Bring the snapshots in `store` up to date. A file that an earlier call copied is not copied again."""
    snapshots = [Snapshot.of(listing, store) for listing in listings]
    files = [file for snapshot in snapshots for file in snapshot.files.values()]
    wanted = {file.copy.name for file in files}
    for path in store.glob("*"):
        if path.stem not in wanted:
            path.unlink()
    for file in files:
        file.store()
    return [
        Program(
            command=setup.config.command,
            snapshot=snapshot,
            templates=setup.templates,
            keep=setup.config.keep,
            timeout=setup.timeout,
            retries=setup.config.retries,
            edition=edition,
        )
        for setup, snapshot, edition in zip(setups, snapshots, editions, strict=True)
    ]
