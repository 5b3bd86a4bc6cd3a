"""The total variate: how the ensembles of all levels add up to one mean and one covariance."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmfenkf.analysis.shares import shares_of
from jaxmfenkf.core.numerics import Ensemble, flatten, matmul, member_mean, member_sum, safe_sqrt, scaled_anomalies
from jaxmfenkf.levels.level import Level, children, is_linear, lineage, move, parent, partner


def interleave(ensembles: Sequence[Ensemble], controls: Sequence[Ensemble]) -> list[Ensemble]:
    """X, Û₁, U₁, Û₂, U₂, ..."""
    return [ensembles[0], *(part for pair in zip(controls, ensembles[1:], strict=True) for part in pair)]


class Perturbation(NamedTuple):
    """Of one part's observations: its size, in units of √R, and the independent ensemble whose draws it takes."""

    size: ArrayLike
    ensemble: int


class Variate(NamedTuple):
    """A weighted sum of parts: the ensembles X, Û₁, U₁, Û₂, U₂, ... in that order.

    Part i lives at depth (i + 1) // 2, and a control has the members of the ensemble above it. The covariance is
    Gᵀ diag(signs) G. In the MFEnKF a control shares its block of rows of G with that ensemble, and every sign
    is +. In the MLEnKF (`signed`) each part has its own block, and the controls' sign is −.

    Attributes:
        shares: if several levels are tied to the full model, how much each counts. They sum to 1.
        pooled: those levels' covariances are estimates of one, and are averaged. Otherwise they are those of
            independent terms of a sum.
    """

    levels: Sequence[Level]
    weight: ArrayLike
    signed: bool
    pooled: bool = False
    shares: Float[Array, " roots"] | None = None

    def weighed(self, parts: Sequence[Ensemble]) -> "Variate":
        """With the shares that these forecasts earn."""
        roots = children(self.levels, 0)
        if len(roots) < 2:
            return self
        lifted = self.lift(parts)
        return self._replace(shares=shares_of(parts[0], [lifted[2 * depth - 1 : 2 * depth + 1] for depth in roots]))

    def share(self, depth: int) -> Array | float:
        if self.shares is None or not depth:
            return 1.0
        return self.shares[children(self.levels, 0).index(lineage(self.levels, depth)[0])]

    def coefficient(self, part: int) -> Array:
        """With M perfect levels side by side, a weight of ½ gives each 1/(M + 1) (Popov and Sandu 2022)."""
        depth = (part + 1) // 2
        nested = (-1) ** part * self.weight ** len(lineage(self.levels, depth))
        if self.shares is None or not depth:
            return nested
        return nested * self.share(depth) / (self.weight + (1 - self.weight) * jnp.sum(self.shares**2))

    def _row_coefficient(self, part: int) -> Array:
        if self.shares is None or not self.pooled or not (self.signed or partner(self.levels, part)):
            return self.coefficient(part)
        return (-1) ** part * safe_sqrt(self.share((part + 1) // 2))

    def _blocks(self) -> list[list[int]]:
        parts = range(2 * len(self.levels) + 1)
        if self.signed:
            return [[part] for part in parts]
        return [[part for part in parts if partner(self.levels, part) == own] for own in range(len(self.levels) + 1)]

    def block_sizes(self, parts: Sequence[Array]) -> tuple[int, ...]:
        return tuple(len(parts[block[0]]) for block in self._blocks())

    def signs(self, parts: Sequence[Array]) -> Float[np.ndarray, " rows"] | None:
        if not self.signed:
            return None
        return np.concatenate([np.full(len(x), (-1) ** i, x.dtype) for i, x in enumerate(parts)])

    def lift(self, parts: Sequence[Array]) -> list[Float[Array, "members ..."]]:
        """Every part in the full model's space. A level's control and ancillary are lifted together."""
        lifted = [parts[0]]
        for depth in range(1, len(self.levels) + 1):
            control, ancillary = parts[2 * depth - 1 : 2 * depth + 1]
            lifted += jnp.split(move(self.levels, jnp.concatenate([control, ancillary]), depth, 0), [len(control)])
        return lifted

    def total_mean(self, parts: Sequence[Array]) -> Float[Array, "..."]:
        """z̄, from the parts in their own spaces."""
        if not is_linear(self.levels):
            return self.mean(self.lift(parts))
        terms = [self.coefficient(i) * member_mean(part) for i, part in enumerate(parts)]
        return self._gather(terms, 0)

    def mean(self, images: Sequence[Array]) -> Float[Array, "..."]:
        """The mean, from images of all parts in one space."""
        return sum(self.coefficient(i) * member_mean(image) for i, image in enumerate(images))  # type: ignore[return-value]

    def rows(self, images: Sequence[Array]) -> Float[Array, "rows size"]:
        """G, from images of all parts in one space."""
        return jnp.concatenate(self._sum_blocks(self._scaled(images)))

    def state_rows(self, parts: Sequence[Array]) -> Float[Array, "rows state"]:
        """G in the full model's space, from the parts in their own."""
        return jnp.concatenate(self._state_blocks(parts))

    def variance(self, parts: Sequence[Array]) -> Float[Array, " state"]:
        """The diagonal of the covariance, from the parts in their own spaces."""
        total = jnp.zeros((), parts[0].dtype)
        for index, block in enumerate(self._state_blocks(parts)):
            total += (-1) ** (index * self.signed) * member_sum(block**2)
        return jnp.maximum(total, 0)

    def _scaled(self, parts: Sequence[Array]) -> list[Array]:
        return [self._row_coefficient(index) * scaled_anomalies(part) for index, part in enumerate(parts)]

    def _sum_blocks(self, terms: Sequence[Array]) -> list[Float[Array, "members size"]]:
        return [flatten(sum((terms[part] for part in rest), terms[first])) for first, *rest in self._blocks()]

    def _state_blocks(self, parts: Sequence[Array]) -> list[Float[Array, "members state"]]:
        linear = is_linear(self.levels)
        return self._sum_blocks(self.lift(self._scaled(parts)) if linear else self._scaled(self.lift(parts)))

    def combine(self, parts: Sequence[Array], weights: Float[Array, "count rows"], depth: int) -> Array:
        """weights · G in the space of `depth`, without forming G. The levels must be linear."""
        terms, start, below = {}, 0, lineage(self.levels, depth)
        for block in self._blocks():
            stop = start + len(parts[block[0]])
            for part in block:
                own, rows = (part + 1) // 2, scaled_anomalies(parts[part])
                rows = move(self.levels, rows, own, depth) if own in (0, *below) else rows
                mixed = matmul(self._row_coefficient(part) * weights[:, start:stop], flatten(rows))
                terms[part] = mixed.reshape(-1, *rows.shape[1:])
            start = stop
        return self._gather([terms[part] for part in sorted(terms)], depth)

    def _gather(self, terms: list[Array], depth: int) -> Array:
        """Sum one term per part at `depth`. Those of the levels above it are there already; the rest move once."""
        arrived = [0, *lineage(self.levels, depth)]
        sums = [terms[0], *(control + own for control, own in zip(terms[1::2], terms[2::2], strict=True))]
        for level in reversed(range(len(sums))):
            if level not in arrived:
                above = parent(self.levels, level)
                sums[above] += move(self.levels, sums[level], level, depth if above in arrived else above)
        return sum((sums[level] for level in arrived[1:]), sums[0])

    def perturbations(self, noise: str, scale: ArrayLike) -> tuple[list[Perturbation], ArrayLike]:
        """Each part's, and R_Z / R."""
        sizes, ratio = self.perturbation_sizes(noise, scale)
        return [Perturbation(size, partner(self.levels, part)) for part, size in enumerate(sizes)], ratio

    def perturbation_sizes(self, noise: str, scale: ArrayLike) -> tuple[Sequence[ArrayLike], ArrayLike]:
        depth = len(self.levels)
        if self.signed or depth == 0:
            return [1.0] * (2 * depth + 1), 1.0
        # An ensemble's perturbation enters Z with its own coefficient plus those of the controls below it.
        parts = range(2 * depth + 1)
        own, *entering = (sum(self._row_coefficient(part) for part in block) for block in self._blocks())
        share = sum(coefficient**2 for coefficient in entering)
        if noise == "total":
            return [jnp.sqrt((1 - own**2) / share) if partner(self.levels, part) else 1.0 for part in parts], 1.0
        return [1.0] + [scale] * (2 * depth), (1 + (own - 1) * scale) ** 2 + scale**2 * share
