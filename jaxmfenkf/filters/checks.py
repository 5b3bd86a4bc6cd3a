"""Whether a filter, a problem and a stored state belong together."""

import logging
from collections.abc import Collection, Sequence

import equinox as eqx
import numpy as np

from jaxmfenkf.analysis.conservation import can_conserve
from jaxmfenkf.core.errors import InputError, check_choice, is_traced
from jaxmfenkf.filters.options import Options
from jaxmfenkf.filters.state import FilterState
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.geometry.ranges import check_transform
from jaxmfenkf.levels.augmented import check_parameters
from jaxmfenkf.levels.hierarchy import check_round_trip, is_linear
from jaxmfenkf.levels.level import Level
from jaxmfenkf.models.base import scalar_parameters, stepped
from jaxmfenkf.models.drivers import RESERVED, select
from jaxmfenkf.models.external import external_models
from jaxmfenkf.observations.measurements import Measurements
from jaxmfenkf.problem import Problem
from jaxmfenkf.stages.names import taper_of

logger = logging.getLogger("jaxmfenkf")

_SINGLE_NUMBERS = (
    "inflation",
    "localization",
    "vertical_localization",
    "first_localization",
    "inflation_cap",
    "relaxation",
    "outlier_threshold",
    "hybrid",
    "gain_weight",
    "noise_scale",
    "rerun",
)


def check_fit(filter: Options, problem: Problem) -> None:
    levels = filter.hierarchy
    grid = problem.model.grid
    if len(problem.pool) < filter.members:
        raise InputError(
            f"members = {filter.members}, but the problem has only {len(problem.pool)} states to start from. "
            "Use fewer members, or give more initial states."
        )
    if levels and levels[0].project.source != grid.shape:
        raise InputError(
            f"levels.0 was built for states of shape {levels[0].project.source}, "
            f"but the model's have shape {grid.shape}."
        )
    if filter.needs_climate and (problem.snapshots is None or len(problem.snapshots) < 2):
        raise InputError("A hybrid or shrinkage covariance needs the problem's `snapshots`.")
    for name in _SINGLE_NUMBERS:
        _check_one_number(name, getattr(filter, name, None))

    if filter.conserve and not can_conserve(grid):
        raise InputError("conserve needs a model on a regular Grid, with no transforms. Leave it out.")
    stepped(problem.model, filter.step_factor)
    check_displacements(levels, grid)
    _check_paces(levels)
    if filter.rerun_share is not None:
        _check_rerun(filter, problem)
    check_localization(filter, grid, problem.observations)
    check_fields(filter, [own.parts for own in filter.grids(grid)])
    if not is_traced((problem.pool, grid)):
        for name, transform in grid.transforms.items():
            check_transform(name, transform, np.asarray(problem.pool)[:, grid.parts[name]], "The first states")
    _check_inputs(filter, problem)
    check_parameters(levels, problem.model)
    check_round_trip(levels, problem.pool)


def _check_one_number(name: str, value: object) -> None:
    if eqx.is_array(value) and not is_traced(value) and np.asarray(value).ndim:
        raise InputError(f"{name} must be one number. To run several, use jax.vmap or a sweep.")


def check_displacements(levels: Sequence[Level], grid: Geometry) -> None:
    for index, level in enumerate(levels):
        if level.displacement is None:
            continue
        _check_one_number(f"levels.{index}.displacement", level.displacement)
        if not grid.planes():
            raise InputError(
                f"levels.{index}.displacement shifts fields on a structured grid, and this state has none."
            )


def _check_paces(levels: Sequence[Level]) -> None:
    for index, level in enumerate(levels):
        if level.pace is None:
            continue
        _check_one_number(f"levels.{index}.pace", level.pace)
        if external_models(level.model):
            raise InputError(f"levels.{index}.pace is for a model in JAX: an outside one keeps its own clock.")


