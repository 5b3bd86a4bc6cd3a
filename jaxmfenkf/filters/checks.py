"""Whether a filter, a problem and a stored state belong together."""

import logging
from collections.abc import Collection, Sequence

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Bool, Int

from jaxmfenkf.core.errors import InputError, check_choice, is_traced
from jaxmfenkf.filters.options import Options
from jaxmfenkf.filters.state import FilterState
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.geometry.ranges import check_transform
from jaxmfenkf.levels.carrying import carrier, check_parameters
from jaxmfenkf.levels.level import check_round_trip
from jaxmfenkf.models.base import Model, scalar_parameters
from jaxmfenkf.models.drivers import RESERVED, select
from jaxmfenkf.observations.measurements import Measurements
from jaxmfenkf.problem import Problem
from jaxmfenkf.stages.names import taper_of

logger = logging.getLogger("jaxmfenkf")

_NUMBERS = ("inflation", "localization", "vertical_localization", "inflation_cap", "relaxation", "outlier_threshold")


def check_fit(filter: Options, problem: Problem) -> None:
    levels = filter.hierarchy
    if len(problem.pool) < filter.members:
        raise InputError(
            f"members = {filter.members}, but the problem has only {len(problem.pool)} states to start from. "
            "Use fewer members, or give more initial states."
        )
    if levels and levels[0].project.source != problem.model.shape:
        raise InputError(
            f"levels.0 was built for states of shape {levels[0].project.source}, "
            f"but the model's have shape {problem.model.shape}."
        )
    if filter.needs_climate and (problem.snapshots is None or len(problem.snapshots) < 2):
        raise InputError("A hybrid or shrinkage covariance needs the problem's `snapshots`.")
    for name in (*_NUMBERS, "hybrid", "gain_weight", "noise_scale"):
        if eqx.is_array(value := getattr(filter, name, None)) and not is_traced(value) and value.ndim:  # type: ignore[union-attr]
            raise InputError(f"{name} must be one number. To run several, use jax.vmap or a sweep.")
    check_localization(filter, problem.model.grid, problem.observations)
    check_fields(filter, [grid.parts for grid in filter.grids(problem.model.grid)])
    if not is_traced((problem.pool, problem.model.grid)):
        for name, transform in problem.model.grid.transforms.items():
            check_transform(
                name, transform, np.asarray(problem.pool)[:, problem.model.grid.parts[name]], "The first states"
            )
    _check_inputs(filter, problem)
    check_parameters(levels, problem.model)
    check_round_trip(levels, problem.pool)


def check_fields(filter: Options, names: Sequence[Collection[str]]) -> None:
    """`names` are those of the fields at each depth."""
    for inflation, own in zip([filter.inflation, *(level.inflation for level in filter.hierarchy)], names, strict=True):
        for name in inflation if isinstance(inflation, dict) else ():
            if not own:
                raise InputError("An inflation for each field needs a model on Fields. Give one number.")
            check_choice("The field in inflation", name, own)


def check_localization(filter: Options, grid: Geometry, observations: Measurements | None) -> None:
    if filter.vertical_localization is not None and grid.metric.vertical is None:
        raise InputError("vertical_localization needs a vertical coordinate, such as depth, and this state has none.")
    own = None if observations is None else observations.radius
    if observations is not None and observations.varied_radii and not hasattr(filter, "neighbours"):
        raise InputError(f"{type(filter).__name__} has one localization radius. Give all sources the same, or none.")
    if filter.adaptive == "local" and filter.localization is None and own is None:
        raise InputError('adaptive="local" needs a localization radius, within which a variable hears observations.')
    taper = taper_of(filter.taper)
    radii = (own, filter.localization, filter.vertical_localization)
    if not isinstance(filter.taper, str) and taper.of_correlation is None and all(x is None for x in radii):
        logger.warning("The taper %s does nothing without a `localization` radius.", taper.label)
    if filter.localization is not None and not grid.metric.periods:
        logger.warning("localization does nothing here, since no variable of the state has a place.")


