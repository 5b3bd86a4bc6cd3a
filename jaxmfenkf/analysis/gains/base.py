"""What every gain (Popov et al. 2021, equation 4.8) provides. None is ever formed as a matrix."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Self

from jaxtyping import Array, Float

from jaxmfenkf.analysis.observing import Columns
from jaxmfenkf.analysis.prior import Prior
from jaxmfenkf.analysis.solve import Evidence, Innovations
from jaxmfenkf.core.numerics import Frozen
from jaxmfenkf.models.base import Model

Rows = Float[Array, "rows state"]
# From a function that picks some observations' columns, their taper to some variables, and those variables' rows.
Visit = Callable[[Callable[[Array], Array], Float[Array, "few nodes"], Float[Array, "rows nodes"]], Array]


class Gain(Frozen):
    """It is made from predicted values alone. `on` ties it to the variables that it is to update."""

    prior: Prior

    def on(self, model: Model, columns: Columns) -> Self:
        return self

    @abstractmethod
    def increments(
        self, innovations: Innovations, rows: Rows, climate: Rows | None
    ) -> Float[Array, "innovations state"]:
        """For each innovation, given the rows of G at some variables, and those of the climatology if it counts."""

    @abstractmethod
    def evidence(self, innovation: Float[Array, " count"]) -> Evidence: ...

    @abstractmethod
    def visit(self, function: Visit, rows: Rows) -> Float[Array, "results state"]:
        """`function` over the whole state, a piece at a time. Bind the arrays that it picks from with `Partial`."""
