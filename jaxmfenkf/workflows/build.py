"""From a configuration to a filter and a problem."""

import importlib
import importlib.util
import inspect
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxmfenkf.errors import InputError, check_choice, suggest
from jaxmfenkf.experiments import presets
from jaxmfenkf.experiments.cache import cached, digest
from jaxmfenkf.experiments.twin import observe
from jaxmfenkf.filters.base import Filter
from jaxmfenkf.filters.kinds import EnKF, MFEnKF, MLEnKF, ShrinkageEnKF
from jaxmfenkf.io.calendar import parse_start, seconds_per_unit
from jaxmfenkf.io.config import Source, load_settings, validate
from jaxmfenkf.io.levels import load_level
from jaxmfenkf.io.schema import Config, FilterConfig, LevelConfig, ProblemConfig
from jaxmfenkf.io.states import read_states
from jaxmfenkf.models import DAY, QG, Model, Quadratic
from jaxmfenkf.numerics import replace, resolve_dtype
from jaxmfenkf.problem import Problem, estimate_parameters
from jaxmfenkf.reduction.learned import learned_level
from jaxmfenkf.reduction.levels import Level, grid_level
from jaxmfenkf.reduction.pod import check_rank, pod_level

PRESETS: dict[str, Callable[..., Problem]] = {
    "double-gyre": presets.double_gyre,
    "lorenz96": presets.lorenz96,
    "lorenz63": presets.lorenz63,
}
FILTERS: dict[str, type[Filter]] = {
    "mfenkf": MFEnKF,
    "enkf": EnKF,
    "mlenkf": MLEnKF,
    "shrinkage": ShrinkageEnKF,
}
_PRESET_ARGUMENTS = ("cycles", "spinup", "seed", "precision")


def build(config: Source = None) -> tuple[Filter, Problem]:
    """The filter and the problem that a TOML file or a mapping describes; by default the paper's."""
    return Builder().cell(validate(load_settings(config)))


class Builder:
    """Remembers the problems and levels that it has built, which the cells of a sweep mostly share."""

    def __init__(self, problem: Problem | None = None):
        self.given = problem
        self.memory: dict[str, Any] = {}

    def _once(self, key: Any, make: Callable[[], Any]) -> Any:
        name = json.dumps(key, sort_keys=True, default=str)
        if name not in self.memory:
            self.memory[name] = make()
        return self.memory[name]

    def problem(self, config: Config) -> Problem:
        if self.given is not None:
            return self.given
        resolve_dtype(config.run.precision)
        key = [config.problem.dump(), config.run.precision]
        return self._once(key, lambda: build_problem(config.problem, config.run.precision))

    def check(self, config: Config) -> None:
        """Refuse what can be refused before any level is built."""
        problem = self.problem(config)
        _filter(config.filter, []).check(problem)
        levels = config.filter.options().get("levels", [])
        for index, level in enumerate(levels):
            if index and level.kind == levels[index - 1].kind == "pod" and level.rank > levels[index - 1].rank:
                raise InputError(
                    f"filter.levels.{index} does not nest in filter.levels.{index - 1}: its rank, {level.rank}, "
                    "is the larger. Order levels from fine to coarse."
                )
            if level.kind == "pod" and problem.snapshots is not None:
                with _named(f"filter.levels.{index}.", ' For a filter without levels, set filter.kind = "enkf".'):
                    check_rank(level.rank, problem.snapshots)

    def cell(self, config: Config) -> tuple[Filter, Problem]:
        self.check(config)
        problem, levels = self.problem(config), []
        key: list[Any] = [config.problem.dump(), config.run.precision]
        model, snapshots = problem.model, lambda: problem.snapshots
        for index, entry in enumerate(config.filter.options().get("levels", [])):
            key.append({name: x for name, x in entry.dump().items() if name not in ("members", "inflation")})
            with _named(f"filter.levels.{index}: "):
                level = self._once(key, lambda: _level(entry, model, snapshots(), problem))  # noqa: B023
            levels.append(level.resample(members=entry.members, inflation=entry.inflation))
            # Further POD levels come from the same parent, and the filter checks that they nest.
            if entry.kind != "pod":
                model, snapshots = level.model, _projected(level, snapshots)
        filter = _filter(config.filter, levels)
        filter.check(problem)
        return filter, problem


class _named:
    """Puts a configuration key in front of an error from the library."""

    def __init__(self, prefix: str, suffix: str = ""):
        self.prefix, self.suffix = prefix, suffix

    def __enter__(self) -> None: ...

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        if isinstance(error, InputError):
            raise InputError(f"{self.prefix}{error}{self.suffix}") from None


