"""What every gain provides."""

from collections.abc import Callable
from typing import Protocol

from jaxtyping import Array, Float

from jaxmfenkf.analysis.solve import Evidence, Innovations

Rows = Float[Array, "rows state"]
# From a function that picks some observations' columns, their taper to some variables, and those variables' rows.
Visit = Callable[[Callable[[Array], Array], Float[Array, "few nodes"], Float[Array, "rows nodes"]], Array]


class Gain(Protocol):
    def increments(
        self, innovations: Innovations, rows: Rows, climate: Rows | None
    ) -> Float[Array, "innovations state"]:
        """For each innovation, given the rows of G at some variables, and those of the climatology if it counts."""

    def evidence(self, innovation: Float[Array, " count"]) -> Evidence: ...

    def visit(self, function: Visit, rows: Rows) -> Float[Array, "results state"]:
        """`function` over the whole state, a piece at a time. Bind the arrays that it picks from with `Partial`."""
