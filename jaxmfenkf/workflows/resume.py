"""Whether a folder of `cycle` or `invert` may go on: what it was made from, against what is given now, by content."""

import dataclasses
import hashlib
import json
import logging
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from jaxmfenkf.core.disk import file_digest, write_text
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.io.config import Settings, differences, first_difference
from jaxmfenkf.io.outputs import may_replace

logger = logging.getLogger("jaxmfenkf")

# A program's keys that say how it is run, and those that say what it is.
_HANDLING = ("timeout", "retries", "keep")
_IDENTITY = ("command", "templates", "folder", "restart", "forecast", "shared")
_ELSEWHERE = "Choose another --out, or --overwrite it."


@dataclasses.dataclass(frozen=True)
class Request:
    """How a command was called.

    Attributes:
        source: the configuration's file.
        accept_changes: go on although a program or its inputs have changed.
    """

    out: Path
    workers: int | None = None
    scheduler: str | None = None
    resume: bool = False
    overwrite: bool = False
    accept_changes: bool = False
    source: Path | None = None

    def __post_init__(self) -> None:
        may_replace(self.resume, self.overwrite)
        if self.accept_changes and not self.resume:
            raise InputError("--accept-changes goes with --resume.")


@dataclasses.dataclass(frozen=True)
class Ingredients:
    """What a job is made of now. Files stand as their digests.

    Attributes:
        programs: for each program, its files by name.
        fixed: by key, files on which the stored steps depend, and which can therefore never change.
        changeable: files that the user may knowingly change for the steps to come.
        initial: files that matter only until the first step is done.
        free_keys: the keys that may change at any time.
        adjustable: a pattern for the keys that the user may knowingly change for the steps to come.
        newest: when a program's file was last written.
    """

    settings: Settings
    programs: Sequence[Mapping[str, str]]
    fixed: Mapping[str, str]
    changeable: Mapping[str, str]
    initial: Mapping[str, str]
    free_keys: Sequence[str]
    adjustable: str
    newest: float


@dataclasses.dataclass(frozen=True)
class EarlierRun:
    """What a folder holds.

    Attributes:
        steps: the finished cycles or rounds. `step_name` says which.
        is_stopped: its programs failed too often, so the user was asked to mend them.
    """

    settings: Settings
    steps: int
    step_name: str
    is_finished: bool
    is_stopped: bool


@dataclasses.dataclass
class Provenance:
    """What a folder was made from, as `provenance.json` holds it.

    Attributes:
        editions: for each program, how often it has changed.
        is_tried: whether these programs have made a sound run, so that no further trial is needed.
        failed_trials: how often the trial has stopped the command. Each takes other members.
        changes: a sentence for each change that the user accepted.
    """

    programs: list[dict[str, str]]
    inputs: dict[str, str]
    editions: list[int]
    is_tried: bool = False
    failed_trials: int = 0
    changes: list[str] = dataclasses.field(default_factory=list)

    @classmethod
    def of(cls, now: Ingredients) -> "Provenance":
        inputs = {**now.fixed, **now.changeable, **now.initial}
        return cls([dict(files) for files in now.programs], inputs, [0] * len(now.programs))

    @classmethod
    def load(cls, work: Path, earlier: EarlierRun, now: Ingredients) -> "Provenance":
        if (work / "provenance.json").exists():
            return cls(**json.loads((work / "provenance.json").read_text()))
        # The first folders of format version 2 have none. Only dates can show that a program has changed since.
        progress = work / "progress.json"
        assumed = cls.of(now)
        assumed.inputs |= json.loads(progress.read_text()).get("inputs", {})
        assumed.is_tried = earlier.steps > 0
        if earlier.is_stopped or now.newest > progress.stat().st_mtime:
            assumed.editions = [1] * len(now.programs)
        return assumed

    def save(self, work: Path) -> None:
        write_text(work / "provenance.json", json.dumps(vars(self)))


def digest_of(paths: Sequence[Path]) -> str:
    """Of files and Zarr stores together, whatever their names."""
    files = [file for path in sorted(paths) for file in sorted([path, *path.rglob("*")]) if file.is_file()]
    digests = [file_digest(file) for file in files]
    return digests[0] if len(digests) == 1 else hashlib.sha256("".join(digests).encode()).hexdigest()


