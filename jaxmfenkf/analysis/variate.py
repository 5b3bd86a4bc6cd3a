"""The total variate: how the ensembles of all levels add up to one mean and one covariance."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmfenkf.core.numerics import Ensemble, flatten, matmul, member_mean, member_sum, scaled_anomalies
from jaxmfenkf.levels.level import Level, is_linear, move


def interleave(ensembles: Sequence[Ensemble], controls: Sequence[Ensemble]) -> list[Ensemble]:
    """X, Û₁, U₁, Û₂, U₂, ..."""
    return [ensembles[0], *(part for pair in zip(controls, ensembles[1:], strict=True) for part in pair)]


class Variate(NamedTuple):
    """A weighted sum of parts: the ensembles X, Û₁, U₁, Û₂, U₂, ... in that order.

    Part i lives at depth (i + 1) // 2 and shares its members with ensemble i // 2. Its covariance is
    Gᵀ diag(signs) G. In the MFEnKF a control shares its block of rows of G with the ensemble above it, and
    every sign is +. In the MLEnKF (`signed`) each part has its own block, and the controls' sign is −.
    """

    levels: Sequence[Level]
    weight: ArrayLike
    signed: bool

    def coefficient(self, part: int) -> Array:
        return (-1) ** part * self.weight ** ((part + 1) // 2)

    def _blocks(self) -> list[list[int]]:
        parts = list(range(2 * len(self.levels) + 1))
        return [[part] for part in parts] if self.signed else [parts[i : i + 2] for i in parts[::2]]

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
        return [self.coefficient(index) * scaled_anomalies(part) for index, part in enumerate(parts)]

    def _sum_blocks(self, terms: Sequence[Array]) -> list[Float[Array, "members size"]]:
        return [flatten(sum((terms[part] for part in rest), terms[first])) for first, *rest in self._blocks()]

    def _state_blocks(self, parts: Sequence[Array]) -> list[Float[Array, "members state"]]:
        linear = is_linear(self.levels)
        return self._sum_blocks(self.lift(self._scaled(parts)) if linear else self._scaled(self.lift(parts)))

    def combine(self, parts: Sequence[Array], weights: Float[Array, "count rows"], depth: int) -> Array:
        """weights · G in the space of `depth`, without forming G. The levels must be linear."""
        terms, start = [], 0
        for block in self._blocks():
            stop = start + len(parts[block[0]])
            for part in block:
                rows = scaled_anomalies(parts[part])
                rows = move(self.levels, rows, (part + 1) // 2, max(depth, (part + 1) // 2))
                mixed = matmul(self.coefficient(part) * weights[:, start:stop], flatten(rows))
                terms.append(mixed.reshape(-1, *rows.shape[1:]))
            start = stop
        return self._gather(terms, depth)

    def _gather(self, terms: list[Array], depth: int) -> Array:
        """Sum one term per part at `depth`, lifting the deeper ones, once for each level."""
        for level in range(len(self.levels), depth, -1):
            *terms, above, control, ancillary = terms
            terms.append(above + self.levels[level - 1].lift(control + ancillary))
        return sum(terms[1:], terms[0])

    def perturbation_sizes(self, noise: str, scale: ArrayLike) -> tuple[Sequence[ArrayLike], ArrayLike]:
        """The size of each part's observation perturbations in units of √R, and R_Z / R."""
        depth = len(self.levels)
        if self.signed or depth == 0:
            return [1.0] * (2 * depth + 1), 1.0
        # An ancillary's perturbation enters Z with its own coefficient plus that of the control below it.
        entering = [self.coefficient(2 * d) + (d < depth) * self.coefficient(2 * d + 1) for d in range(1, depth + 1)]
        share = sum(coefficient**2 for coefficient in entering)
        if noise == "total":
            return [1.0, 1.0] + [jnp.sqrt((1 - (1 - self.weight) ** 2) / share)] * (2 * depth - 1), 1.0
        return [1.0] + [scale] * (2 * depth), (1 - self.weight * scale) ** 2 + scale**2 * share
