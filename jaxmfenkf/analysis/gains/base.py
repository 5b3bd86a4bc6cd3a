"""What every gain provides."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Self

import equinox as eqx
from jaxtyping import Array, Float

from jaxmfenkf.analysis.observing_system import Columns
from jaxmfenkf.analysis.patches import Places
from jaxmfenkf.analysis.prior import Prior
from jaxmfenkf.analysis.solve import Evidence, Innovations
from jaxmfenkf.core.numerics import Frozen, replace
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.models.base import Model

Rows = Float[Array, "rows state"]
Increments = Float[Array, "innovations state"]
# It gets a function that picks some observations' columns, their taper to some variables, and those variables' rows.
Visitor = Callable[[Callable[[Array], Array], Float[Array, "few nodes"], Float[Array, "rows nodes"]], Array]


class Gain(Frozen):
    """It is made from predicted values alone. `on` then ties it to the `model` whose variables it is to update."""

    prior: Prior
    model: Model | None = eqx.field(default=None, kw_only=True)

    def on(self, model: Model, columns: Columns) -> Self:
        return replace(self, model=model)

    @property
    def grid(self) -> Geometry:
        assert self.model is not None
        return self.model.grid

    @property
    def places(self) -> Places:
        """Of a gain that is localized by distance."""
        assert self.prior.observing.places is not None
        return self.prior.observing.places

    @abstractmethod
    def increments(self, innovations: Innovations, rows: Rows, climate: Rows | None) -> Increments:
        """K times each innovation, given the rows of G at some variables, and the climatology's if that counts."""

    @abstractmethod
    def evidence(self, innovation: Float[Array, " count"]) -> Evidence: ...

    @abstractmethod
    def visit(self, visitor: Visitor, rows: Rows) -> Float[Array, "results state"]:
        """`visitor` over the whole state, a piece at a time. Bind the arrays that it picks from with `Partial`."""


def every_column(columns: Array) -> Array:
    return columns
