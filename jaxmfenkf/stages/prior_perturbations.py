"""Relaxation to prior perturbations."""

from typing import ClassVar

import equinox as eqx
from jaxtyping import Scalar

from jaxmfenkf.core.numerics import Ensemble, anomalies, as_leaf
from jaxmfenkf.stages.inflations import Context, Inflation


class PriorPerturbations(Inflation):
    """Mixes `fraction` of each forecast's anomaly into its analysis (Zhang, Snyder and Sun 2004, equation 5)."""

    fraction: Scalar = eqx.field(converter=as_leaf)
    any_space: ClassVar[bool] = True

    def __call__(self, ensemble: Ensemble, context: Context) -> Ensemble:
        return ensemble + self.fraction * anomalies(context.forecast - ensemble)
