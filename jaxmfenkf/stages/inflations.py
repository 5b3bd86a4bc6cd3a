"""Inflations: changes to an ensemble's anomalies that make up for the spread that it lacks."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Scalar

from jaxmfenkf.core.numerics import Ensemble, anomalies, as_leaf, member_mean, ratio_or, safe_sqrt
from jaxmfenkf.core.stages import Stage, as_option
from jaxmfenkf.geometry.base import Geometry


class Context(NamedTuple):
    """What an inflation may look at.

    Attributes:
        forecast: (members, *shape), before the analysis. In a forecast's inflation, the ensemble itself.
        grid: their geometry; `grid.parts` gives each field's stretch of a packed state.
        key: for random numbers.
    """

    forecast: Ensemble
    grid: Geometry
    key: PRNGKeyArray


class Inflation(Stage):
    """For a filter's `inflation` or `relaxation`, or a level's `inflation`.

    A tiled analysis gives it a part of the state at a time.

    Attributes:
        any_space: it means the same for a level's variables as for the model's. If not, a control is lifted for it.
    """

    any_space: ClassVar[bool] = False

    @abstractmethod
    def __call__(self, ensemble: Ensemble, context: Context) -> Ensemble:
        """The inflated members.

        Args:
            ensemble: (members, *shape).
            context: the members' forecasts and grid, and a key.
        """

    def factors(self, ensemble: Ensemble, context: Context) -> Float[Array, "..."]:
        """By how much it widens each variable's spread."""
        return spread_ratio(self.checked("inflation", self(ensemble, context), ensemble), ensemble)


class FunctionInflation(Inflation):
    function: Callable

    def __call__(self, ensemble: Ensemble, context: Context) -> Ensemble:
        return self.function(ensemble, context)


class Multiplicative(Inflation):
    """One factor on all anomalies (Anderson and Anderson 1999).

    Args:
        factor: the covariance grows by its square.
    """

    factor: Scalar = eqx.field(converter=as_leaf)
    any_space: ClassVar[bool] = True

    def __call__(self, ensemble: Ensemble, context: Context) -> Ensemble:
        return inflate(ensemble, self.factor)

    def factors(self, ensemble: Ensemble, context: Context) -> Scalar:
        return self.factor


class ByField(Inflation):
    """A factor for each field that is named. The others are not inflated.

    Args:
        by_name: the factors, by the fields' names.
    """

    by_name: dict[str, Scalar] = eqx.field(converter=as_option)

    def __call__(self, ensemble: Ensemble, context: Context) -> Ensemble:
        return inflate(ensemble, self.factors(ensemble, context))

    def factors(self, ensemble: Ensemble, context: Context) -> Float[Array, "1 state"]:
        factors = jnp.ones((1, context.grid.size), ensemble.dtype)
        for name, part in context.grid.parts.items():
            factors = factors.at[:, part].set(self.by_name.get(name, 1))
        return factors


class PriorSpread(Inflation):
    """Relaxation to prior spread (Whitaker and Hamill 2012, equation 3).

    Args:
        fraction: of the spread that a variable lost, which it gets back.
    """

    fraction: Scalar = eqx.field(converter=as_leaf)
    any_space: ClassVar[bool] = True

    def __call__(self, ensemble: Ensemble, context: Context) -> Ensemble:
        return inflate(ensemble, 1 + self.fraction * (spread_ratio(context.forecast, ensemble) - 1))


class PriorPerturbations(Inflation):
    """Relaxation to prior perturbations (Zhang, Snyder and Sun 2004, equation 5).

    Args:
        fraction: of each forecast's anomaly, which is mixed into its analysis.
    """

    fraction: Scalar = eqx.field(converter=as_leaf)
    any_space: ClassVar[bool] = True

    def __call__(self, ensemble: Ensemble, context: Context) -> Ensemble:
        return ensemble + self.fraction * anomalies(context.forecast - ensemble)


def inflate(ensemble: Ensemble, factor: ArrayLike) -> Ensemble:
    """Scale the anomalies by `factor`; the covariance grows by its square (Popov et al. 2021, equation 2.22)."""
    return ensemble + (factor - 1) * anomalies(ensemble)  # exact at factor 1


def _spread(ensemble: Ensemble) -> Float[Array, "1 ..."]:
    return safe_sqrt(member_mean(anomalies(ensemble) ** 2))[None]


def spread_ratio(before: Ensemble, after: Ensemble) -> Float[Array, "1 ..."]:
    """Of their spreads at each variable."""
    return ratio_or(1, _spread(before), _spread(after))