def _projected(level: Level, snapshots: Callable[[], Any]) -> Callable[[], Any]:
    return lambda: None if snapshots() is None else np.asarray(level.project(snapshots()))


def _filter(config: FilterConfig, levels: list[Level]) -> Filter:
    options = config.options()
    options |= {"levels": levels} if "levels" in options else {}
    with _named("filter: "):
        return FILTERS[options.pop("kind")](**options)


def _level(config: LevelConfig, model: Model, snapshots: Any, problem: Problem) -> Level:
    interval = problem.interval or float(np.median(np.diff(problem.times, prepend=0)))
    if config.kind == "pod":
        level = _pod_level(config, model, snapshots, interval)
    elif config.kind == "grid":
        level = grid_level(model, members=2, coarsen=config.coarsen)
    elif config.kind == "file":
        level = load_level(str(config.path))
    else:
        level = call_factory(str(config.factory), problem)
        if not isinstance(level, Level):
            raise InputError(f"{config.factory} must return a Level, not {type(level).__name__}.")
    if not config.learned:
        return level
    if snapshots is None:
        raise InputError("A learned level needs the problem's snapshots.")
    return learned_level(level, model, snapshots, interval=interval, key=jax.random.key(0))


def _pod_level(config: LevelConfig, model: Model, snapshots: Any, interval: float) -> Level:
    options: Any = {name: getattr(config, name) for name in ("rank", "inner_product", "method")} | {
        "interval": interval
    }
    if type(model) is not QG or snapshots is None:
        return pod_level(model, snapshots, members=2, **options)  # A user's code may change, so it is not cached.

    def compute() -> dict[str, Any]:
        level: Any = pod_level(model, snapshots, members=2, **options)
        arrays = {name: getattr(level.model, name) for name in ("constant", "linear", "quadratic")}
        maps = {"lift": level.lift.matrix, "project": level.project.matrix.T}
        return arrays | maps | {"typical": snapshots.reshape(len(snapshots), -1) @ level.project.matrix}

    settings = [options, model.shape, jax.tree.leaves(model), digest(snapshots), resolve_dtype(None).name]
    stored = cached("pod", settings, compute)
    project, lift = (stored.pop(name).reshape(-1, *model.shape) for name in ("project", "lift"))
    return Level(Quadratic(**stored), project=project, lift=lift, members=2)  # type: ignore[arg-type]


def call_factory(reference: str, *arguments: Any, **options: Any) -> Any:
    """Call the user's `module:function` or `file.py:function`."""
    location, _, name = reference.rpartition(":")
    try:
        if location.endswith(".py") and Path(location).is_file():
            sys.path.append(str(Path(location).parent))
            module_name = f"jaxmfenkf_user_{digest([location, Path(location).read_bytes()])}"
            if module_name not in sys.modules:
                spec: Any = importlib.util.spec_from_file_location(module_name, location)
                sys.modules[module_name] = importlib.util.module_from_spec(spec)
                try:
                    spec.loader.exec_module(sys.modules[module_name])
                except BaseException:
                    del sys.modules[module_name]
                    raise
            location = module_name
        module = importlib.import_module(location)
    except Exception as error:
        raise InputError(
            f"{reference} cannot be imported ({type(error).__name__}: {error}). "
            "The module must lie beside the configuration or in this folder, or be installed."
        ) from error
    if not callable(getattr(module, name, None)):
        functions = [key for key, value in vars(module).items() if inspect.isfunction(value)]
        raise InputError(f"{reference}: the module has no function {name!r}. {suggest(name, functions)}")
    try:
        return getattr(module, name)(*arguments, **options)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{reference} raised {type(error).__name__}: {error}") from error


def time_unit_of(config: ProblemConfig) -> str | None:
    return config.time_unit or (f"{1 / DAY:.12f} days" if config.model == "double-gyre" else None)


