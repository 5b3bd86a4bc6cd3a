"""Which gain a covariance needs."""

from typing import Self

from jaxtyping import Array, Float

from jaxmfenkf.analysis.gains.banded import BandedGain
from jaxmfenkf.analysis.gains.base import Gain, Increments, Rows, Visitor
from jaxmfenkf.analysis.gains.ensemble import CorrelationGain, EnsembleGain
from jaxmfenkf.analysis.gains.local import LocalGain
from jaxmfenkf.analysis.gains.tapered import TaperedGain
from jaxmfenkf.analysis.observing_system import Columns
from jaxmfenkf.analysis.prior import Prior
from jaxmfenkf.analysis.solve import Evidence, Innovations
from jaxmfenkf.core.numerics import replace
from jaxmfenkf.geometry.metric import Metric
from jaxmfenkf.models.base import Model
from jaxmfenkf.stages.tapers import Taper


def gain_of(prior: Prior, square_root: bool, taper: Taper, metric: Metric, values: Float[Array, " count"]) -> Gain:
    ensemble_gain = EnsembleGain(prior, square_root)
    unlocalized: Gain = ensemble_gain
    if taper.of_correlation is not None:
        unlocalized = CorrelationGain(prior, ensemble_gain, taper)
    if prior.observing.places is None:
        return unlocalized

    localization = prior.observing.places.localization
    localized: Gain
    if localization.local:
        localized = LocalGain(prior, square_root, values)
    elif localization.band is not None:
        localized = BandedGain(prior, metric, localization.band)
    else:
        localized = TaperedGain(prior, square_root)
    return _WithPlaceless(prior, localized, unlocalized)


class _WithPlaceless(Gain):
    """Variables with no place, such as parameters, take the gain that is not localized by distance.

    A taper of 1 to every observation would not do: the tapered solve takes distant observations as independent
    evidence, and so would add up the same increment once for each.
    """

    localized: Gain
    unlocalized: Gain

    def on(self, model: Model, columns: Columns) -> Self:
        return replace(self, model=model, localized=self.localized.on(model, columns))

    def increments(self, innovations: Innovations, rows: Rows, climate: Rows | None) -> Increments:
        increments = self.localized.increments(innovations, rows, climate)
        placeless = self.grid.placeless
        if not len(placeless):
            return increments
        if climate is not None:
            climate = climate[:, placeless]
        return increments.at[:, placeless].set(self.unlocalized.increments(innovations, rows[:, placeless], climate))

    def evidence(self, innovation: Float[Array, " count"]) -> Evidence:
        return self.localized.evidence(innovation)

    def visit(self, visitor: Visitor, rows: Rows) -> Array:
        results = self.localized.visit(visitor, rows)
        if not len(self.grid.placeless):
            return results
        return results.at[:, self.grid.placeless].set(0)
