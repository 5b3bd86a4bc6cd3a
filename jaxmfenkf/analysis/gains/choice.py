"""Which gain a covariance needs."""

from typing import Any

from jaxtyping import Array, Float

from jaxmfenkf.analysis.gains.banded import BandedGain
from jaxmfenkf.analysis.gains.base import Gain, Rows, Visit
from jaxmfenkf.analysis.gains.ensemble import CorrelationGain, EnsembleGain
from jaxmfenkf.analysis.gains.local import LocalGain
from jaxmfenkf.analysis.gains.tapered import TaperedGain
from jaxmfenkf.analysis.observing import Columns
from jaxmfenkf.analysis.prior import Prior
from jaxmfenkf.analysis.solve import Evidence, Innovations
from jaxmfenkf.core.numerics import replace
from jaxmfenkf.geometry.metric import Metric
from jaxmfenkf.models.base import Model
from jaxmfenkf.stages.tapers import Taper


class _PartlyLocalized(Gain):
    """Variables with no place, such as parameters, take the gain that is not localized by distance.

    A taper of 1 to every observation would not do: the tapered solve takes distant observations as independent
    evidence, and so would add up the same increment once for each.
    """

    localized: Gain
    whole: Gain
    placeless: Any = None

    def on(self, model: Model, columns: Columns) -> Any:
        localized, placeless = self.localized.on(model, columns), model.grid.placeless
        return replace(self, localized=localized, placeless=placeless) if len(placeless) else localized

    def increments(self, innovations: Innovations, rows: Rows, climate: Rows | None) -> Array:
        own = (rows[:, self.placeless], None if climate is None else climate[:, self.placeless])
        increments = self.localized.increments(innovations, rows, climate)
        return increments.at[:, self.placeless].set(self.whole.increments(innovations, *own))

    def evidence(self, innovation: Float[Array, " count"]) -> Evidence:
        return self.localized.evidence(innovation)

    def visit(self, function: Visit, rows: Rows) -> Array:
        return self.localized.visit(function, rows).at[:, self.placeless].set(0)


def gain_of(prior: Prior, square_root: bool, taper: Taper, metric: Metric, values: Float[Array, " count"]) -> Gain:
    whole: Any = EnsembleGain(prior, square_root)
    if taper.of_correlation is not None:
        whole = CorrelationGain(prior, whole, taper)
    localization = prior.observing.localization
    if localization is None:
        return whole
    if localization.local:
        return _PartlyLocalized(prior, LocalGain(prior, square_root, values), whole)
    if localization.band is not None:
        return _PartlyLocalized(prior, BandedGain(prior, metric, localization.band), whole)
    return _PartlyLocalized(prior, TaperedGain(prior, square_root), whole)
