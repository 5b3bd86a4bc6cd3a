"""Fitting a filter to its model and its observations on the host, before it is compiled. Results do not change."""

import dataclasses
import logging
import math
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxmfenkf.core.errors import InputError, is_traced
from jaxmfenkf.core.numerics import replace
from jaxmfenkf.filters.options import Options
from jaxmfenkf.geometry.neighbours import most_within_reach, narrowest_band
from jaxmfenkf.levels.augmented import augmented_levels
from jaxmfenkf.levels.hierarchy import between_transformed
from jaxmfenkf.models.base import Model
from jaxmfenkf.observations.measurements import Measurements
from jaxmfenkf.observations.records import Observations
from jaxmfenkf.stages.analyses import Serial
from jaxmfenkf.stages.rank_histogram import RankHistogram

logger = logging.getLogger("jaxmfenkf")

AnyFilter = TypeVar("AnyFilter", bound=Options)

# With fewer observations than this, every patch may as well look at them all, and a new radius recompiles nothing.
_FEW = 512
_OPERATIONS_A_MINUTE = 60 * 2e10
_SLOW_MINUTES = 10
# Of members × variables × values, in one analysis that takes a value at a time.
_MOST_SERIAL_WORK = 1e12
# Each of those counts as this many operations, since it goes at the speed of the memory.
_SERIAL_OPERATIONS = 20


def specialized(filter: AnyFilter, model: Model, observations: Measurements | None = None) -> AnyFilter:
    if filter.hierarchy:
        filter = replace(filter, levels=augmented_levels(between_transformed(filter.hierarchy, model), model))
    if observations is not None:
        _check_serial_size(filter, model, observations)
    if observations is not None and not is_traced(observations.values):
        filter = sized(filter, model, observations)
        _warn_if_slow(filter, model, observations)
    return _without_idle_options(filter)


def _without_idle_options(filter: AnyFilter) -> AnyFilter:
    """An option that is known to do nothing is switched off, so that it does not even change the rounding."""

    def is_known_to_be(value: object, neutral: float) -> bool:
        return eqx.is_array(value) and not is_traced(value) and bool(np.all(np.asarray(value) == neutral))

    changes: dict[str, str | None] = {}
    for name in ("hybrid", "relaxation", "rerun"):
        if is_known_to_be(getattr(filter, name, None), 0):
            changes[name] = None
    if any(is_known_to_be(level.displacement, 0) for level in filter.hierarchy):
        levels = [replace(x, displacement=None) if is_known_to_be(x.displacement, 0) else x for x in filter.hierarchy]
        filter = replace(filter, levels=tuple(levels))
    inflations = [filter.inflation, *(level.inflation for level in filter.hierarchy)]
    if not filter.adaptive and all(is_known_to_be(inflation, 1) for inflation in inflations):
        changes["inflate"] = next(str(x.default) for x in dataclasses.fields(filter) if x.name == "inflate")
    return replace(filter, **changes)


def sized(filter: AnyFilter, model: Model, observations: Measurements) -> AnyFilter:
    """With the neighbours or the band that its taper reaches. Those set arrays' shapes, so they are found here."""
    is_open = getattr(filter, "neighbours", 0) is None
    inputs = (filter.taper, filter.localization, filter.vertical_localization, observations, model.grid)
    if observations.count < _FEW or not is_open or is_traced(inputs):
        return filter
    with jax.ensure_compile_time_eval():
        localization = filter.localization_for(model.grid, observations)
        if localization is None or localization.radius is None or not np.isfinite(localization.taper.reach):
            return filter
        metric, reach = localization.support(model.grid.metric)
        networks = list(observations.networks(model.grid))

    if localization.local:
        most = max(most_within_reach(metric, positions, float(reach)) for positions in networks)
        if observations.placeless is not None:
            most += int(np.sum(observations.placeless, axis=-1).max())
        return replace(filter, neighbours=_rounded_up(most))

    if observations.covariance is not None or observations.placeless is not None or not metric.periods:
        return filter
    band = narrowest_band(metric, networks, float(reach))
    band = band._replace(width=_rounded_up(band.width))
    is_worth_it = 3 * band.width <= observations.count and not filter.variate.signed
    return replace(filter, _band=band if is_worth_it else None)


def _rounded_up(count: int) -> int:
    """So that a slightly different network or radius compiles nothing new."""
    step = max(8, 2 ** (count.bit_length() - 3))
    return step * math.ceil(max(count, 1) / step)


def _serial_work(filter: Options, model: Model, count: int) -> float:
    if not isinstance(filter.own_analysis, Serial | RankHistogram):
        return 0
    return filter.sample_count * (model.grid.size + count) * count


def _check_serial_size(filter: Options, model: Model, observations: Measurements) -> None:
    work = _serial_work(filter, model, observations.count)
    if work > _MOST_SERIAL_WORK:
        raise InputError(
            f"An analysis of one value at a time takes up to {_MOST_SERIAL_WORK:.0e} members × variables × values, and "
            f'this has {work:.1e}. Use update="transform" with a localization radius, or thin the observations.'
        )


def _operations(filter: Options, model: Model, observations: Measurements) -> float:
    """Roughly, of one analysis."""
    count = observations.count
    size = model.grid.size
    rows = sum(filter.sizes)
    if filter.own_analysis is not None:
        return _SERIAL_OPERATIONS * _serial_work(filter, model, count)
    localization = filter.localization_for(model.grid, observations)
    if localization is None:
        return 2.0 * count**3 + 4 * size * count * rows if filter.needs_climate else 0
    if localization.local:
        seen = localization.neighbours or count
        for_a_patch = 2 * seen * rows * (rows + 20)
        if observations.covariance is not None:
            for_a_patch += seen**3
        return size / localization.patch**2 * for_a_patch
    width = localization.band.width if localization.band else count
    paired = count if filter.adaptive == "local" else width
    return 5 * count * width**2 + size * paired * (4 * rows + 200)


def _warn_if_slow(filter: Options, model: Model, observations: Measurements) -> None:
    if observations.count < _FEW:
        return
    cycles = observations.cycles if isinstance(observations, Observations) else 1
    minutes = cycles * _operations(filter, model, observations) / _OPERATIONS_A_MINUTE
    if minutes > _SLOW_MINUTES:
        duration = f"{minutes:.0f} minutes" if minutes < 120 else f"{minutes / 60:.0f} hours"
        remedy = "`neighbours`, say 100," if filter.own_analysis is None else 'update="transform"'
        logger.warning(
            "With %d observations, the analyses may take about %s on a CPU. %s with a localization radius makes their "
            "cost grow only with the size of the state.",
            observations.count,
            duration,
            remedy,
        )
