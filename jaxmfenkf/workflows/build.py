"""From a configuration to a filter and a problem."""

import contextlib
import dataclasses
import json
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxmfenkf.core.errors import InputError, check_choice
from jaxmfenkf.core.fingerprints import Fingerprinter
from jaxmfenkf.core.numerics import resolve_dtype
from jaxmfenkf.experiments.cache import cached, digest
from jaxmfenkf.experiments.emulation import emulator_level
from jaxmfenkf.filters.base import Filter
from jaxmfenkf.filters.iterative import IEnKS
from jaxmfenkf.filters.kinds import AnchoredEnKF, EnKF, EnOI, LevelEnKF, MFEnKF, MLEnKF, ShrinkageEnKF
from jaxmfenkf.io.config import Source, load_settings, validate
from jaxmfenkf.io.levels import load_level
from jaxmfenkf.io.objects import targets_of
from jaxmfenkf.io.schema import Config
from jaxmfenkf.io.schema.filters import FilterConfig, LevelConfig
from jaxmfenkf.levels.grid import grid_level
from jaxmfenkf.levels.learned import learned_level
from jaxmfenkf.levels.level import Level
from jaxmfenkf.levels.pod import check_rank, pod_level
from jaxmfenkf.models import Model, Quadratic
from jaxmfenkf.problem import Problem
from jaxmfenkf.workflows.factories import call_factory, load_reference, named_stage
from jaxmfenkf.workflows.problems import build_problem

FILTERS: dict[str, type[Filter]] = {
    "mfenkf": MFEnKF,
    "enkf": EnKF,
    "mlenkf": MLEnKF,
    "shrinkage": ShrinkageEnKF,
    "anchored": AnchoredEnKF,
    "level": LevelEnKF,
    "enoi": EnOI,
    "ienks": IEnKS,
}
_NOT_BUILT = ("members", "inflation", "beside", "displacement", "step_factor", "pace")


def build(config: Source = None) -> tuple[Filter, Problem]:
    """The filter and the problem that a TOML file or a mapping describes; by default the paper's.

    Args:
        config: a path, or nested or dotted keys.

    Example:
        >>> filter, problem = mf.build({"problem.model": "lorenz96", "filter.kind": "enkf", "filter.members": 20})
        >>> filter.members, problem.model.shape
        (20, (40,))
    """
    return Builder().cell(validate(load_settings(config)))


class Builder:
    """Remembers the problems and levels that it has built, which the cells of a sweep mostly share.

    A problem that is `given` to a method takes the place of the configuration's, and must outlive the builder.
    """

    def __init__(self) -> None:
        self.memory: dict[str, Any] = {}

    def _once(self, key: Any, make: Callable[[], Any]) -> Any:
        name = json.dumps(key, sort_keys=True, default=str)
        if name not in self.memory:
            self.memory[name] = make()
        return self.memory[name]

    def problem(self, config: Config, given: Problem | None = None) -> Problem:
        return self.with_feedback(config)[0] if given is None else given

    def with_feedback(self, config: Config) -> tuple[Problem, Any]:
        """The problem, and the table of its sources' rows if it has any."""
        resolve_dtype(config.run.precision)
        key = [config.problem.dump(), [source.dump() for source in config.observations], config.run.precision]
        return self._once(key, lambda: build_problem(config.problem, config.observations, config.run.precision))

    def check(self, config: Config, given: Problem | None = None) -> None:
        """Refuse what can be refused before any level is built."""
        if config.model or config.cycle or config.invert:
            raise InputError(
                "[model], [cycle] and [invert] are for `jaxmfenkf cycle` and `invert`, which run an outside program."
            )
        if config.state.model_fields_set:
            raise InputError("[state] is for `jaxmfenkf analyse`. A run takes its states from [problem].")
        problem = self.problem(config, given)
        if isinstance(filter := targets_of(config.filter.kind), Filter):
            filter.check(problem)
        elif not filter_kind(config.filter.kind).is_anchored:
            filter_of(config.filter, []).check(problem)
        levels = config.filter.options().get("levels", [])
        for index, level in enumerate(levels):
            if level.kind == "pod" and problem.snapshots is not None:
                with _named(f"filter.levels.{index}.", ' Or do without levels: filter.kind = "enkf".'):
                    check_rank(level.rank, problem.snapshots)

    def cell(self, config: Config, given: Problem | None = None) -> tuple[Filter, Problem]:
        self.check(config, given)
        problem = self.problem(config, given)
        if isinstance(filter := targets_of(config.filter.kind), Filter):
            return filter, problem
        levels = []
        for index, entry in enumerate(config.filter.options().get("levels", [])):
            if entry.beside or not index:
                key: list[Any] = [id(problem)]
                model, snapshots = problem.model, lambda: problem.snapshots
            key.append({name: x for name, x in entry.dump().items() if name not in _NOT_BUILT})
            with _named(f"filter.levels.{index}: "):
                level = self._once(key, lambda: _level(entry, model, snapshots(), problem))  # noqa: B023
                levels.append(with_options_of(entry, level))
            # Further POD levels come from the same parent, and the filter finds whether they nest.
            if entry.kind != "pod":
                model, snapshots = level.model, _projected(level, snapshots)
        filter = filter_of(config.filter, levels)
        filter.check(problem)
        return filter, problem


