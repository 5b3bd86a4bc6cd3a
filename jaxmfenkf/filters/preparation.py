"""Fitting a filter to its problem on the host, before anything is compiled. Results do not change."""

from typing import Any, TypeVar

import jax
import numpy as np

from jaxmfenkf.analysis.localization import TAPERS
from jaxmfenkf.core.errors import is_traced
from jaxmfenkf.core.numerics import replace
from jaxmfenkf.filters.options import Options
from jaxmfenkf.geometry.crowding import most_within_reach
from jaxmfenkf.levels.carrying import carrying_parameters
from jaxmfenkf.models.base import Model
from jaxmfenkf.observations.measurements import Measurements

F = TypeVar("F", bound=Options)

# With fewer observations than this, every patch may as well look at them all, and a new radius recompiles nothing.
_FEW = 512


def prepared(filter: F, model: Model, observations: Measurements | None = None) -> F:
    if filter.hierarchy:
        filter = replace(filter, levels=carrying_parameters(filter.hierarchy, model))
    return _simplified(filter if observations is None else _sized(filter, model, observations))


def _simplified(filter: F) -> F:
    """With the options that are known to do nothing switched off, so that they do not even change the rounding."""

    def known_to_be(value: Any, neutral: float) -> bool:
        return value is not None and not is_traced(value) and bool(np.all(np.asarray(value) == neutral))

    changes: dict[str, Any] = {
        name: None for name in ("hybrid", "relaxation") if known_to_be(getattr(filter, name, None), 0)
    }
    inflations = [filter.inflation, *(level.inflation for level in filter.hierarchy)]
    if not filter.adaptive and all(known_to_be(inflation, 1) for inflation in inflations):
        changes["inflate"] = "forecast"
    return replace(filter, **changes)


def _sized(filter: F, model: Model, observations: Measurements) -> F:
    """A local analysis of all observations needs only as many as the taper ever reaches from one place."""
    inputs = (filter.localization, filter.vertical_localization, observations, model.grid)
    if observations.count < _FEW or is_traced(inputs) or getattr(filter, "neighbours", 0) is not None:
        return filter
    with jax.ensure_compile_time_eval():
        localization = filter.localizer(model.grid, observations)
        if localization is None or not localization.local or localization.radius is None:
            return filter
        radii = np.asarray(localization.radius)
        reach = TAPERS[filter.taper].reach * float(radii.max())
        metric = model.grid.metric if localization.vertical is None else model.grid.metric.horizontal()
        most = max(most_within_reach(metric, positions, reach) for positions in observations.networks(model.grid))
    most += 0 if observations.placeless is None else int(np.sum(observations.placeless, axis=-1).max())
    step = max(8, 2 ** (most.bit_length() - 3))
    return replace(filter, neighbours=-(-max(most, 1) // step) * step)
