"""Which gain a covariance needs."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxmfenkf.analysis.gains.banded import BandedGain
from jaxmfenkf.analysis.gains.base import Gain, Rows, Visit
from jaxmfenkf.analysis.gains.ensemble import EnsembleGain
from jaxmfenkf.analysis.gains.local import LocalGain
from jaxmfenkf.analysis.gains.tapered import TaperedGain
from jaxmfenkf.analysis.localization import Localization
from jaxmfenkf.analysis.prior import Prior
from jaxmfenkf.analysis.solve import Evidence, Innovations
from jaxmfenkf.models.base import Model


class _PartlyLocalized(NamedTuple):
    """Variables with no place, such as parameters, take the gain that is not localized.

    A taper of 1 to every observation would not do: the tapered solve takes distant observations as independent
    evidence, and so would add up the same increment once for each.
    """

    localized: Gain
    whole: Gain
    placeless: Int[np.ndarray, " few"]

    def increments(self, innovations: Innovations, rows: Rows, climate: Rows | None) -> Array:
        own = (rows[:, self.placeless], None if climate is None else climate[:, self.placeless])
        increments = self.localized.increments(innovations, rows, climate)
        return increments.at[:, self.placeless].set(self.whole.increments(innovations, *own))

    def evidence(self, innovation: Float[Array, " count"]) -> Evidence:
        return self.localized.evidence(innovation)

    def visit(self, function: Visit, rows: Rows) -> Array:
        return self.localized.visit(function, rows).at[:, self.placeless].set(0)


def gain_of(
    prior: Prior, square_root: bool, model: Model, localization: Localization | None, values: Float[Array, " count"]
) -> Gain:
    """`values` only settle which of two observations at one place is the nearer."""
    if localization is None:
        return EnsembleGain(prior, square_root)
    gain: Gain
    if localization.local:
        gain = LocalGain(prior, square_root, model, localization, values)
    elif localization.band is not None:
        gain = BandedGain(prior, model, localization, localization.band)
    else:
        gain = TaperedGain(prior, square_root, model, localization)
    placeless = model.grid.placeless
    return _PartlyLocalized(gain, EnsembleGain(prior, square_root), placeless) if len(placeless) else gain
