"""A configuration of `cycle`, with all checked that can be before a file is written."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path

from jaxmfenkf.analysis.variate import Ensembles
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.numerics import resolve_dtype
from jaxmfenkf.io.config import Settings, validate
from jaxmfenkf.io.description import Description
from jaxmfenkf.io.inversions import fitted_numbers
from jaxmfenkf.io.restarts import Restarts, matching_files
from jaxmfenkf.io.schema import Config
from jaxmfenkf.io.schema.programs import CycleConfig, ModelConfig
from jaxmfenkf.io.stores import open_store
from jaxmfenkf.io.time import Time
from jaxmfenkf.programs.templates import MemberName
from jaxmfenkf.workflows.build import filter_kind
from jaxmfenkf.workflows.cycling.parameters import MemberParameters
from jaxmfenkf.workflows.cycling.timetable import Timetable
from jaxmfenkf.workflows.inverting.priors import check_parameters
from jaxmfenkf.workflows.offline import guards
from jaxmfenkf.workflows.offline.job import partners_of
from jaxmfenkf.workflows.offline.settings import description_of, with_defaults
from jaxmfenkf.workflows.programs import ProgramSetup, predicted_files

MOST_MEMBERS = 10**6
FREE_RUN = "free"


def label_of(name: str) -> str:
    """What messages call a member, from its file's name in the output folder: "m1", or "level-1/control_m1"."""
    return Path(name).with_suffix("").as_posix().removeprefix("members/")


