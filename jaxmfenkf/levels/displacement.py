"""The small scales that a coarse level's anomalies lack, guessed from how those anomalies shift features.

In a flow with fronts and filaments, most of an anomaly is a shift, and the small scales move with the large ones. With
S = lift ∘ smooth ∘ project, m the full model's forecast, a one lifted anomaly, and ⟨·⟩ a local average:

1. g = ∇(Sm) and G = ⟨ggᵀ⟩.
2. ξ = (G + εI)⁻¹⟨ga⟩ is the shift that explains a, by local least squares (Lucas and Kanade 1981).
3. The anomaly gains k (1 − S)(ξ · ∇r), where r = m − Sm and k is the level's `displacement`.

That is linear in a. Each field and each of its layers has its own shift, which is horizontal and counts in grid points.

A shift is linear only while it is short beside the small scales. The ensemble's variance of ξ · ∇r over ⟨r²⟩ says how
uncertain their phase is. Where that is large, as at the start of a run, step 3 is damped, and r itself fades.

The small scales also act on the large ones, which a level misses. That error is known for one state: it is the gap
between the full model's forecast and the control's. It moves with the flow too, so each member gets its `shifted_gap`.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Scalar

from jaxmfenkf.core.numerics import Ensemble, State, anomalies, flatten, materialize, member_mean, ratio_or, safe_sqrt
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.geometry.planes import Planes, Values
from jaxmfenkf.levels.hierarchy import is_linear, move
from jaxmfenkf.levels.level import Level
from jaxmfenkf.levels.positions import is_coarser_grid

# In grid points: of ⟨·⟩, and of the average that measures the small scales' energy.
_AVERAGING_WIDTH = 1.5
_ENERGY_WIDTH = 3.0
# ε over the mean trace of G. Where the large scales are flatter than this, they say little of a shift.
_RIDGE = 0.05
# Chosen on Kolmogorov flow, whose error changes little within a factor of two of either.
_DAMPING = 0.3
_FADING = 0.2
# In the level's points. A gap belongs to the finest features that the level has, so their shift is the one that counts.
_DETAIL_WIDTH = 1.0
# A shifted gap adds at most about this many times an anomaly's own detail, however poor the level is.
_LARGEST_GAIN = 4.0


class _Field(NamedTuple):
    """
    Attributes:
        unit: of the field, in which its usual slope is 1. No product of four slopes then underflows.
        slopes, small_scales: g along each horizontal axis, and r, in that unit.
        responses: (G + εI)⁻¹∇r, damped. Their product with ⟨ga⟩ is ξ · ∇r.
    """

    planes: Planes
    unit: Values
    slopes: list[Values]
    small_scales: Values
    responses: list[Values]
    phase_variance: Values

    @classmethod
    def of(cls, planes: Planes, large: Ensemble, small: Ensemble, variance: Ensemble) -> "_Field":
        """From Sm, r, and the variance of the lifted anomalies, each as an ensemble of one."""
        unit, slopes = _slopes(planes, planes.unpack(flatten(large)))
        small_scales = planes.unpack(flatten(small)) / unit
        responses = _solved(planes, slopes, planes.gradient(small_scales))

        to_a_smooth_anomaly = _dot(responses, slopes)
        shifted_variance = to_a_smooth_anomaly**2 * planes.unpack(flatten(variance)) / unit**2
        phase_variance = _ratio_of_averages(planes, shifted_variance, small_scales**2, _AVERAGING_WIDTH)
        damping = jnp.exp(-_DAMPING * phase_variance)
        return cls(planes, unit, slopes, small_scales, [materialize(damping * x) for x in responses], phase_variance)

    def shifted(self, anomalies: Ensemble) -> Values:
        """ξ · ∇r."""
        return _shifted(self.planes, self.slopes, self.responses, self.planes.unpack(flatten(anomalies)))

    def fading(self, shift: Ensemble, factor: Scalar) -> Values:
        """The further change of the small scales, once an analysis has added `shift` to them."""
        moved = self.small_scales + self.planes.unpack(flatten(shift)) / self.unit
        # A true shift would keep their energy, where the linear one adds to it.
        growth = _ratio_of_averages(self.planes, moved**2, self.small_scales**2, _ENERGY_WIDTH)
        kept = 1 / safe_sqrt(jnp.maximum(growth, 1))
        # The mean of waves whose phase is uncertain is weaker than any one of them.
        kept *= 1 - _FADING * factor * self.phase_variance / (1 + self.phase_variance)
        return (jnp.maximum(kept, 0) - 1) * moved * self.unit


def _slopes(planes: Planes, values: Values) -> tuple[Values, list[Values]]:
    """The unit in which the usual slope is 1, and the slopes in that."""
    slopes = planes.gradient(values)
    usual = planes.mean(_dot(slopes, slopes))
    unit = jnp.sqrt(jnp.where(usual > 0, usual, 1))
    return unit, [materialize(slope / unit) for slope in slopes]


def _dot(first: list[Values], second: list[Values]) -> Values:
    terms = [a * b for a, b in zip(first, second, strict=True)]
    return sum(terms[1:], terms[0])


def _shifted(planes: Planes, slopes: list[Values], responses: list[Values], anomalies: Values) -> Values:
    """responses · ⟨ga⟩."""
    return _dot(responses, [planes.average(slope * anomalies, _AVERAGING_WIDTH) for slope in slopes])


def _ratio_of_averages(planes: Planes, above: Values, below: Values, width: float) -> Values:
    """Of two squares, in a field's unit. Small scales that are only rounding count as none."""
    below = planes.average(below, width)
    return ratio_or(0, planes.average(above, width), jnp.where(below > 1e-12, below, 0))