def continued(work: Path, earlier: EarlierRun, now: Ingredients, request: Request) -> Provenance | None:
    """The provenance with which a folder goes on, or None if it is to begin anew.

    An unfinished run goes on even unasked. One that has finished no step gives way to any other job.
    """
    if earlier.is_finished and not request.resume:
        raise InputError(f"{request.out} already holds a finished run. Pass --resume to go on with it. {_ELSEWHERE}")
    stored = Provenance.load(work, earlier, now)
    if difference := _another_job(stored, earlier, now):
        if not earlier.steps:
            return None
        raise InputError(f"{request.out} holds a different run: {difference}. {_ELSEWHERE}")

    by_program = [_program_changes(depth, stored, earlier, now) for depth in range(len(now.programs))]
    mends = [change for changes in by_program for change in changes]
    adjusted = [phrase for key, phrase in _differences(earlier, now).items() if re.fullmatch(now.adjustable, key)]
    others = adjusted + _changed_files(stored.inputs, now.changeable)
    if not earlier.steps and (others or _changed_files(stored.inputs, now.initial)):
        return None
    is_expected = not others and (earlier.is_stopped or not earlier.steps)
    if (mends or others) and not (is_expected or request.accept_changes):
        raise InputError(
            f"{request.out} {'holds a different run' if adjusted else 'was made from other files'}: "
            f"{_summed_up(mends + others)}. If that is meant, add --accept-changes: the finished "
            f"{earlier.step_name}s stay as they are, and the rest take the change. {_ELSEWHERE}"
        )

    provenance = Provenance.of(now)
    provenance.changes = stored.changes
    provenance.failed_trials = stored.failed_trials
    provenance.is_tried = stored.is_tried and not mends
    for depth, changes in enumerate(by_program):
        # A new file needs no consent, being next week's forcing as a rule. But no ensemble is to straddle it.
        has_grown = not now.programs[depth].keys() <= stored.programs[depth].keys()
        provenance.editions[depth] = stored.editions[depth] + bool(changes or has_grown)
    if earlier.steps and (mends or others):
        since = f"From {earlier.step_name} {earlier.steps + 1} on"
        provenance.changes.append(f"{since}: {'; '.join(mends + others)}.")
        logger.warning(
            "%s: %s. Earlier results stay as they are, and unfinished runs are made again.",
            since,
            _summed_up(mends + others),
        )
    elif mends:
        logger.warning("Every member is run again, since %s.", _summed_up(mends))
    return provenance


def _program_key(depth: int) -> str:
    return f"model.levels.{depth - 1}" if depth else "model"


def _differences(earlier: EarlierRun, now: Ingredients) -> dict[str, str]:
    """Between the configurations, outside the keys that are free, or that are compared as part of a program."""
    programs = [_program_key(depth) for depth in range(len(now.programs))]
    ignored = [*now.free_keys, *(f"{program}.{key}" for program in programs for key in (*_HANDLING, *_IDENTITY))]
    return differences(earlier.settings, now.settings, ignored)


def _another_job(stored: Provenance, earlier: EarlierRun, now: Ingredients) -> str | None:
    fixed = [phrase for key, phrase in _differences(earlier, now).items() if not re.fullmatch(now.adjustable, key)]
    if len(stored.programs) != len(now.programs):
        fixed.append("it has another number of levels")
    return next(iter(fixed + _changed_files(stored.inputs, now.fixed)), None)


def _program_changes(depth: int, stored: Provenance, earlier: EarlierRun, now: Ingredients) -> list[str]:
    key = _program_key(depth)

    def identity(settings: Settings) -> Settings:
        table = settings["model"]["levels"][depth - 1] if depth else settings["model"]
        # A folder may be renamed, since what it holds is compared.
        return {key: {name: table[name] for name in _IDENTITY if name in table and name != "folder"}}

    difference = first_difference(identity(earlier.settings), identity(now.settings))
    changes = [difference] if difference else []
    for name, digest in stored.programs[depth].items():
        if name not in now.programs[depth]:
            changes.append(f"{key}'s {name} is gone")
        elif now.programs[depth][name] != digest:
            changes.append(f"{key}'s {name} has changed")
    return changes


def _changed_files(stored: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    return [f"what {key} names has changed" for key, digest in now.items() if stored.get(key, digest) != digest]


def _summed_up(changes: Sequence[str]) -> str:
    shown = "; ".join(changes[:3])
    return shown if len(changes) <= 3 else f"{shown}; and {len(changes) - 3} more"
