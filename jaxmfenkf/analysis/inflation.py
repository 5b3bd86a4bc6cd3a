"""Changes to an ensemble's anomalies that leave its mean alone."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Scalar

from jaxmfenkf.analysis.solve import Evidence
from jaxmfenkf.core.numerics import Ensemble, anomalies, safe_sqrt

_PRIOR_VARIANCE = 0.004
_LARGEST_STEP = 0.02
_LARGEST_FACTOR = 1.5


def inflate(ensemble: Ensemble, factor: ArrayLike) -> Ensemble:
    """Scale the anomalies by `factor`; the covariance grows by its square."""
    return ensemble + (factor - 1) * anomalies(ensemble)  # exact at factor 1


def relax_to_prior_spread(analysis: Ensemble, forecast: Ensemble, fraction: Scalar) -> Ensemble:
    """Give each variable back `fraction` of the spread that the analysis took (Whitaker and Hamill 2012)."""
    before, after = (safe_sqrt(jnp.var(x, axis=0, keepdims=True)) for x in (forecast, analysis))
    return inflate(analysis, 1 + fraction * (before - after) / jnp.where(after > 0, after, 1))


class Inflation(NamedTuple):
    """One cycle's inflation. `factors` has one for each independent ensemble; a control takes its partner's."""

    factors: Sequence[Scalar]
    when: str
    relaxation: Scalar | None

    def before(self, parts: Sequence[Ensemble]) -> list[Ensemble]:
        if self.when != "forecast":
            return list(parts)
        return [inflate(part, self.factors[index // 2]) for index, part in enumerate(parts)]

    def after(self, analyses: Sequence[Ensemble], forecasts: Sequence[Ensemble]) -> list[Ensemble]:
        if self.relaxation is not None:
            analyses = [relax_to_prior_spread(*pair, self.relaxation) for pair in zip(analyses, forecasts, strict=True)]
        if self.when == "analysis":
            analyses = [inflate(*pair) for pair in zip(analyses, self.factors, strict=True)]
        return list(analyses)


def adapt(log_factor: Scalar, evidence: Evidence) -> Scalar:
    """One Bayesian update of the logarithm of an inflation factor, in the manner of Anderson (2007)."""
    step = _PRIOR_VARIANCE * evidence.score / (1 + _PRIOR_VARIANCE * evidence.information) / 2
    return jnp.clip(log_factor + jnp.clip(step, -_LARGEST_STEP, _LARGEST_STEP), 0, float(np.log(_LARGEST_FACTOR)))
