"""A second run of the full model in each cycle, which corrects the scales that a level lacks.

The level's members at the start of a cycle covary with its observations, so the analysis can correct that start too.
The full model then makes its forecast again. It moves the small scales as the corrected large ones demand, which no
coarse member can show. The estimate takes a share of its small scales from this run, and keeps its large ones.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jaxmfenkf.analysis.gains.base import Gain
from jaxmfenkf.analysis.observing_system import Columns
from jaxmfenkf.analysis.update import mean_increment, with_shifted_small_scales
from jaxmfenkf.analysis.variate import Ensembles, Variate
from jaxmfenkf.core.numerics import Ensemble, State
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.levels.displacement import large_scales
from jaxmfenkf.observations.angles import Angles, unwrapped


class Rerun(NamedTuple):
    """
    Attributes:
        share: of the small scales that come from the second run.
        starts, variate: at the start of the cycle, in the variables that the analysis works on.
        advance: the full model's forecast over this cycle, in its own variables.
    """

    share: Scalar
    starts: Ensembles
    variate: Variate
    advance: Callable[[Ensemble], Ensemble]
    grid: Geometry
    angles: Angles

    def corrected(
        self, increment: State, forecast: Ensemble, gain: Gain, innovation: Float[Array, " count"], columns: Columns
    ) -> State:
        """The `increment` of the full member's `forecast`, with the small scales of the second run."""
        grid = self.grid
        at_start = mean_increment(self.variate, gain, self.starts, innovation, columns)
        at_start = with_shifted_small_scales(self.variate, at_start, columns)
        start = self.starts.principal + at_start[None]
        end = self.advance(grid.constrain(grid.untransformed(start)))

        first, second = unwrapped(jnp.concatenate([forecast, grid.transformed(grid.constrain(end))]), self.angles)
        gap = second - first - increment
        return increment + self.share * (gap - large_scales(self.variate.levels, 1, grid, gap[None])[0])
