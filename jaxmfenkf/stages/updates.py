"""Update rules: how the analysis moves each member about the mean. The mean always takes the Kalman update."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar

from jaxtyping import Array, Float

from jaxmfenkf.core.stages import Stage

Observed = Float[Array, "members count"]


class Update(Stage):
    """Each member's anomaly changes by −gain · its deviation.

    Attributes:
        square_root: anomalies take the reduced gain of Andrews (1968), which gives the Kalman covariance with no
            perturbations. With a radius, the analysis is then local.
    """

    square_root: ClassVar[bool] = False

    @abstractmethod
    def __call__(self, predicted: Observed, perturbations: Observed) -> Observed:
        """The deviations of one ensemble.

        Args:
            predicted: (members, count), the anomalies of what its members predict for the observations.
            perturbations: (members, count), centred draws of the errors. A control has those of its partner.
        """


class Perturbed(Update):
    """Perturbed observations (Burgers, van Leeuwen and Evensen 1998, equations 16 and 17)."""

    def __call__(self, predicted: Observed, perturbations: Observed) -> Observed:
        return predicted - perturbations


class Deterministic(Update):
    """The DEnKF, in which anomalies take half of the gain (Sakov and Oke 2008, equation 15)."""

    def __call__(self, predicted: Observed, perturbations: Observed) -> Observed:
        return predicted / 2


class SquareRoot(Update):
    """The ETKF with the symmetric root, and with a radius the LETKF (Hunt, Kostelich and Szunyogh 2007)."""

    square_root: ClassVar[bool] = True

    def __call__(self, predicted: Observed, perturbations: Observed) -> Observed:
        return predicted


class FunctionUpdate(Update):
    function: Callable

    def __call__(self, predicted: Observed, perturbations: Observed) -> Observed:
        return self.function(predicted, perturbations)