@dataclasses.dataclass(frozen=True)
class CycleJob:
    """A level's `depth` counts from 0, the full model.

    Attributes:
        given: the restart files that the user gave.
        predicted_files: by the source's number, the file in which a program leaves its predictions.
        station_files: the same, by the station's number.
        further_tables: other such files, which are only kept.
    """

    config: Config
    model: ModelConfig
    options: CycleConfig
    given: Restarts
    timetable: Timetable
    predicted_files: dict[int, str]
    station_files: dict[int, str]
    further_tables: Sequence[str] = ()

    @classmethod
    def of(cls, settings: Settings, source: Path | None = None) -> "CycleJob":
        settings = _calibrated(settings)
        # The members are counted from the files, so a stated number is set aside until those are known.
        stated_filter = settings.get("filter", {})
        if isinstance(stated_filter, dict):
            settings = settings | {"filter": {key: x for key, x in stated_filter.items() if key != "members"}}
        config = with_defaults(settings)
        model, options = config.model, config.cycle
        if model is None or options is None:
            lacking = "[cycle]" if model else "[model]"
            raise InputError(f"{lacking} is missing. `cycle` needs a program in [model], and its times in [cycle].")
        if config.state.levels or config.state.time is not None:
            raise InputError(
                "In `cycle`, levels are [[model.levels]] and times are in [cycle]. Remove state.levels and state.time."
            )
        if config.invert is not None:
            raise InputError(
                "[invert] does not apply to `cycle`. For numbers that differ between the members, move its priors to "
                "[model.parameters]. To use the values that `invert` found, name its folder as model.calibration."
            )

        given = _given_members(config)
        may_be_alone = bool(model.levels) and (
            "kind" not in stated_filter or filter_kind(config.filter.kind).is_anchored
        )
        count = _count_of(given, stated_filter.get("members"), may_be_alone)
        config = with_defaults(settings, [count, *(level.members for level in model.levels)])
        resolve_dtype(config.run.precision)

        timetable = Timetable.of(options, given.clock.calendar)
        of_sources = predicted_files(config.observations, source)
        job = cls(config, model, options, given, timetable, of_sources, predicted_files(config.stations, source))
        job._check_start()
        job._check_parameters()
        job._check_programs()
        return job

    def _check_start(self) -> None:
        start = self.timetable.start
        if start.is_date and start.is_comparable(self.given.time) and not start.matches(self.given.time):
            message = f"cycle.start is {start}, but {self.given.files[0]} is of {self.given.time}."
            guards.alarm(self.config.state.ignore, "time", message, refuse=True)

    def _check_programs(self) -> None:
        for setup in self.setups:
            if not setup.config.restarts:
                raise InputError(
                    f"{setup.key}.restart is missing. Name the file from which the program reads its state."
                )
            setup.check(self._our_words | self.parameters.words({}), self.tables)
        _ = self.templates

    @property
    def _our_words(self) -> dict[str, object]:
        return {**self.timetable.words(1, MemberName("member", 1)), "seed": 1}

    def _check_parameters(self) -> None:
        parameters = self.model.parameters
        check_parameters("model.parameters", parameters, self._our_words, self.setups)
        for name in parameters:
            self.parameters.memory(name)

    def check_first_members(self) -> None:
        """That a new run can make its members, and that they will differ."""
        files = len(self.given.members)
        is_forced = bool(self.parameters.drawn) or "seed" in self.setups[0].placeholders()
        if self.config.state.perturb is not None or (files == 1 and is_forced):
            return
        if files == 1:
            raise InputError(
                f"state.ensemble is only {self.given.files[0]}. Name a file for each member, or make members from this "
                "one with [state.perturb], or let them differ by [model.parameters]."
            )
        if self.config.filter.members > files:
            raise InputError(
                f"filter.members = {self.config.filter.members}, but {self.config.state.ensemble} has {files}. "
                "Is one missing? For more, add [state.perturb]."
            )

    @functools.cached_property
    def parameters(self) -> MemberParameters:
        return MemberParameters(self.model.parameters, self.timetable, self.config.run.seeds[0])

    @property
    def tables(self) -> list[str]:
        """The files of predictions that each run must leave."""
        return list(dict.fromkeys([*self.predicted_files.values(), *self.station_files.values(), *self.further_tables]))

    @property
    def counts(self) -> list[int]:
        """The members of each independent ensemble."""
        return [self.config.filter.members, *(level.members for level in self.model.levels)]

    @property
    def free_name(self) -> str:
        return f"{FREE_RUN}/{self.given.files[0].name}"

    @functools.cached_property
    def setups(self) -> list[ProgramSetup]:
        return ProgramSetup.all_of(self.model)

    @functools.cached_property
    def templates(self) -> list[Restarts]:
        """By depth, files that have each program's grid."""
        templates = [self.given]
        for depth, setup in enumerate(self.setups[1:], start=1):
            name = setup.config.restarts[0]
            path = setup.file(name)
            if path is None:
                raise InputError(f"{setup.key}: its folder must hold a file {name}, which gives the level's grid.")
            templates.append(Restarts.of([path], None, self.description(depth)))
        return templates

    @property
    def depths(self) -> list[int]:
        """Of each ensemble, in the order of `Ensembles.parts`."""
        levels = tuple(range(1, len(self.setups)))
        return Ensembles(0, levels, levels).parts

    def description(self, depth: int) -> Description:
        if depth == 0:
            return self.given.description
        return description_of(self.model.levels[depth - 1], self.config.state)

    def expected_time(self, cycle: int, depth: int) -> Time | None:
        """What a forecast's file should say, if its program counts time as the cycle does."""
        start = self.timetable.start
        own = self.templates[depth].time
        if own is None:
            counts_alike = start.is_date
        elif depth:  # A level's template is set to the start.
            counts_alike = start.is_comparable(own)
        else:
            counts_alike = start.matches(own)
        if counts_alike and "time" not in self.config.state.ignore:
            return self.timetable.time(cycle)
        return None

    def first_names(self) -> Ensembles[list[str]]:
        """Each member's file, from the output folder."""
        independent = [[f"members/{name}" for name in self._file_names()]]
        controls = []
        for depth, partner in enumerate(partners_of(self.config), start=1):
            level = self.model.levels[depth - 1]
            suffix = Path(level.restarts[0]).suffix
            controls.append([f"level-{depth}/control_{Path(name).stem}{suffix}" for name in independent[partner]])
            independent.append([f"level-{depth}/ancillary_{n + 1:03}{suffix}" for n in range(level.members)])
        return Ensembles(independent[0], tuple(controls), tuple(independent[1:]))

    def _file_names(self) -> list[str]:
        count = self.config.filter.members
        paths = self.given.files[:count]
        if len(paths) < count:
            return [f"{paths[0].stem}_{number + 1:03}{paths[0].suffix}" for number in range(count)]
        if len({path.stem for path in paths}) == count:
            return [path.name for path in paths]
        names = [f"{path.parent.name}_{path.name}" for path in paths]
        if len({Path(name).stem for name in names}) == count:
            return names
        return [f"{number + 1:03}_{name}" for number, name in enumerate(names)]

    def first_fields(self, history: Restarts | None = None) -> list[str]:
        """Those that are stated, perturbed or observed, that differ between the restarts, or that all levels step."""
        state = self.config.state
        candidates = self.given.candidates()
        perturbed = list(state.perturb.size) if state.perturb else []
        observed = [source.field for source in self.config.observations if source.field in candidates]
        if state.fields:
            stated = [name for name in state.fields if name in candidates]
            return list(dict.fromkeys([*stated, *perturbed, *observed]))
        varying = [name for name in history.differing() if name in candidates] if history else []
        stepped = self._stepped_fields(candidates)
        defaults = self.given.conventions.default_fields
        found = defaults(list(dict.fromkeys([*self.given.differing(), *varying, *stepped])))
        return list(dict.fromkeys([*perturbed, *found, *observed])) or defaults(candidates)

    def _stepped_fields(self, candidates: list[str]) -> list[str]:
        """With levels, those that every program has, and that have a time in a plain file."""
        if not self.model.levels or self.given.conventions.family.name is not None:
            return []
        stacking = set(self.given.members[0].slot)
        with open_store(self.given.files[0]) as dataset:
            dims = {name: set(dataset[name].dims) for name in candidates}
        names = [name for name in candidates if dims[name] & stacking and dims[name] - stacking]
        for template in self.templates[1:]:
            theirs = template.candidates()
            names = [name for name in names if name in theirs]
        return names


