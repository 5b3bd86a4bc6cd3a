"""The parts of a filter that you can replace, and the built-in ones."""

from jaxmfenkf.geometry.ranges import Log, Logit, Transform
from jaxmfenkf.stages.analyses import Analysis, AnalysisContext, Serial
from jaxmfenkf.stages.inflations import ByField, Context, Inflation, Multiplicative, PriorPerturbations, PriorSpread
from jaxmfenkf.stages.rank_histogram import RankHistogram
from jaxmfenkf.stages.tapers import Correlation, GaspariCohn, Gaussian, Taper
from jaxmfenkf.stages.updates import Deterministic, Perturbed, SquareRoot, Update

__all__ = [
    "Analysis",
    "AnalysisContext",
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
    "RankHistogram",
    "Serial",
    "SquareRoot",
    "Taper",
    "Transform",
    "Update",
]