def with_options_of(entry: LevelConfig, level: Level) -> Level:
    """A level from a file or a factory keeps its own displacement, steps and pace, unless those are set here."""
    options = {name: value for name, value in entry.options().items() if name in _NOT_BUILT}
    return level.replace(**options | {"inflation": named_stage(entry.inflation), "beside": bool(entry.beside)})


@contextlib.contextmanager
def _named(prefix: str, suffix: str = "") -> Iterator[None]:
    """Put a configuration key in front of an error from the library."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{prefix}{error}{suffix}") from None


def _projected(level: Level, snapshots: Callable[[], Any]) -> Callable[[], Any]:
    return lambda: None if snapshots() is None else np.asarray(level.project(snapshots()))


def filter_kind(name: str) -> type[Filter]:
    kind = FILTERS.get(name) or load_reference(name)
    if not isinstance(kind, type) or not issubclass(kind, Filter):
        raise InputError(f"filter.kind: {name} must be a subclass of a filter, such as mf.EnKF.")
    return kind


def filter_of(config: FilterConfig, levels: list[Level]) -> Filter:
    options = config.options()
    kind = filter_kind(options.pop("kind"))
    own = targets_of(options.pop("parameters", {}))
    options = {name: named_stage(value) for name, value in options.items()} | own
    if options.pop("levels", None) or levels or kind.is_anchored:
        options["levels"] = levels
    with _named("filter: "):
        for name in options:
            check_choice(f"An option of {kind.__name__}", name, [x.name for x in dataclasses.fields(kind) if x.init])
        return kind(**options)


def _level(config: LevelConfig, model: Model, snapshots: Any, problem: Problem) -> Level:
    interval = problem.interval or float(np.median(np.diff(problem.times, prepend=0)))
    if config.kind == "pod":
        level = _pod_level(config, model, snapshots, interval)
    elif config.kind == "grid":
        level = grid_level(model, members=2, coarsen=config.coarsen, cfl=config.cfl)
    elif config.kind == "emulator":
        level = _emulator_level(config, model, problem)
    elif config.kind == "file":
        level = load_level(str(config.path))
    elif isinstance(given := targets_of(config.factory), Level):
        level = given
    else:
        level = call_factory(config.factory or "", problem)
        if not isinstance(level, Level):
            raise InputError(f"{config.factory} must return a Level, not {type(level).__name__}.")
    if not config.learned:
        return level
    if snapshots is None:
        raise InputError("A learned level needs the problem's snapshots.")
    return learned_level(level, model, snapshots, interval=interval, key=jax.random.key(0))


def _emulator_level(config: LevelConfig, model: Model, problem: Problem) -> Level:
    if model is not problem.model:
        raise InputError("An emulator is built on the full model. Put it first, or set beside = true.")
    usual = {"kind": "enkf", "members": 4, "update": "deterministic", "inflation": 1.05}
    with _named("pilot: "):
        pilot = filter_of(validate(load_settings({"filter": usual | config.pilot})).filter, [])
    return emulator_level(pilot, problem, jax.random.key(0), cycles=config.cycles, members=max(config.members, 20))


def _pod_level(config: LevelConfig, model: Model, snapshots: Any, interval: float) -> Level:
    options: Any = {name: getattr(config, name) for name in ("rank", "inner_product", "method")} | {
        "interval": interval
    }
    if not model.is_plain_data or snapshots is None:
        return pod_level(model, snapshots, members=2, **options)  # A user's code may change, so it is not cached.

    def compute() -> dict[str, Any]:
        level: Any = pod_level(model, snapshots, members=2, **options)
        arrays = {name: getattr(level.model, name) for name in ("constant", "linear", "quadratic")}
        maps = {"lift": level.lift.matrix, "project": level.project.matrix.T}
        return arrays | maps | {"typical": snapshots.reshape(len(snapshots), -1) @ level.project.matrix}

    settings = [options, Fingerprinter()(model).digest, digest(snapshots), resolve_dtype(None).name]
    stored = cached("pod", settings, compute)
    project, lift = (stored.pop(name).reshape(-1, *model.shape) for name in ("project", "lift"))
    return Level(Quadratic(**stored), project=project, lift=lift, members=2)  # type: ignore[arg-type]