def _calibrated(settings: Settings) -> Settings:
    """With `model.calibration`, each number that `invert` fitted is fixed at its posterior mean."""
    config = validate(settings | {"filter": {}})
    if config.model is None or config.model.calibration is None:
        return settings
    path = Path(config.model.calibration, "posterior.nc")
    if not path.exists():
        raise InputError(f"model.calibration: there is no {path} yet. Run `jaxmfenkf invert` with --out {path.parent}.")
    priors = config.invert.priors if config.invert else {}
    values = {name: prior.value for name, prior in priors.items() if prior.value is not None} | fitted_numbers(path)
    parameters = {name: {"value": value} for name, value in values.items()} | settings["model"].get("parameters", {})
    others = {name: table for name, table in settings.items() if name != "invert"}
    return others | {"model": settings["model"] | {"parameters": parameters}}


def _given_members(config: Config) -> Restarts:
    paths = matching_files(str(config.state.ensemble), "state.ensemble")
    given = Restarts.of(paths, None, description_of(config.state))
    if len(given.members) > len(paths):
        raise InputError(f"{paths[0]} holds several members. A program needs a restart file for each.")
    return given


def _count_of(given: Restarts, stated: object, may_be_alone: bool) -> int:
    """The number of full-order members."""
    files = len(given.members)
    if stated is None:
        if files == 1 and not may_be_alone:
            raise InputError(
                f"state.ensemble is only {given.files[0]}. Name a file for each member, or say in filter.members "
                "how many to make from this one, with [state.perturb] or [model.parameters]."
            )
        return files
    if type(stated) is not int or not 1 <= stated <= MOST_MEMBERS:
        raise InputError(f"filter.members = {stated!r}: it should be a whole number from 1 to a million.")
    return stated
