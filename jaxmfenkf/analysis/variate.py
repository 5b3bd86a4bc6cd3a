"""The total variate: how the ensembles of all levels add up to one mean and one covariance."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxmfenkf.core.linalg import whitener
from jaxmfenkf.core.numerics import anomalies, flatten, matmul, member_mean, member_sum, safe_sqrt, scaled_anomalies
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.levels.level import Level, children, is_linear, lineage, move, parent

T = TypeVar("T")


class Ensembles(NamedTuple, Generic[T]):
    """The principal ensemble X, and each level's control Û and ancillary U; or anything that each of them has."""

    principal: T
    controls: tuple[T, ...] = ()
    ancillaries: tuple[T, ...] = ()

    @classmethod
    def of_parts(cls, parts: Iterable[T]) -> "Ensembles[T]":
        principal, *rest = parts
        return cls(principal, tuple(rest[::2]), tuple(rest[1::2]))

    @property
    def independent(self) -> tuple[T, ...]:
        """Those that are not tied to another, by depth."""
        return (self.principal, *self.ancillaries)

    @property
    def parts(self) -> list[T]:
        """X, Û₁, U₁, Û₂, U₂, ..."""
        return [self.principal, *(x for pair in zip(self.controls, self.ancillaries, strict=True) for x in pair)]

    def map(self, function: Callable[[T], Any]) -> "Ensembles":
        return Ensembles.of_parts(map(function, self.parts))

    def on(self, grids: Sequence[Geometry], method: str) -> "Ensembles[T]":
        """A method of each one's own geometry, applied to it."""
        own = Ensembles(grids[0], tuple(grids[1:]), tuple(grids[1:])).parts
        return Ensembles.of_parts(getattr(grid, method)(x) for grid, x in zip(own, self.parts, strict=True))


class Term(NamedTuple):
    """One of X, Û₁, U₁, ...

    Attributes:
        sign: −1 for a control.
        partner: the depth of the independent ensemble whose members it has.
    """

    depth: int
    sign: int
    partner: int


def terms_of(levels: Sequence[Level]) -> list[Term]:
    depths = range(1, len(levels) + 1)
    controls = tuple(Term(depth, -1, parent(levels, depth)) for depth in depths)
    return Ensembles(Term(0, 1, 0), controls, tuple(Term(depth, 1, depth) for depth in depths)).parts


