"""The anchored filter."""

import functools
from typing import ClassVar

import equinox as eqx
from jaxtyping import Scalar

from jaxmfenkf.analysis.redrawing import redraw
from jaxmfenkf.analysis.variate import Variate
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.numerics import Ensemble
from jaxmfenkf.filters.kinds import EnKF, explain_options
from jaxmfenkf.filters.options import Options, static
from jaxmfenkf.levels.level import Level, chain, parent


class AnchoredEnKF(EnKF):
    """The full model carries the mean, and cheap ensembles the covariance. One full-order member is enough.

    It is the MFEnKF with a weight of 1, whose full-order members are drawn anew from the cheap ones after each
    analysis. Here `update` is "deterministic" by default, and `inflation` multiplies each level's own. A coarse
    level often lacks the dissipation of the scales that it leaves out, and then does best with an inflation below 1.

    Args:
        levels: cheaper models. Those built on the full model work side by side.
    """

    levels: tuple[Level, ...] = eqx.field(converter=functools.partial(chain, nest=False), kw_only=True)
    update: str = static("deterministic")

    least_members: ClassVar[int] = 1
    coasts: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if not self.levels:
            raise InputError("An anchored filter takes its covariance from a level. Give it one, or use an EnKF.")
        sizes = [self.members, *(level.members for level in self.levels)]
        for depth in range(1, len(sizes)):
            if sizes[depth] < (above := sizes[parent(self.levels, depth)]):
                raise InputError(f"levels.{depth - 1} needs at least {above} members, to draw those above it from.")

    @property
    def hierarchy(self) -> tuple[Level, ...]:
        return self.levels

    @property
    def variate(self) -> Variate:
        return Variate(self.levels, 1.0, signed=False, pooled=True)

    @property
    def inflations(self) -> list[Scalar]:
        return [self.inflation, *(self.inflation * level.inflation for level in self.levels)]

    def redrawn(self, variate: Variate, ensembles: list[Ensemble]) -> list[Ensemble]:
        return redraw(variate, ensembles)


explain_options(AnchoredEnKF, EnKF, Options)
