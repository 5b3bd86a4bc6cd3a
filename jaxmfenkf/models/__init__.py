"""Dynamics. A model knows nothing of filters."""

from jaxmfenkf.models.augmented import Augmented
from jaxmfenkf.models.base import Model
from jaxmfenkf.models.external import NumPyModel
from jaxmfenkf.models.functions import ODE, StepModel
from jaxmfenkf.models.lorenz import lorenz63, lorenz96
from jaxmfenkf.models.program import ProgramModel
from jaxmfenkf.models.qg.model import DAY, QG
from jaxmfenkf.models.quadratic import Quadratic
from jaxmfenkf.models.sharded import Sharded
from jaxmfenkf.models.sqg import SQG

__all__ = [
    "DAY",
    "ODE",
    "QG",
    "SQG",
    "Augmented",
    "Model",
    "NumPyModel",
    "ProgramModel",
    "Quadratic",
    "Sharded",
    "StepModel",
    "lorenz63",
    "lorenz96",
]
