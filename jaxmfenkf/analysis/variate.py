"""The total variate: how the ensembles of all levels add up to one mean and one covariance.

With one level it is Z = X − wΦ(Û − U). X is the principal ensemble, of the full model. Û is its control, which the
cheap model forecasts from the same states, and U the ancillary, a larger ensemble of the cheap model. Φ lifts.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxmfenkf.core.linalg import whitener
from jaxmfenkf.core.numerics import (
    Ensemble,
    anomalies,
    flatten,
    matmul,
    member_mean,
    member_sum,
    safe_sqrt,
    scaled_anomalies,
)
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.levels.displacement import Displacement, shifted_gap
from jaxmfenkf.levels.hierarchy import children, is_linear, lineage, move, parent
from jaxmfenkf.levels.level import Level
from jaxmfenkf.levels.positions import is_coarser_grid

T = TypeVar("T")
Other = TypeVar("Other")

# The Gram matrix of the forecast errors of the levels that work side by side.
LevelErrors = Float[Array, "roots roots"]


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
        """X, U₁, U₂, ...: those whose members are their own, by depth."""
        return (self.principal, *self.ancillaries)

    @property
    def parts(self) -> list[T]:
        """X, Û₁, U₁, Û₂, U₂, ..."""
        parts = [self.principal]
        for control, ancillary in zip(self.controls, self.ancillaries, strict=True):
            parts += [control, ancillary]
        return parts

    def map(self, function: Callable[[T], Other]) -> "Ensembles[Other]":
        return Ensembles.of_parts(map(function, self.parts))

    def _by_depth(self, functions: Sequence[Callable]) -> "Ensembles[T]":
        cheap = tuple(functions[1:])
        pairs = zip(Ensembles(functions[0], cheap, cheap).parts, self.parts, strict=True)
        return Ensembles.of_parts(function(part) for function, part in pairs)

    def transformed(self, grids: Sequence[Geometry]) -> "Ensembles[T]":
        """In the variables that the analysis works on. `grids` are by depth."""
        return self._by_depth([grid.transformed for grid in grids])

    def untransformed(self, grids: Sequence[Geometry]) -> "Ensembles[T]":
        return self._by_depth([grid.untransformed for grid in grids])

    def constrained(self, grids: Sequence[Geometry]) -> "Ensembles[T]":
        """Within their bounds."""
        return self._by_depth([grid.constrain for grid in grids])

    def bounded(self, grids: Sequence[Geometry]) -> "Ensembles[T]":
        """The same, for transformed ensembles."""
        return self._by_depth([grid.bound for grid in grids])


class Term(NamedTuple):
    """One of X, Û₁, U₁, ... in the sum that makes Z.

    Attributes:
        depth: of its model. The full model has 0.
        sign: −1 for a control.
        partner: the depth of the independent ensemble whose members it follows.
    """

    depth: int
    sign: int
    partner: int


def terms_of(levels: Sequence[Level]) -> list[Term]:
    terms = [Term(depth=0, sign=1, partner=0)]
    for depth in range(1, len(levels) + 1):
        terms.append(Term(depth, sign=-1, partner=parent(levels, depth)))
        terms.append(Term(depth, sign=1, partner=depth))
    return terms


class PerturbationSizes(NamedTuple):
    """
    Attributes:
        by_term: of each ensemble's observation perturbations, in units of √R.
        total_variance: R_Z / R, the error that those give the total variate.
    """

    by_term: Sequence[ArrayLike]
    total_variance: ArrayLike


class Variate(NamedTuple):
    """Z, as a weighted sum of the ensembles (equations 4.1 and 4.29). Its covariance is Gᵀ diag(signs) G.

    G has a row for each independent member. In the MFEnKF a control shares its partner's rows, and every sign is +.
    Methods that take `images` work on anything that all ensembles have in one space, such as their predicted values.

    Attributes:
        weight: w, on each level's Û − U.
        signed: as in the MLEnKF, each ensemble has its own rows, and those of the controls count negatively.
        pooled: the covariances of side-by-side levels are estimates of one, and are averaged. Otherwise they are those
            of independent terms of a sum.
        level_weights: if several levels work side by side, how much each counts. They sum to 1.
        displacements: of each level, if it has one. They add small scales to its anomalies when those are lifted.
        displaces_members: otherwise only the mean's increment gets those small scales.
    """

    levels: Sequence[Level]
    weight: ArrayLike
    signed: bool
    pooled: bool = False
    level_weights: Float[Array, " roots"] | None = None
    displacements: tuple[Displacement | None, ...] = ()
    displaces_members: bool = True

    @property
    def terms(self) -> list[Term]:
        return terms_of(self.levels)

    def _by_term(self, ensembles: Ensembles) -> dict[Term, Array]:
        return dict(zip(self.terms, ensembles.parts, strict=True))

    # The mean and the covariance.

    def coefficient(self, term: Term) -> ArrayLike:
        """1 for X, −w for Û and w for U, with a further w for each level between."""
        coefficient = term.sign * self.weight ** len(lineage(self.levels, term.depth))
        if self.level_weights is None or term.depth == 0:
            return coefficient
        # With M perfect levels side by side, a weight of ½ gives each 1/(M + 1) (Popov and Sandu 2022).
        normalization = self.weight + (1 - self.weight) * jnp.sum(self.level_weights**2)
        return coefficient * self.level_weight(term.depth) / normalization

    def mean(self, images: Ensembles) -> Float[Array, "..."]:
        """z̄ = x̄ − w(mean Û − mean U), equation 4.11."""
        return _added(self._weighted_means(images).values())

    def rows(self, images: Ensembles) -> Float[Array, "rows size"]:
        """G = [A_X − wA_Û; wA_U], where A holds an ensemble's anomalies over √(N − 1)."""
        return jnp.concatenate(self._blocks_of_rows(self._weighted_anomalies(images)))

    def sample_anomalies(self, images: Ensembles, count: int) -> Float[Array, "count ..."]:
        """Of `count` samples of Z, made from the first members of each ensemble."""
        picked = images.map(lambda members: members[np.arange(count) % len(members)])
        return anomalies(_added(self._row_coefficient(term) * x for term, x in self._by_term(picked).items()))

    def _weighted_means(self, ensembles: Ensembles) -> dict[Term, Array]:
        return {term: member_mean(x) * self.coefficient(term) for term, x in self._by_term(ensembles).items()}

    def _row_coefficient(self, term: Term) -> ArrayLike:
        is_averaged = self.pooled and self.level_weights is not None and (self.signed or term.partner > 0)
        if is_averaged:
            return term.sign * safe_sqrt(self.level_weight(term.depth))
        return self.coefficient(term)

    def _weighted_anomalies(self, ensembles: Ensembles) -> Ensembles:
        terms = self._by_term(ensembles).items()
        return Ensembles.of_parts(self._row_coefficient(term) * scaled_anomalies(x) for term, x in terms)

    def blocks(self) -> list[list[Term]]:
        """For each block of G's rows, the terms that add up to it."""
        if self.signed:
            return [[term] for term in self.terms]
        return [[term for term in self.terms if term.partner == depth] for depth in range(len(self.levels) + 1)]

    def _blocks_of_rows(self, weighted: Ensembles) -> list[Float[Array, "members size"]]:
        by_term = self._by_term(weighted)
        return [flatten(_added(by_term[term] for term in block)) for block in self.blocks()]

    def block_sizes(self, ensembles: Ensembles) -> tuple[int, ...]:
        return tuple(len(ensembles.independent[block[0].partner]) for block in self.blocks())

    def signs(self, ensembles: Ensembles) -> Float[np.ndarray, " rows"] | None:
        """None if all are +."""
        if not self.signed:
            return None
        return np.concatenate([np.full(len(x), term.sign, x.dtype) for term, x in self._by_term(ensembles).items()])

    def perturbation_sizes(self, noise: str, scale: ArrayLike) -> PerturbationSizes:
        """Equations 4.12 to 4.16. `noise` is "total" for the paper's approach (i), and "control" for (ii)."""
        if self.signed or not self.levels:
            return PerturbationSizes([1.0] * len(self.terms), 1.0)
        # An ensemble's perturbation enters Z with its own coefficient, plus those of the controls that follow it.
        principal, *ancillaries = (sum(map(self._row_coefficient, block)) for block in self.blocks())
        from_ancillaries = sum(coefficient**2 for coefficient in ancillaries)
        if noise == "total":
            size = jnp.sqrt((1 - principal**2) / from_ancillaries)
            return PerturbationSizes([size if term.partner else 1.0 for term in self.terms], 1.0)
        from_principal = (1 + (principal - 1) * scale) ** 2
        sizes = [scale if term.depth else 1.0 for term in self.terms]
        return PerturbationSizes(sizes, from_principal + scale**2 * from_ancillaries)

    # The same, from ensembles that each lie in their own model's space.

    def lift(self, ensembles: Ensembles) -> Ensembles:
        """All in the full model's space."""
        lifted = [ensembles.principal]
        pairs = zip(ensembles.controls, ensembles.ancillaries, strict=True)
        for depth, (control, ancillary) in enumerate(pairs, start=1):
            both = move(self.levels, jnp.concatenate([control, ancillary]), depth, 0)
            lifted += [self._displaced(own, depth) for own in jnp.split(both, [len(control)])]
        return Ensembles.of_parts(lifted)

    def about(self, forecasts: Ensembles, grid: Geometry) -> "Variate":
        """With the levels' displacements, which depend on the full model's forecast."""
        mean = member_mean(forecasts.principal)
        found = tuple(
            Displacement.about(mean, ancillary, self.levels, depth, grid)
            for depth, ancillary in enumerate(forecasts.ancillaries, start=1)
        )
        return self._replace(displacements=found if any(found) else ())

    def with_shifted_gaps(self, forecasts: Ensembles, grids: Sequence[Geometry]) -> Ensembles:
        """Each member of a displaced grid level gains its own share of what that level missed in this forecast."""
        parts = [forecasts.principal]
        pairs = zip(self.levels, forecasts.controls, forecasts.ancillaries, strict=True)
        for depth, (level, control, ancillary) in enumerate(pairs, start=1):
            above = parent(self.levels, depth)
            if level.displacement is not None and is_coarser_grid(level, grids[above]):
                centre = member_mean(control)
                gap = member_mean(level.project(forecasts.independent[above])) - centre
                both = jnp.concatenate([anomalies(control), anomalies(ancillary)])
                # A factor over 1 makes up for the lift's lack of small scales, which the gap does not share.
                gained = jnp.minimum(level.displacement, 1) * shifted_gap(grids[depth], centre, gap, both)
                control += gained[: len(control)]
                ancillary += gained[len(control) :]
            parts += [control, ancillary]
        return Ensembles.of_parts(parts)

    def displacement(self, increment: Float[Array, "..."]) -> Float[Array, "..."]:
        """The small scales that go with an increment of the mean."""
        return _added(self.level_weight(own.depth) * own(increment[None])[0] for own in self.displacements if own)

    def fading(self, increment: Float[Array, "..."]) -> Float[Array, "..."]:
        """Of the mean's small scales, where the displaced levels leave their place uncertain."""
        if not self.displacements:
            return jnp.zeros_like(increment)
        return _added(self.level_weight(own.depth) * own.fading(increment) for own in self.displacements if own)

    def _displaced(self, lifted: Ensemble, depth: int) -> Ensemble:
        displacement = self.displacements[depth - 1] if self.displacements else None
        if displacement is None or len(lifted) == 1 or not self.displaces_members:
            return lifted
        return lifted + displacement(anomalies(lifted))

    def state_mean(self, ensembles: Ensembles) -> Float[Array, "..."]:
        """z̄. With linear maps, only the means are lifted."""
        if is_linear(self.levels):
            return self._added_at(0, self._weighted_means(ensembles))
        return self.mean(self.lift(ensembles))

    def state_rows(self, ensembles: Ensembles) -> Float[Array, "rows state"]:
        """G."""
        return jnp.concatenate(self._state_blocks(ensembles, None))

    def variance(self, ensembles: Ensembles, view: Callable | None = None) -> Float[Array, " state"]:
        """The diagonal of the covariance: of the full model's states, or of a function `view` of them."""
        blocks = zip(self.blocks(), self._state_blocks(ensembles, view), strict=True)
        return jnp.maximum(_added(terms[0].sign * member_sum(rows**2) for terms, rows in blocks), 0)

    def _state_blocks(self, ensembles: Ensembles, view: Callable | None) -> list[Float[Array, "members state"]]:
        if is_linear(self.levels) and view is None:
            return self._blocks_of_rows(self.lift(self._weighted_anomalies(ensembles)))
        lifted = self.lift(ensembles)
        if view is not None:
            lifted = lifted.map(view)
        return self._blocks_of_rows(self._weighted_anomalies(lifted))

    def combine(self, ensembles: Ensembles, weights: Float[Array, "count rows"], depth: int) -> Array:
        """weights · G in the space of `depth`, without forming G. The maps must be linear."""
        members = self._by_term(ensembles)
        above = (0, *lineage(self.levels, depth))
        borders = np.cumsum(self.block_sizes(ensembles))[:-1]
        combined = {}
        for block, own_weights in zip(self.blocks(), jnp.split(weights, borders, axis=1), strict=True):
            for term in block:
                rows = scaled_anomalies(members[term])
                if term.depth in above:
                    rows = move(self.levels, rows, term.depth, depth)
                flat = matmul(self._row_coefficient(term) * own_weights, flatten(rows))
                combined[term] = flat.reshape(-1, *rows.shape[1:])
        return self._added_at(depth, combined)

    def _added_at(self, depth: int, summands: dict[Term, Array]) -> Array:
        """Their sum in the space of `depth`. Those of the levels above it are there already; the rest move once."""
        arrived = [0, *lineage(self.levels, depth)]
        sums = [_added(x for term, x in summands.items() if term.depth == own) for own in range(len(self.levels) + 1)]
        for own in reversed(range(len(sums))):
            if own not in arrived:
                above = parent(self.levels, own)
                target = depth if above in arrived else above
                sums[above] += move(self.levels, sums[own], own, target)
        return _added(sums[own] for own in arrived)

    # Levels that work side by side count by how well they follow the full model.

    def level_weight(self, depth: int) -> Array | float:
        if self.level_weights is None or depth == 0:
            return 1.0
        root = lineage(self.levels, depth)[0]
        return self.level_weights[children(self.levels, 0).index(root)]

    def level_errors(self, forecasts: Ensembles) -> LevelErrors | None:
        """How their controls miss the full model's forecasts, or None if there are not several.

        It is a sum over variables, each of which counts alike, whatever its units.
        """
        roots = children(self.levels, 0)
        if len(roots) < 2:
            return None
        lifted = self.lift(forecasts)
        errors = jnp.stack([flatten(lifted.principal - lifted.controls[depth - 1]) for depth in roots])
        if len(lifted.principal) > 1:  # A level's bias cancels in the filter, so it is not held against it.
            errors -= errors.mean(axis=1, keepdims=True)

        variances = sum(member_mean(flatten(anomalies(lifted.independent[depth])) ** 2) for depth in roots)
        sizes = jnp.mean(errors**2, axis=(0, 1)) + variances
        errors = flatten(errors * jnp.where(sizes > 0, sizes, 1)[None, None] ** -0.5)
        rounding = jnp.finfo(errors.dtype).eps * errors.shape[1] / 1.001
        return lax.stop_gradient(matmul(errors, errors.T)) + rounding * jnp.eye(len(roots), dtype=errors.dtype)

    def weighted_by(self, errors: LevelErrors | None) -> "Variate":
        """With the `level_weights` whose mean of the controls misses least. None of them is negative."""
        if errors is None:
            return self
        gram = errors + jnp.diag(1e-3 * jnp.diagonal(errors))
        identity = jnp.eye(len(gram), dtype=gram.dtype)
        kept = jnp.ones(len(gram), bool)
        for _ in range(len(gram)):
            factor = whitener(jnp.where(jnp.outer(kept, kept), gram, identity))
            weights = matmul(matmul(factor, kept.astype(gram.dtype)), factor)
            kept &= weights > 0
        return self._replace(level_weights=weights / weights.sum())

    def weighted_for(self, forecasts: Ensembles) -> "Variate":
        return self.weighted_by(self.level_errors(forecasts))


def _added(arrays: Iterable[ArrayLike]) -> Array:
    return jnp.asarray(functools.reduce(jnp.add, arrays))
