"""Which gain a covariance needs."""

from jaxmfenkf.analysis.gains.ensemble import EnsembleGain
from jaxmfenkf.analysis.gains.local import LocalGain
from jaxmfenkf.analysis.gains.tapered import TaperedGain
from jaxmfenkf.analysis.localization import Localization
from jaxmfenkf.analysis.prior import Prior
from jaxmfenkf.models.base import Model

Gain = EnsembleGain | TaperedGain | LocalGain


def gain_of(prior: Prior, square_root: bool, model: Model, localization: Localization | None) -> Gain:
    if localization is not None and localization.local:
        return LocalGain(prior, square_root, model.grid, localization)
    if localization is None and prior.climate_share is None:
        return EnsembleGain(prior, square_root)
    return TaperedGain(prior, square_root, model, localization)