def check_shrinkage_target(filter: Options, problem: Problem) -> None:
    observations, snapshots = problem.observations, problem.snapshots
    if observations is None or snapshots is None or len(snapshots) > observations.count:
        return
    localization = filter.localizer(problem.model.grid, observations)
    if localization is None or localization.radius is None:
        logger.warning(
            "The covariance of %d snapshots is singular at %d observations, so it cannot make up for all that the "
            "members "
            "miss. Set localization, or give many more snapshots than observations.",
            len(snapshots),
            observations.count,
        )


def _check_inputs(filter: Options, problem: Problem) -> None:
    models = {"The model": problem.model} | {
        f"The model of levels.{i}": x.model for i, x in enumerate(filter.hierarchy)
    }
    for whose, model in models.items():
        select(model.needs, dict.fromkeys([*RESERVED, *problem.inputs]), whose)
    for name in problem.inputs:
        if not any(name in model.needs for model in models.values()):
            reason = "it is a parameter" if name in scalar_parameters(problem.model) else "no model's function names it"
            logger.warning("The input %r is not used: %s.", name, reason)


def check_state(state: FilterState, shapes: list[tuple[int, ...]], lag: int, factors: tuple[int, ...]) -> None:
    if not isinstance(state, FilterState):
        raise InputError(f"state must be a filter's state, such as result.state, not {type(state).__name__}.")
    pairs = {
        "ensembles of shapes": ([x.shape for x in state.ensembles], shapes),
        "a lag of": (len(state.lagged_means), lag),
        "adaptive factors of shape": (np.shape(state.log_inflation), factors),
    }
    for what, (found, wanted) in pairs.items():
        if found != wanted:
            raise InputError(
                f"The state has {what} {found}, but this filter and problem have {wanted}. "
                "Continue with the filter that made it, or start anew with initial=state.ensemble."
            )


def warn_of_losses(
    used: Int[np.ndarray, " cycles"], undefined: Int[np.ndarray, " cycles"], blind: Int[np.ndarray, " cycles"]
) -> bool:
    """Of observations that could not do their work. Returns whether there were any."""
    if undefined.any():
        logger.warning(
            "The observation operator gave NaN or infinity for some member at %d values, which were left out. "
            "Bound the field, or make the operator defined for every state.",
            undefined.sum(),
        )
    ignored = bool(used.any() and blind[used > 0].all())
    if ignored:
        logger.warning(
            "The members have no spread at %d of %d observed values, so that those change nothing. "
            "Start from states that differ there, or add model noise.",
            blind.sum(),
            used.sum(),
        )
    return ignored or bool(undefined.any())


def warn_of_stuck_parameters(state: FilterState, model: Model) -> None:
    """A parameter has no dynamics, so once every member is clipped to one bound it never leaves."""
    if (carried := carrier(model)) is None:
        return
    values = np.concatenate([np.asarray(x)[:, -len(carried.names) :] for x in state.ensembles if x.ndim == 2])
    for name, limits, column in zip(carried.names, carried.limits, values.T, strict=True):
        if np.ptp(column) == 0 and column[0] in np.asarray(limits, column.dtype):
            logger.warning(
                "Every member's %s is at its bound, %g, and so has stopped being estimated. "
                "Widen the bound, narrow its prior, or start from states nearer to the observations.",
                name,
                column[0],
            )


def warn_of_fallbacks(fell_back: Bool[ArrayLike, "*cycles"] | None) -> None:
    if fell_back is not None and np.any(fell_back):
        when = f"{np.sum(fell_back)} of {np.size(fell_back)} cycles" if np.ndim(fell_back) else "this cycle"
        logger.warning(
            "The emulator failed in %s, and the filter fell back on static anomalies there. "
            "If that is often, try more inflation or a hybrid share, or train it on more cycles.",
            when,
        )