def build_problem(config: ProblemConfig, precision: str) -> Problem:
    """The preset's or the factory's problem, with whatever the configuration replaces in it."""
    if config.start is not None:
        parse_start(config.start)
    if config.time_unit is not None:
        seconds_per_unit(config.time_unit)
    parts = _starting_parts(config, precision)
    model, network = parts["model"], parts.get("observations")
    parts |= {name: getattr(config, name) for name in ("interval", "model_noise") if getattr(config, name) is not None}
    for name in ("truth", "initial", "snapshots"):
        if (path := getattr(config, name)) is not None:
            parts[name] = read_states(path, model.grid)

    if config.observations is not None:
        from jaxmfenkf.io.observations import read_observations

        usual = getattr(network, "error", None)
        error = config.error or (float(usual) if usual is not None and usual.ndim == 0 else 1.0)
        observations = read_observations(
            config.observations,
            model.grid,
            interval=parts.get("interval"),
            error=error,
            start=config.start,
            time_unit=time_unit_of(config),
            **config.table.options(),
        )
        parts["observations"] = replace(observations, transform=getattr(network, "transform", None))
        parts["truth"] = None if config.truth is None else parts["truth"]
    elif config.truth is not None or config.error is not None:
        parts["observations"] = _draw_observations(config, model, parts.get("truth"), network)
    elif network is None:
        raise InputError(
            f"{config.model} gives no observations. Set problem.observations, or problem.truth to draw them."
        )
    if config.interval is not None and config.model in PRESETS and not (config.truth or config.observations):
        raise InputError(
            "problem.interval cannot change a preset's own truth. Give problem.truth or problem.observations."
        )

    parts["observations"] = _fit_length(config, parts["observations"])
    cycles, spinup = parts["observations"].cycles, parts.get("spinup", 0)
    if config.spinup is None and config.cycles is None and spinup >= cycles:
        spinup = cycles // 7
    parts |= {"spinup": spinup if config.spinup is None else config.spinup, "precision": precision}
    problem = Problem(**parts)
    priors = {name: (mean, deviation) for name, (mean, deviation) in config.estimate.items()}
    return estimate_parameters(problem, priors, seed=config.seed) if priors else problem


def _starting_parts(config: ProblemConfig, precision: str) -> dict[str, Any]:
    if ":" in config.model:
        made = call_factory(config.model, **config.parameters)
        if not isinstance(made, Model | Problem):
            raise InputError(f"{config.model} must return a Model or a Problem, not {type(made).__name__}.")
        return {"model": made} if isinstance(made, Model) else dict(vars(made))
    if config.model not in PRESETS:
        raise InputError(
            f'problem.model = {config.model!r} is no preset, nor "module:factory". {suggest(config.model, PRESETS)}'
        )
    preset = PRESETS[config.model]
    defaults = {name: argument.default for name, argument in inspect.signature(preset).parameters.items()}
    for name, value in config.parameters.items():
        check_choice("A key of problem.parameters", name, [key for key in defaults if key not in _PRESET_ARGUMENTS])
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise InputError(f"problem.parameters.{name} must be a number, not {value!r}.")
    spinup = defaults["spinup"] if config.spinup is None else config.spinup
    if config.truth or config.observations:
        return vars(preset(cycles=1, spinup=0, precision=precision, **config.parameters)) | {"spinup": spinup}
    cycles = config.cycles or defaults["cycles"]
    return dict(vars(preset(cycles=cycles, spinup=spinup, seed=config.seed, precision=precision, **config.parameters)))


def _draw_observations(config: ProblemConfig, model: Model, truth: Any, network: Any) -> Any:
    if truth is None or len(truth) < 2:
        raise InputError("Drawing observations needs a truth of two frames or more: frame 0 is the start.")
    if network is not None and (not network.fixed_network or network.durations is not None):
        raise InputError(f"{config.model} has a moving or irregular network, so give problem.observations too.")
    if config.cycles is not None and len(truth) <= config.cycles:
        raise InputError(
            f"{config.truth or 'The truth'} has {len(truth)} frames, but problem.cycles = {config.cycles} needs "
            f"{config.cycles + 1}: frame 0 is the start."
        )
    names = ("indices", "points", "operator", "transform", "error", "covariance")
    options = {} if network is None else {name: getattr(network.record(1), name) for name in names}
    options |= {} if config.error is None else {"error": config.error, "covariance": None}
    return observe(model, truth, seed=config.seed, **options)


def _fit_length(config: ProblemConfig, observations: Any) -> Any:
    if config.cycles is None or config.cycles <= observations.cycles:
        return observations.first(config.cycles or observations.cycles)
    if observations.durations is not None or config.observations is None:
        raise InputError(f"problem.cycles = {config.cycles}, but the observations end at cycle {observations.cycles}.")
    return observations.padded(config.cycles)


def input_digests(config: Config) -> dict[str, str]:
    """A fingerprint of each file that the configuration names."""
    import hashlib

    from jaxmfenkf.io.states import split_name

    problem, levels = config.problem, config.filter.options().get("levels", [])
    names = [
        problem.truth,
        problem.observations,
        problem.initial,
        problem.snapshots,
        *(level.path for level in levels),
    ]
    names += [
        (reference or "").rpartition(":")[0] for reference in (problem.model, *(level.factory for level in levels))
    ]
    digests = {}
    for path in (split_name(name)[0] for name in names if name):
        if path.is_file():
            with path.open("rb") as file:
                digests[str(path)] = hashlib.file_digest(file, "sha256").hexdigest()
    return digests