def _solved(planes: Planes, slopes: list[Values], vector: list[Values]) -> list[Values]:
    """(G + εI)⁻¹ · vector at each point, along one axis or two."""

    def entry(row: int, column: int) -> Values:
        return planes.average(slopes[row] * slopes[column], _AVERAGING_WIDTH) + _RIDGE * (row == column)

    if len(slopes) == 1:
        return [vector[0] / entry(0, 0)]
    first = entry(0, 0)
    mixed = entry(0, 1)
    second = entry(1, 1)
    numerators = [second * vector[0] - mixed * vector[1], first * vector[1] - mixed * vector[0]]
    return [numerator / (first * second - mixed**2) for numerator in numerators]


class Displacement(NamedTuple):
    """Of the level at `depth`, about one `forecast` of the full model. `factor` is k."""

    levels: Sequence[Level]
    depth: int
    grid: Geometry
    factor: Scalar
    forecast: Ensemble
    fields: list[_Field]

    @classmethod
    def about(
        cls, forecast: State, ancillary: Ensemble, levels: Sequence[Level], depth: int, grid: Geometry
    ) -> "Displacement | None":
        """None if the level has no displacement, or the state no field on a structured grid."""
        factor = levels[depth - 1].displacement
        if factor is None or not grid.planes():
            return None
        large = large_scales(levels, depth, grid, forecast[None])
        variance = member_mean(anomalies(move(levels, ancillary, depth, 0)) ** 2)[None]
        fields = [_Field.of(planes, large, forecast[None] - large, variance) for planes in grid.planes()]
        return cls(levels, depth, grid, factor, forecast[None], fields)

    def __call__(self, anomalies: Ensemble) -> Ensemble:
        """What lifted anomalies, or increments, gain."""
        return self.factor * self._small_scales_of([field.shifted(anomalies) for field in self.fields])

    def fading(self, increment: State) -> State:
        """What the mean of one run is to gain besides an analysis's `increment`."""
        shift = self(self._large_scales_of(increment[None]))
        return self._small_scales_of([field.fading(shift, self.factor) for field in self.fields])[0]

    def _small_scales_of(self, changes: list[Values]) -> Ensemble:
        """(1 − S) of a change in each field."""
        rows = jnp.zeros((len(changes[0]), self.forecast.size), self.forecast.dtype)
        for field, change in zip(self.fields, changes, strict=True):
            rows = rows.at[:, field.planes.start : field.planes.stop].set(field.planes.pack(change))
        states = rows.reshape(-1, *self.forecast.shape[1:])
        return states - self._large_scales_of(states)

    def _large_scales_of(self, changes: Ensemble) -> Ensemble:
        held = functools.partial(large_scales, self.levels, self.depth, self.grid)
        if is_linear(self.levels):
            return held(changes)
        return held(self.forecast + changes) - held(self.forecast)


def shifted_gap(grid: Geometry, control: State, gap: State, anomalies: Ensemble) -> Ensemble:
    """ξ · ∇gap, with the shift ξ of the `control` that explains each anomaly. All are on a level's `grid`."""
    rows = jnp.zeros_like(flatten(anomalies))
    for planes in grid.planes():
        features = planes.detail(planes.unpack(flatten(control[None])), _DETAIL_WIDTH)
        unit, slopes = _slopes(planes, features)
        responses = _solved(planes, slopes, planes.gradient(planes.unpack(flatten(gap[None])) / unit))

        squared_gain = _dot(responses, responses) * planes.average(_dot(slopes, slopes), _AVERAGING_WIDTH)
        responses = [materialize(x / jnp.sqrt(1 + squared_gain / _LARGEST_GAIN**2)) for x in responses]
        details = planes.detail(planes.unpack(flatten(anomalies)), _DETAIL_WIDTH)
        rows = rows.at[:, planes.start : planes.stop].set(planes.pack(_shifted(planes, slopes, responses, details)))
    return rows.reshape(anomalies.shape)


def large_scales(levels: Sequence[Level], depth: int, grid: Geometry, states: Ensemble) -> Ensemble:
    """S. A grid model damps its own shortest waves, or does not advect them, so they count as small scales too."""
    level = levels[depth - 1]
    coarse = move(levels, states, 0, depth)
    if is_coarser_grid(level, grid):
        rows = flatten(coarse)
        fine_sides = [planes.sides for planes in grid.planes()]
        for planes in level.model.grid.planes():
            if planes.sides not in fine_sides:
                smoothed = planes.smoothed(planes.unpack(rows))
                rows = rows.at[:, planes.start : planes.stop].set(planes.pack(smoothed))
        coarse = rows.reshape(coarse.shape)
    return move(levels, coarse, depth, 0)
