"""Fitting a filter to its problem on the host, before anything is compiled. Results do not change."""

import logging
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxmfenkf.core.errors import is_traced
from jaxmfenkf.core.numerics import replace
from jaxmfenkf.filters.options import Options
from jaxmfenkf.geometry.neighbours import most_within_reach, narrowest_band
from jaxmfenkf.levels.carrying import carrying_parameters
from jaxmfenkf.levels.level import between_transformed
from jaxmfenkf.models.base import Model
from jaxmfenkf.observations.measurements import Measurements

logger = logging.getLogger("jaxmfenkf")

F = TypeVar("F", bound=Options)

# With fewer observations than this, every patch may as well look at them all, and a new radius recompiles nothing.
_FEW = 512
_OPERATIONS_A_MINUTE = 60 * 2e10


def prepared(filter: F, model: Model, observations: Measurements | None = None) -> F:
    if filter.hierarchy:
        filter = replace(filter, levels=carrying_parameters(between_transformed(filter.hierarchy, model), model))
    if observations is not None and not is_traced(observations.values):
        filter = sized(filter, model, observations)
        _warn_if_slow(filter, model, observations)
    return _simplified(filter)


def _simplified(filter: F) -> F:
    """With the options that are known to do nothing switched off, so that they do not even change the rounding."""

    def known_to_be(value: Any, neutral: float) -> bool:
        return eqx.is_array(value) and not is_traced(value) and bool(np.all(np.asarray(value) == neutral))

    changes: dict[str, Any] = {
        name: None for name in ("hybrid", "relaxation") if known_to_be(getattr(filter, name, None), 0)
    }
    inflations = [filter.inflation, *(level.inflation for level in filter.hierarchy)]
    if not filter.adaptive and all(known_to_be(inflation, 1) for inflation in inflations):
        changes["inflate"] = "forecast"
    return replace(filter, **changes)


def sized(filter: F, model: Model, observations: Measurements) -> F:
    """Only pairs within the taper's reach count. How many there can be sets shapes, so it is found here."""
    inputs = (filter.taper, filter.localization, filter.vertical_localization, observations, model.grid)
    if observations.count < _FEW or is_traced(inputs) or getattr(filter, "neighbours", 0) is not None:
        return filter
    with jax.ensure_compile_time_eval():
        localization = filter.localizer(model.grid, observations)
        if localization is None or localization.radius is None:
            return filter
        metric, reach = localization.support(model.grid.metric)
        if not np.isfinite(localization.taper.reach):
            return filter
        networks = list(observations.networks(model.grid))
    if localization.local:
        most = max(most_within_reach(metric, positions, float(reach)) for positions in networks)
        most += 0 if observations.placeless is None else int(np.sum(observations.placeless, axis=-1).max())
        return replace(filter, neighbours=_rounded_up(most))
    if observations.covariance is not None or observations.placeless is not None or not metric.periods:
        return filter
    band = narrowest_band(metric, networks, float(reach))
    band = band._replace(width=_rounded_up(band.width))
    return replace(filter, _band=band if 3 * band.width <= observations.count and not filter.variate.signed else None)


def _rounded_up(count: int) -> int:
    """So that a slightly different network or radius compiles nothing new."""
    step = max(8, 2 ** (count.bit_length() - 3))
    return -(-max(count, 1) // step) * step


def _warn_if_slow(filter: Options, model: Model, observations: Measurements) -> None:
    if observations.count < _FEW:
        return
    localization, count, size = filter.localizer(model.grid, observations), observations.count, model.grid.size
    rows = filter.members + sum(level.members for level in filter.hierarchy)
    if localization is None:
        if not filter.needs_climate:
            return
        work = 2.0 * count**3 + 4 * size * count * rows
    elif localization.local:
        seen = localization.neighbours or count
        work = (
            size
            / localization.patch**2
            * (seen * rows * (rows + 20) * 2 + (observations.covariance is not None) * seen**3)
        )
    else:
        width = localization.band.width if localization.band else count
        every_pair = filter.adaptive == "local" or not localization.band
        work = 5 * count * width**2 + size * (count if every_pair else width) * (4 * rows + 200)
    if (minutes := work * getattr(observations, "cycles", 1) / _OPERATIONS_A_MINUTE) > 10:
        logger.warning(
            "With %d observations, the analyses may take about %s on a CPU. `neighbours`, say 100, with a "
            "localization radius makes their cost grow only with the size of the state.",
            count,
            f"{minutes:.0f} minutes" if minutes < 120 else f"{minutes / 60:.0f} hours",
        )