class Variate(NamedTuple):
    """A weighted sum of the ensembles, Z = X − S(Û − U) (Popov et al. 2021, equations 4.1 and 4.29).

    Its covariance is Gᵀ diag(signs) G. In the MFEnKF a control shares its block of rows of G with its partner, and
    every sign is +. In the MLEnKF (`signed`) each ensemble has its own block, and the controls' sign is −.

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

    @property
    def terms(self) -> list[Term]:
        return terms_of(self.levels)

    def misses(self, forecasts: Ensembles) -> Float[Array, "roots roots"] | None:
        """The Gram matrix of how the levels that are tied to the full model miss its forecasts, if there are several.

        It is a sum over variables, each of which counts alike, whatever its units. A level's bias cancels in the
        filter, and so is not held against it, unless there is only one member to tell by.
        """
        roots = children(self.levels, 0)
        if len(roots) < 2:
            return None
        lifted = self.lift(forecasts)
        misses = jnp.stack([flatten(lifted.principal - lifted.controls[depth - 1]) for depth in roots])
        if len(lifted.principal) > 1:
            misses -= misses.mean(axis=1, keepdims=True)
        variances = sum(member_mean(flatten(anomalies(lifted.independent[depth])) ** 2) for depth in roots)
        sizes = jnp.mean(misses**2, axis=(0, 1)) + variances
        misses = flatten(misses * jnp.where(sizes > 0, sizes, 1)[None, None] ** -0.5)
        floor = jnp.finfo(misses.dtype).eps * misses.shape[1] / 1.001
        return lax.stop_gradient(matmul(misses, misses.T)) + floor * jnp.eye(len(roots), dtype=misses.dtype)

    def weighed(self, misses: Float[Array, "roots roots"] | None) -> "Variate":
        """With the shares of the mean of the controls that misses least. None is below 0."""
        if misses is None:
            return self
        gram = misses + jnp.diag(1e-3 * jnp.diagonal(misses))
        kept = jnp.ones(len(gram), bool)
        for _ in range(len(gram)):
            factor = whitener(jnp.where(jnp.outer(kept, kept), gram, jnp.eye(len(gram), dtype=gram.dtype)))
            weights = matmul(matmul(factor, kept.astype(gram.dtype)), factor)
            kept &= weights > 0
        return self._replace(shares=weights / weights.sum())

    def share(self, depth: int) -> Array | float:
        if self.shares is None or not depth:
            return 1.0
        return self.shares[children(self.levels, 0).index(lineage(self.levels, depth)[0])]

    def coefficient(self, term: Term) -> Array:
        """With M perfect levels side by side, a weight of ½ gives each 1/(M + 1) (Popov and Sandu 2022)."""
        nested: Any = term.sign * self.weight ** len(lineage(self.levels, term.depth))
        if self.shares is None or not term.depth:
            return nested
        return nested * self.share(term.depth) / (self.weight + (1 - self.weight) * jnp.sum(self.shares**2))

    def _row_coefficient(self, term: Term) -> Array:
        if self.shares is None or not self.pooled or not (self.signed or term.partner):
            return self.coefficient(term)
        return term.sign * safe_sqrt(self.share(term.depth))

    def blocks(self) -> list[list[Term]]:
        """The terms that add up to each block of rows."""
        if self.signed:
            return [[term] for term in self.terms]
        return [[term for term in self.terms if term.partner == own] for own in range(len(self.levels) + 1)]

    def _by_term(self, ensembles: Ensembles) -> dict[Term, Array]:
        return dict(zip(self.terms, ensembles.parts, strict=True))

    def block_sizes(self, ensembles: Ensembles) -> tuple[int, ...]:
        return tuple(len(ensembles.independent[block[0].partner]) for block in self.blocks())

    def signs(self, ensembles: Ensembles) -> Float[np.ndarray, " rows"] | None:
        if not self.signed:
            return None
        return np.concatenate([np.full(len(x), term.sign, x.dtype) for term, x in self._by_term(ensembles).items()])

    def lift(self, ensembles: Ensembles) -> Ensembles:
        """All in the full model's space. A level's control and ancillary are lifted together."""
        lifted = [ensembles.principal]
        for depth, pair in enumerate(zip(ensembles.controls, ensembles.ancillaries, strict=True), start=1):
            lifted += jnp.split(move(self.levels, jnp.concatenate(pair), depth, 0), [len(pair[0])])
        return Ensembles.of_parts(lifted)

    def total_mean(self, ensembles: Ensembles) -> Float[Array, "..."]:
        """z̄ (equation 4.11), from the ensembles in their own spaces."""
        if not is_linear(self.levels):
            return self.mean(self.lift(ensembles))
        return self._gather(self._weighted_means(ensembles), 0)

    def mean(self, images: Ensembles) -> Float[Array, "..."]:
        """The mean, from images of all ensembles in one space."""
        return sum(self._weighted_means(images).values())  # type: ignore[return-value]

    def _weighted_means(self, ensembles: Ensembles) -> dict[Term, Array]:
        return {term: self.coefficient(term) * member_mean(x) for term, x in self._by_term(ensembles).items()}

    def rows(self, images: Ensembles) -> Float[Array, "rows size"]:
        """G, from images of all ensembles in one space."""
        return jnp.concatenate(self._sum_blocks(self._scaled(images)))

    def state_rows(self, ensembles: Ensembles) -> Float[Array, "rows state"]:
        """G in the full model's space, from the ensembles in their own."""
        return jnp.concatenate(self._state_blocks(ensembles))

    def variance(self, ensembles: Ensembles, view: Callable | None = None) -> Float[Array, " state"]:
        """The diagonal of the covariance, of the full model's states or of a `view` of them."""
        blocks = zip(self.blocks(), self._state_blocks(ensembles, view), strict=True)
        return jnp.maximum(sum(terms[0].sign * member_sum(rows**2) for terms, rows in blocks), 0)

    def _scaled(self, ensembles: Ensembles) -> Ensembles:
        terms = self._by_term(ensembles).items()
        return Ensembles.of_parts(self._row_coefficient(term) * scaled_anomalies(x) for term, x in terms)

    def _sum_blocks(self, scaled: Ensembles) -> list[Float[Array, "members size"]]:
        rows = self._by_term(scaled)
        return [flatten(sum((rows[term] for term in rest), rows[first])) for first, *rest in self.blocks()]

    def _state_blocks(self, ensembles: Ensembles, view: Callable | None = None) -> list[Float[Array, "members state"]]:
        if is_linear(self.levels) and view is None:
            return self._sum_blocks(self.lift(self._scaled(ensembles)))
        return self._sum_blocks(self._scaled(self.lift(ensembles).map(view or jnp.asarray)))

    def combine(self, ensembles: Ensembles, weights: Float[Array, "count rows"], depth: int) -> Array:
        """weights · G in the space of `depth`, without forming G. The levels must be linear."""
        members = self._by_term(ensembles)
        above = (0, *lineage(self.levels, depth))
        borders = np.cumsum(self.block_sizes(ensembles))[:-1]
        mixed = {}
        for block, own in zip(self.blocks(), jnp.split(weights, borders, axis=1), strict=True):
            for term in block:
                rows = scaled_anomalies(members[term])
                if term.depth in above:
                    rows = move(self.levels, rows, term.depth, depth)
                mixed[term] = matmul(self._row_coefficient(term) * own, flatten(rows)).reshape(-1, *rows.shape[1:])
        return self._gather(mixed, depth)

    def _gather(self, summands: dict[Term, Array], depth: int) -> Array:
        """Their sum at `depth`. Those of the levels above it are there already; the rest move once."""
        arrived = [0, *lineage(self.levels, depth)]
        named = Ensembles.of_parts(summands[term] for term in self.terms)
        sums = [named.principal, *map(jnp.add, named.controls, named.ancillaries)]
        for level in reversed(range(len(sums))):
            if level not in arrived:
                above = parent(self.levels, level)
                sums[above] += move(self.levels, sums[level], level, depth if above in arrived else above)
        return sum((sums[level] for level in arrived[1:]), sums[0])

    def perturbation_sizes(self, noise: str, scale: ArrayLike) -> tuple[Sequence[ArrayLike], ArrayLike]:
        """Of each term's observation perturbations, in units of √R; and R_Z / R (equations 4.12 to 4.16)."""
        if self.signed or not self.levels:
            return [1.0] * len(self.terms), 1.0
        # An ensemble's perturbation enters Z with its own coefficient plus those of the controls below it.
        own, *entering = (sum(map(self._row_coefficient, block)) for block in self.blocks())
        share = sum(coefficient**2 for coefficient in entering)
        if noise == "total":
            return [jnp.sqrt((1 - own**2) / share) if term.partner else 1.0 for term in self.terms], 1.0
        return [scale if term.depth else 1.0 for term in self.terms], (1 + (own - 1) * scale) ** 2 + scale**2 * share