def _check_rerun(filter: Options, problem: Problem) -> None:
    level, *others = filter.hierarchy
    if others or filter.members > 1:
        raise InputError("rerun is for one full-order member and one level. Use those, or leave it out.")
    if level.model.grid.size >= problem.model.grid.size or not is_linear([level]):
        raise InputError("rerun corrects what a smaller level with linear maps cannot hold. Leave it out for this one.")
    if problem.is_random:
        raise InputError("rerun makes each forecast twice, so the model must not be random. Leave it out.")


def check_fields(filter: Options, names: Sequence[Collection[str]]) -> None:
    """`names` are those of the fields at each depth."""
    inflations = [filter.inflation, *(level.inflation for level in filter.hierarchy)]
    for inflation, own_names in zip(inflations, names, strict=True):
        if not isinstance(inflation, dict):
            continue
        for name in inflation:
            if not own_names:
                raise InputError("An inflation for each field needs a model on Fields. Give one number.")
            check_choice("The field in inflation", name, own_names)


def check_localization(filter: Options, grid: Geometry, observations: Measurements | None) -> None:
    if filter.vertical_localization is not None and grid.metric.vertical is None:
        raise InputError("vertical_localization needs a vertical coordinate, such as depth, and this state has none.")
    has_radius = filter.localization is not None
    if observations is not None:
        has_radius |= observations.radius is not None
        if observations.varied_radii and not (hasattr(filter, "neighbours") or filter.analyses_locally):
            raise InputError(
                f"{type(filter).__name__} has one localization radius. Give all sources the same, or none."
            )
    if filter.adaptive == "local" and not has_radius:
        raise InputError('adaptive="local" needs to know which observations are near. Set a localization radius.')

    taper = taper_of(filter.taper)
    is_own_taper = not isinstance(filter.taper, str) and taper.of_correlation is None
    if is_own_taper and not has_radius and filter.vertical_localization is None:
        logger.warning("The taper %s does nothing without a `localization` radius.", taper.label)
    if filter.localization is not None and not grid.metric.periods:
        logger.warning("localization does nothing here, since no variable of the state has a place.")


def check_shrinkage_target(filter: Options, problem: Problem) -> None:
    observations = problem.observations
    snapshots = problem.snapshots
    if observations is None or snapshots is None or len(snapshots) > observations.count:
        return
    localization = filter.localization_for(problem.model.grid, observations)
    if localization is None or localization.radius is None:
        logger.warning(
            "%d snapshots are too few to give the covariance of %d observations. "
            "Set localization, or give many more snapshots than observations.",
            len(snapshots),
            observations.count,
        )


def _check_inputs(filter: Options, problem: Problem) -> None:
    models = {"The model": problem.model}
    for index, level in enumerate(filter.hierarchy):
        models[f"The model of levels.{index}"] = level.model
    for whose, model in models.items():
        select(model.needs, dict.fromkeys([*RESERVED, *problem.inputs]), whose)
    for name in problem.inputs:
        if not any(name in model.needs for model in models.values()):
            reason = "it is a parameter" if name in scalar_parameters(problem.model) else "no model's function names it"
            logger.warning("The input %r is not used: %s.", name, reason)


def check_state(filter: Options, state: FilterState, grid: Geometry) -> None:
    if not isinstance(state, FilterState):
        raise InputError(f"state must be a filter's state, such as result.state, not {type(state).__name__}.")

    def compare(what: str, found: object, wanted: object) -> None:
        if found != wanted:
            raise InputError(
                f"The state has {what} {found}, but this filter and problem have {wanted}. "
                "Continue with the filter that made it, or start anew with initial=state.ensemble."
            )

    shapes = [(members, *own.shape) for members, own in zip(filter.sizes, filter.grids(grid), strict=True)]
    compare("ensembles of shapes", [ensemble.shape for ensemble in state.ensembles], shapes)
    compare("a lag of", len(state.lagged_means), filter.lag)
    compare(
        "adaptive factors of shape", np.shape(state.log_inflation), grid.shape if filter.adaptive == "local" else ()
    )
