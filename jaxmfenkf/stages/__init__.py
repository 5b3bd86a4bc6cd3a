"""The parts of a filter that you can replace, and the built-in ones."""

from jaxmfenkf.geometry.ranges import Log, Logit, Transform
from jaxmfenkf.stages.by_field import ByField
from jaxmfenkf.stages.correlation import Correlation
from jaxmfenkf.stages.inflations import Context, Inflation, Multiplicative, PriorSpread
from jaxmfenkf.stages.prior_perturbations import PriorPerturbations
from jaxmfenkf.stages.tapers import GaspariCohn, Gaussian, Taper
from jaxmfenkf.stages.updates import Deterministic, Perturbed, SquareRoot, Update

__all__ = [
    "ByField",
    "Context",
    "Correlation",
    "Deterministic",
    "GaspariCohn",
    "Gaussian",
    "Inflation",
    "Log",
    "Logit",
    "Multiplicative",
    "Perturbed",
    "PriorPerturbations",
    "PriorSpread",
    "SquareRoot",
    "Taper",
    "Transform",
    "Update",
]
