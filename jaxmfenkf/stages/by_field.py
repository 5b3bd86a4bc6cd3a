"""An inflation for each field."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jaxmfenkf.core.numerics import Ensemble
from jaxmfenkf.core.stages import as_option
from jaxmfenkf.stages.inflations import Context, Inflation, inflate


class ByField(Inflation):
    """A factor for each field that is named. The others are not inflated."""

    by_name: dict[str, Scalar] = eqx.field(converter=as_option)

    def __call__(self, ensemble: Ensemble, context: Context) -> Ensemble:
        return inflate(ensemble, self.factors(ensemble, context))

    def factors(self, ensemble: Ensemble, context: Context) -> Float[Array, "1 state"]:
        factors = jnp.ones((1, context.grid.size), ensemble.dtype)
        for name, part in context.grid.parts.items():
            factors = factors.at[:, part].set(self.by_name.get(name, 1))
        return factors
