"""From a configuration's `problem` table to a problem."""

import inspect
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmfenkf.core.errors import InputError, check_choice, suggest
from jaxmfenkf.core.numerics import replace
from jaxmfenkf.experiments import presets
from jaxmfenkf.experiments.keys import with_scaled_errors
from jaxmfenkf.experiments.twin import observe
from jaxmfenkf.io.calendar import parse_start, seconds_per_unit
from jaxmfenkf.io.objects import targets_of
from jaxmfenkf.io.schema.experiments import ProblemConfig
from jaxmfenkf.io.schema.observations import SourceConfig
from jaxmfenkf.io.states import read_states
from jaxmfenkf.models import DAY, Model
from jaxmfenkf.problem import Problem, estimate_parameters
from jaxmfenkf.workflows.factories import call_factory

if TYPE_CHECKING:
    from jaxmfenkf.io.feedback import FeedbackTable

PRESETS: dict[str, Callable[..., Problem]] = {
    "double-gyre": presets.double_gyre,
    "sakov-oke": presets.sakov_oke,
    "sqg": presets.sqg,
    "lorenz96": presets.lorenz96,
    "lorenz63": presets.lorenz63,
}
_PRESET_ARGUMENTS = ("cycles", "spinup", "seed", "precision")


def time_unit_of(config: ProblemConfig) -> str | None:
    return config.time_unit or (f"{1 / DAY:.12f} days" if config.model == "double-gyre" else None)


def build_problem(
    config: ProblemConfig, sources: Sequence[SourceConfig], precision: str
) -> tuple[Problem, "FeedbackTable | None"]:
    """The preset's or the factory's problem, with whatever the configuration replaces in it."""
    if sources and config.observations:
        raise InputError(
            "Give problem.observations or [[observations]], not both. The first can be one of the sources."
        )
    if config.start is not None:
        parse_start(config.start)
    if config.time_unit is not None:
        seconds_per_unit(config.time_unit)
    parts, feedback = (
        _starting_parts(config, precision, from_files=bool(config.truth or config.observations or sources)),
        None,
    )
    model, network = parts["model"], parts.get("observations")
    parts |= {
        name: getattr(config, name)
        for name in ("interval", "model_noise", "slots")
        if getattr(config, name) is not None
    }
    for name in ("truth", "initial", "snapshots"):
        if (path := getattr(config, name)) is not None:
            parts[name] = read_states(path, model.grid)

    if sources:
        parts["truth"] = parts.get("truth") if config.truth or network is None else None
        parts["observations"], feedback = _from_sources(config, sources, parts)
    elif config.observations is not None:
        from jaxmfenkf.io.observations.single import read_observations

        usual = getattr(network, "error", None)
        error = config.error or (float(usual) if usual is not None and usual.ndim == 0 else None)
        observations = read_observations(
            config.observations,
            model.grid,
            interval=parts.get("interval"),
            error=error,
            start=config.start,
            time_unit=time_unit_of(config),
            slots=parts.get("slots", 1),
            **config.table.options(),
        )
        parts["observations"] = replace(observations, transform=getattr(network, "transform", None))
        parts["truth"] = None if config.truth is None else parts["truth"]
    elif config.truth is not None or config.error is not None:
        parts["observations"] = _draw_observations(config, model, parts.get("truth"), network)
    elif network is None:
        raise InputError(
            f"{config.model} gives no observations. Add [[observations]], or set problem.truth to draw them."
        )
    if config.interval is not None and config.model in PRESETS and not (config.truth or config.observations or sources):
        raise InputError(
            "problem.interval cannot change a preset's own truth. Give problem.truth or problem.observations."
        )

    parts["observations"] = _fit_length(config, parts["observations"])
    cycles, spinup = parts["observations"].cycles, parts.get("spinup", 0)
    if config.spinup is None and config.cycles is None and spinup >= cycles:
        spinup = cycles // 7
    parts |= {"spinup": spinup if config.spinup is None else config.spinup, "precision": precision}
    problem = Problem(**parts)
    if config.error_scale is not None:
        problem = with_scaled_errors(problem, config.error_scale)
    priors = {name: (mean, deviation) for name, (mean, deviation) in config.estimate.items()}
    bounds = {name: (low, high) for name, (low, high) in config.bounds.items()}
    for name in bounds.keys() - priors.keys():
        raise InputError(f"problem.bounds.{name} is not in problem.estimate. A field's bounds belong to its Fields.")
    return estimate_parameters(problem, priors, bounds=bounds, seed=config.seed) if priors else problem, feedback


def _from_sources(
    config: ProblemConfig, sources: Sequence[SourceConfig], parts: dict[str, Any]
) -> tuple[Any, "FeedbackTable"]:
    """The run ends with the observations, or earlier with the truth or an input."""
    from jaxmfenkf.io.observations.sources import gather, read_source
    from jaxmfenkf.io.observations.timeline import Timeline

    grid = parts["model"].grid.own
    timeline = Timeline(parts.get("interval"), config.start, time_unit_of(config), parts.get("slots", 1))
    lengths = [len(rows) for rows in parts.get("inputs", {}).values()]
    lengths += [] if parts["truth"] is None else [len(parts["truth"]) - 1]
    sources = [source.model_copy(update={"error": source.error or config.error}) for source in sources]
    read = [read_source(source, grid, dated=config.start is not None) for source in sources]
    return gather(read, grid, timeline, config.cycles or min(lengths, default=None))


def _starting_parts(config: ProblemConfig, precision: str, from_files: bool) -> dict[str, Any]:
    if ":" in config.model:
        made = call_factory(config.model, **targets_of(config.parameters))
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
    if from_files:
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
    if network is not None and network.field is not None:
        options["field"] = np.array(network.field_names)[network.field].tolist()
    options |= {} if config.error is None else {"error": config.error, "covariance": None}
    return observe(model, truth, seed=config.seed, **options)


def _fit_length(config: ProblemConfig, observations: Any) -> Any:
    if config.cycles is None or config.cycles <= observations.cycles:
        return observations.first(config.cycles or observations.cycles)
    if observations.durations is not None or config.observations is None:
        raise InputError(f"problem.cycles = {config.cycles}, but the observations end at cycle {observations.cycles}.")
    return observations.padded(config.cycles)
