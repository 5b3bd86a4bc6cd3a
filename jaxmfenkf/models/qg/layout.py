"""The memory layout in which the QG model steps, and the finite differences on it."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmfenkf.core.numerics import materialize

Packed = Float[Array, "rows members width"]


@dataclasses.dataclass(frozen=True)
class FlatLayout:
    """An ensemble held as (rows, members, nx + 1), zero on and beyond the walls.

    Column 0 is one member's west wall and the previous member's east wall. So every neighbour of a point
    is a constant offset in the flattened array, and the sine transform in x is a single matrix product.

    Attributes:
        height: of the basin, whose width is 1.
        screening: F in ω = (F − Δ)ψ.
    """

    nx: int
    ny: int
    height: float = 2
    screening: float = 0

    @property
    def dx(self) -> float:
        return 1 / (self.nx + 1)

    @property
    def dy(self) -> float:
        return self.height / (self.ny + 1)

    @property
    def block(self) -> int:
        """Rows in each block of the CPU's Poisson solver: near √(ny/2), and a divisor of ny + 1 if one is."""
        best = max(2.0, math.sqrt((self.ny + 1) / 2))
        sizes = range(max(2, math.ceil(best / 1.5)), math.floor(best * 1.5) + 1)
        return min(sizes, key=lambda size: ((self.ny + 1) % size != 0, abs(size - best)))

    @property
    def rows(self) -> int:
        """Both walls, a row for the last point's north-east neighbour, and whole blocks."""
        return -(-(self.ny + 3) // self.block) * self.block

    def pack(self, fields: Float[Array, "... ny nx"]) -> Packed:
        by_row = fields.reshape(-1, self.ny, self.nx).transpose(1, 0, 2)
        return jnp.pad(by_row, ((1, self.rows - self.ny - 1), (0, 0), (1, 0)))

    def unpack(self, packed: Packed, shape: tuple[int, ...]) -> Float[Array, "... ny nx"]:
        return packed[1 : self.ny + 1, :, 1:].transpose(1, 0, 2).reshape(shape)

    def neighbour(self, packed: Packed, north: int = 0, east: int = 0) -> Float[Array, " points"]:
        """The flat run from the first interior point to the last, shifted."""
        row = packed.shape[1] * packed.shape[2]
        start = (1 + north) * row + 1 + east
        return lax.slice(packed.reshape(-1), (start,), (start + self.ny * row - 1,))

    def embed(self, run: Float[Array, " points"], *sources: Packed) -> Packed:
        """Put a flat run, which was made from `sources`, back in their packed layout, with zero walls."""
        like = sources[0]
        start = like.shape[1] * like.shape[2] + 1
        # Fused into the padding, or with what made its sources, the stencil would not be vectorized. A zero that
        # is read off them all keeps them apart.
        run = materialize(run)
        first = sum((source[0, 0, 0] for source in sources), run[0])
        zero = (first > jnp.inf if jax.default_backend() == "cpu" else np.False_).astype(run.dtype)
        packed = materialize(lax.pad(run, zero, [(start, like.size - start - run.size, 0)])).reshape(like.shape)
        return jnp.where((np.arange(self.nx + 1) > 0)[None, None], packed, 0)

    def laplacian(self, field: Packed) -> Float[Array, " points"]:
        along_x = self.neighbour(field, 0, 1) + self.neighbour(field, 0, -1)
        along_y = self.neighbour(field, 1, 0) + self.neighbour(field, -1, 0)
        twice = 2 * self.neighbour(field)
        return (along_x - twice) * self.dx**-2 + (along_y - twice) * self.dy**-2

    def curl(self, psi: Packed) -> Packed:
        """(F − Δ)ψ."""
        run = -self.laplacian(psi)
        return self.embed(run + self.screening * self.neighbour(psi) if self.screening else run, psi)

    def x_derivative(self, field: Packed) -> Float[Array, " points"]:
        """Both derivatives are written backwards, so that XLA shares no difference with a Jacobian."""
        return (self.neighbour(field, 0, -1) - self.neighbour(field, 0, 1)) * (-0.5 / self.dx)

    def y_derivative(self, field: Packed) -> Float[Array, " points"]:
        return (self.neighbour(field, -1, 0) - self.neighbour(field, 1, 0)) * (-0.5 / self.dy)

    def jacobian(self, a: Packed, b: Packed) -> Float[Array, " points"]:
        """Arakawa's a_x b_y − a_y b_x, grouped by the neighbours of `a`: eight products."""
        compass = ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (1, -1), (-1, 1), (-1, -1))
        an, a_s, ae, aw, ane, anw, ase, asw = (self.neighbour(a, *offset) for offset in compass)
        bn, bs, be, bw, bne, bnw, bse, bsw = (self.neighbour(b, *offset) for offset in compass)
        b_y, b_x = bn - bs, be - bw
        edges = ae * (b_y + bne - bse) - aw * (b_y + bnw - bsw) - an * (b_x + bne - bnw) + a_s * (b_x + bse - bsw)
        corners = ane * (bn - be) + anw * (bw - bn) + ase * (be - bs) + asw * (bs - bw)
        return (edges + corners) * (1 / (12 * self.dx * self.dy))
