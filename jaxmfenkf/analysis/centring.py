"""Putting the ensembles back round the analysis, and tying each control to the ensemble above it."""

from collections.abc import Sequence

import chex
from jaxtyping import Array, Float

from jaxmfenkf.analysis.increments import Increments
from jaxmfenkf.core.numerics import Ensemble, anomalies, member_mean
from jaxmfenkf.levels.level import Level, move, parent


def recentre(
    levels: Sequence[Level],
    forecasts: Sequence[Ensemble],
    increments: Increments,
    mean: Float[Array, "..."],
    on_total: bool,
) -> list[Ensemble]:
    """The updated ensembles about `mean`. Unless `on_total`, each ancillary keeps the mean of its own update."""
    chex.assert_shape(mean, forecasts[0].shape[1:])
    ensembles = []
    for depth, (forecast, shift, change) in enumerate(zip(forecasts, *increments, strict=True)):
        centre = move(levels, mean, 0, depth) if on_total or not depth else member_mean(forecast) + shift
        ensembles.append(centre[None] + anomalies(forecast + change))
    return ensembles


def controls_of(levels: Sequence[Level], ensembles: Sequence[Ensemble], on_total: bool) -> tuple[Ensemble, ...]:
    """Each control is the projection of the ensemble above, which keeps the two correlated."""
    projected = tuple(level.project(ensembles[parent(levels, depth)]) for depth, level in enumerate(levels, start=1))
    if on_total:
        return projected
    return tuple(anomalies(x) + member_mean(own)[None] for x, own in zip(projected, ensembles[1:], strict=True))
