"""Keeping every member, and the estimate, within the bounds of its fields."""

from collections.abc import Sequence

from jaxtyping import Array, Float

from jaxmfenkf.core.numerics import Ensemble, member_mean
from jaxmfenkf.geometry.base import Geometry


def constrain(parts: Sequence[Ensemble], grids: Sequence[Geometry]) -> list[Ensemble]:
    """Each of X, Û₁, U₁, ..., by the geometry of its depth."""
    return [grids[(index + 1) // 2].constrain(part) for index, part in enumerate(parts)]


def constrain_analysis(
    ensembles: Sequence[Ensemble], mean: Float[Array, "..."], grids: Sequence[Geometry]
) -> tuple[list[Ensemble], Float[Array, "..."]]:
    """The independent ensembles, and the estimate, which moves as far as the principal ensemble's mean does."""
    bounded = [grid.constrain(ensemble) for grid, ensemble in zip(grids, ensembles, strict=True)]
    return bounded, grids[0].constrain(mean + member_mean(bounded[0] - ensembles[0])) if grids[0].bounded else mean
