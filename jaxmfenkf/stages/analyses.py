"""Analyses that take the whole ensemble and return it analysed, and the serial EAKF, which is one."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxmfenkf.core.errors import check_choice
from jaxmfenkf.core.numerics import matmul, ratio_or
from jaxmfenkf.core.stages import Stage
from jaxmfenkf.geometry.base import Geometry

Members = Float[Array, "members state"]
Predicted = Float[Array, "members count"]
# One observed quantity in each member.
Sample = Float[Array, " members"]


class Limits(NamedTuple):
    """Of each variable or value. They are infinite where there is no bound."""

    lower: Float[Array, " size"]
    upper: Float[Array, " size"]


@dataclasses.dataclass(frozen=True)
class AnalysisContext:
    """What an `Analysis` knows of the observations.

    A value that is missing or rejected needs no care: it and all that is predicted of it are shrunk to within rounding
    of 0, so that it moves nothing.

    Attributes:
        values: (count,), what was observed.
        error: (count,), the standard deviations of their errors, which are independent.
        predicted: (members, count), what each member predicts.
        used: (count,), which values count.
        key: for random numbers.
        grid: the state's geometry. `grid.parts` gives each field's stretch of a state.
        bounds, value_bounds: the `lower` and `upper` bound of each variable and of each value, or None with no bounds.
    """

    values: Float[Array, " count"]
    error: Float[Array, " count"]
    predicted: Predicted
    used: Bool[Array, " count"]
    key: PRNGKeyArray
    grid: Geometry
    bounds: Limits | None
    value_bounds: Limits | None
    _predict: Callable[[Members], Predicted] = dataclasses.field(repr=False)
    _weights: Callable[[Int[Array, "..."], str], Array] = dataclasses.field(repr=False)

    def predict(self, states: Members) -> Predicted:
        """What other states would predict, (any, count).

        Args:
            states: (any, state).
        """
        return self._predict(states)

    def weights(self, value: Int[ArrayLike, "..."] | None = None, to: Literal["state", "values"] = "state") -> Array:
        """The localization's weights, from 0 to 1: (count, state), or (state,) for one value. With none, all are 1.

        Args:
            value: the number of one value, which may be traced. By default all.
            to: "values" gives the weights to the other values instead, (count, count) or (count,).
        """
        check_choice("to", to, ["state", "values"])
        numbers = jnp.arange(len(self.values)) if value is None else jnp.asarray(value)
        return self._weights(numbers, to)


class Analysis(Stage):
    """A whole analysis of your own, for a filter's `update`.

    The filter inflates the ensemble before or after it, keeps it within its bounds, and scores it.
    """

    @abstractmethod
    def __call__(self, ensemble: Members, context: AnalysisContext) -> Members:
        """The analysed ensemble.

        Args:
            ensemble: (members, state), the forecast. Each state is flat, and a field with a transform is transformed.
            context: the observations, and what the members predict of them.
        """


def serially(
    joint: Float[Array, "members state+count"], context: AnalysisContext, update: Callable[[Sample, Array], Sample]
) -> Float[Array, "members state+count"]:
    """Take in one value at a time (Anderson 2003).

    Args:
        joint: each member's state, followed by its predicted values, which are updated as its variables are.
        update: gives the increments of one predicted value, from its members and its number.
    """
    count = len(context.values)

    def one_value(joint: Array, number: Array) -> tuple[Array, None]:
        prior = joint[:, number - count]
        increments = jnp.where(context.used[number], update(prior, number), 0)
        anomalies = prior - prior.mean()
        # Less the first member, so that a variable's large mean costs no digits.
        regression = ratio_or(0, matmul(anomalies, joint - joint[:1]), jnp.sum(anomalies**2))
        weights = jnp.concatenate([context.weights(number), context.weights(number, to="values")])
        return joint + jnp.outer(increments, weights * regression), None

    return lax.scan(one_value, joint, jnp.arange(count))[0]


class Serial(Analysis):
    """The ensemble adjustment Kalman filter, one value at a time (Anderson 2001, 2003), as in DART.

    With no localization it gives the Kalman filter's mean and covariance. With it, the order of the values counts.
    """

    def __call__(self, ensemble: Members, context: AnalysisContext) -> Members:
        def adjustment(prior: Sample, number: Array) -> Sample:
            mean = prior.mean()
            variance = prior.var(ddof=1)
            error_variance = context.error[number] ** 2
            gain = variance / (variance + error_variance)
            shrinkage = jnp.sqrt(error_variance / (variance + error_variance))
            return gain * (context.values[number] - mean) + (shrinkage - 1) * (prior - mean)

        joint = jnp.hstack([ensemble, context.predicted])
        return serially(joint, context, adjustment)[:, : ensemble.shape[1]]
