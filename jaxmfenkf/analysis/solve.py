"""The small linear algebra at the heart of every analysis, on whitened observations.

With C the whitened forecast covariance, everything is built from factors of (I + C)⁻¹ whose entries are at most 1,
so that an observation a million times more precise than the rest costs the others no digits.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from jaxmfenkf.core.factorization import factorization
from jaxmfenkf.core.linalg import (
    Square,
    cholesky,
    eigh,
    jacobi_eigh,
    modulus,
    solve_in_eigenvectors,
    solve_lower,
    solve_transposed,
    stacked_qr,
    symmetric,
    whitener,
)
from jaxmfenkf.core.loops import any_in_batch, branch
from jaxmfenkf.core.numerics import einsum, matmul


class Innovations(NamedTuple):
    """Rows in observation space that a gain is applied to.

    The first `means` rows move means. The others move anomalies.
    """

    rows: Float[Array, "rows count"]
    means: int


class Evidence(NamedTuple):
    """What an innovation d says about the forecast covariance C, when R = I.

    Attributes:
        deviance: dᵀ(I + C)⁻¹d + log det(I + C).
        score, information: the slope and expected curvature of the log-likelihood in the logarithm of C's scale.
    """

    deviance: Scalar
    score: Scalar
    information: Scalar


class System(NamedTuple):
    """A solve is rows · left · rightᵀ.

    Attributes:
        root: triangular, with root · rootᵀ = (I + C)⁻¹ in the space that is solved in.
        reducer: if set, anomalies take the reduced gain of Andrews (1968), (I + C + (I + C)^½)⁻¹. It is that
            gain's extra factor (I + |root|)⁻¹, as a whitener.
    """

    left: Float[Array, "count k"]
    right: Float[Array, "size k"]
    root: Square
    reducer: Square | None

    @classmethod
    def of(cls, left: Array, right: Array, root: Square, covariance: Square, square_root: bool) -> "System":
        if not square_root:
            return cls(left, right, root, None)
        return cls(left, right, root, whitener(_identity(root) + _symmetric_root(root, covariance)))

    @property
    def is_reduced(self) -> bool:
        return self.reducer is not None

    def reduced(self, rows: Float[Array, "rows k"]) -> Float[Array, "rows k"]:
        """Times the reduced gain's extra factor."""
        if self.reducer is None:
            return rows
        return matmul(matmul(rows, self.reducer.T), self.reducer)

    def halfway(self, innovations: Innovations) -> Float[Array, "rows k"]:
        """A solve, but for its last product with `right`."""
        rows = matmul(innovations.rows, self.left)
        if self.reducer is None:
            return rows
        of_means, of_anomalies = jnp.split(rows, [innovations.means])
        return jnp.concatenate([of_means, self.reduced(of_anomalies)])

    def solve(self, innovations: Innovations) -> Float[Array, "rows size"]:
        return matmul(self.halfway(innovations), self.right.T)

    def evidence(self, distance: Scalar, explained: Scalar) -> Evidence:
        influence = _identity(self.root) - matmul(self.root.T, self.root)
        deviance = distance - 2 * jnp.sum(jnp.log(jnp.diagonal(self.root)))
        return Evidence(deviance, (explained - jnp.trace(influence)) / 2, jnp.sum(influence**2) / 2)


def _symmetric_root(root: Square, covariance: Square) -> Square:
    """(rootᵀ · root)^½. The largest row sum of C bounds its eigenvalues, and so the least singular value of `root`."""
    least = (1 + 1.01 * jnp.abs(lax.stop_gradient(covariance)).sum(axis=1).max()) ** -0.5
    return modulus(root, least)


def ensemble_transform(covariance: Square) -> Square:
    """The symmetric (I + C)^−½."""
    return _symmetric_root(whitener(_plus_identity(covariance)), covariance)


def _identity(like: Square) -> Square:
    return jnp.eye(len(like), dtype=like.dtype)


def _plus_identity(covariance: Square) -> Square:
    """Rounding in a huge, singular C must not cost I + C its definiteness. Each row has its own floor, usually 1."""
    sizes = jnp.sqrt(jnp.maximum(jnp.diagonal(covariance), 1))
    rounding = 2 * jnp.finfo(sizes.dtype).eps * sizes * matmul(jnp.abs(covariance), 1 / sizes)
    return covariance + jnp.diag(jnp.maximum(rounding, 1))


def covariance_system(covariance: Square, square_root: bool) -> System:
    """For rows · (I + C)⁻¹, given C itself."""
    root = whitener(_plus_identity(covariance)).T
    return System.of(root, root, root, covariance, square_root)


def covariance_evidence(system: System, innovation: Float[Array, " count"]) -> Evidence:
    halfway = matmul(innovation, system.root)
    distance = jnp.sum(halfway**2)
    return system.evidence(distance, distance - jnp.sum(matmul(system.root, halfway) ** 2))


class CholeskySystem(NamedTuple):
    """I + C = lower · lowerᵀ. With many observations, substitution is quicker than forming the inverse factor."""

    lower: Square

    @classmethod
    def of(cls, covariance: Square) -> "CholeskySystem":
        return cls(cholesky(_plus_identity(covariance)))

    def solve(self, innovations: Innovations) -> Float[Array, "rows count"]:
        halfway = solve_lower(self.lower, innovations.rows.T)
        return solve_transposed(self.lower, halfway).T

    def evidence(self, innovation: Float[Array, " count"]) -> Evidence:
        # Only an adaptive filter reads the score and the information. For any other, the compiler drops the inverse.
        root = solve_transposed(self.lower, _identity(self.lower))
        evidence = covariance_evidence(System(root, root, root, None), innovation)
        distance = jnp.sum(solve_lower(self.lower, innovation[:, None]) ** 2)
        return evidence._replace(deviance=distance + 2 * jnp.sum(jnp.log(jnp.diagonal(self.lower))))


def ensemble_system(observed: Float[Array, "rows count"], blocks: tuple[int, ...], square_root: bool) -> System:
    """For weights on the rows, when C = observedᵀ · observed. It is solved in whichever space is smaller.

    `blocks` are the lengths of the leading stretches of rows that each sum to zero.
    """
    by_rows = solves_by_rows(observed, blocks)
    tall = observed.T if by_rows else observed
    gram = einsum("ik,jk->ij", tall.T, tall.T)

    def by_cholesky(tall: Array, gram: Square) -> tuple[Array, Square, Square]:
        root = whitener(gram + _identity(gram)).T
        return matmul(tall, root), root, root

    def by_qr(tall: Array, _: Square) -> tuple[Array, Square, Square]:
        if not by_rows:
            long, root = stacked_qr(tall)
            return long, root, root
        basis = _centred_basis(len(observed), blocks).astype(tall.dtype)
        long, root = stacked_qr(matmul(basis.T, tall.T).T)
        return long, matmul(basis, root), root

    # The Gram matrix squares the condition number, so it serves only while that costs few digits.
    squared_too_far = jnp.sum(gram**2) > float(jnp.finfo(gram.dtype).eps) ** -1.2
    long, short, root = branch(squared_too_far, by_qr, by_cholesky, tall, gram)
    left, right = (long, short) if by_rows else (short, long)
    return System.of(left, right, root, gram, square_root)


def ensemble_evidence(system: System, innovation: Float[Array, " count"], by_rows: bool) -> Evidence:
    halfway = matmul(innovation, system.left)
    explained = jnp.sum(matmul(system.right, halfway) ** 2)
    if not by_rows:
        return system.evidence(jnp.sum(halfway**2), explained)
    return system.evidence(explained + jnp.sum((innovation - matmul(system.left, halfway)) ** 2), explained)


def solves_by_rows(observed: Float[Array, "rows count"], blocks: tuple[int, ...]) -> bool:
    return len(observed) - len(blocks) <= observed.shape[1]


@functools.lru_cache(maxsize=8)
def _centred_basis(size: int, blocks: tuple[int, ...]) -> Float[np.ndarray, "size size"]:
    """Orthonormal directions across the members, and last a column of zeros for the sum of each block.

    Those sums are zero but for rounding, which precise observations would take for spread. The directions are
    arbitrary, so that no observation's row starts with a zero: that does the work of pivoting.
    """
    directions = np.random.default_rng(0).normal(size=(size, size))
    borders = np.cumsum([0, *blocks])
    for index in range(len(blocks)):
        directions[:, index] = (np.arange(size) >= borders[index]) & (np.arange(size) < borders[index + 1])
    return np.roll(np.linalg.qr(directions)[0] * (np.arange(size) >= len(blocks)), -len(blocks), axis=1)


Sizes = Float[Array, " k"]


def _decompose(matrix: Square, sizes: Sizes) -> tuple[Sizes, Square, Bool[Array, " k"]]:
    """Eigenvalues, eigenvectors, and which are positive by more than rounding."""
    eps = float(jnp.finfo(matrix.dtype).eps)

    def even() -> tuple[Sizes, Square, Array]:
        values, vectors = eigh(matrix)
        return values, vectors, values > 8 * eps * jnp.maximum(jnp.abs(values).max(), sizes.max())

    def graded() -> tuple[Sizes, Square, Array]:
        values, vectors = jacobi_eigh(matrix)
        return values, vectors, values > 8 * eps * matmul(jnp.sqrt(sizes), jnp.abs(vectors)) ** 2

    least = jnp.maximum(jnp.min(jnp.where(sizes > 0, sizes, jnp.inf)), 1)
    return lax.cond(any_in_batch(sizes.max() > eps**-0.4 * least), graded, even)


@factorization()
def positive_part(matrix: Square, sizes: Sizes) -> tuple[Square, ...]:
    """`matrix` in its positive directions, and the projector on them. Its rounding follows `sizes` on the diagonal."""
    values, vectors, kept = _decompose(matrix, sizes)
    return tuple(matmul(vectors * jnp.where(kept, x, 0)[None], vectors.T) for x in (values, 1))


@positive_part.defjvp
def _positive_part_jvp(
    primals: tuple[Square, Sizes], tangents: tuple[Square, Sizes]
) -> tuple[tuple[Square, ...], tuple[Square, ...]]:
    # Daleckii-Krein: divided differences of each function, which are its slope where both eigenvalues are on one side.
    results = positive_part(*primals)
    change = symmetric(tangents[0])
    values, vectors, kept = _decompose(*lax.stop_gradient(primals))
    across = kept[:, None] != kept[None]
    gaps = jnp.where(across, values[:, None] - values[None], 1)
    rotated = matmul(matmul(vectors.T, change), vectors)

    def change_of(mapped: Sizes, slope: Array) -> Square:
        divided = jnp.where(across, (mapped[:, None] - mapped[None]) / gaps, slope[None])
        return matmul(matmul(vectors, divided * rotated), vectors.T)

    precise = [change_of(jnp.where(kept, values, 0), kept), change_of(kept.astype(values.dtype), jnp.zeros_like(kept))]
    # The eigenvectors have no derivative. The difference below is zero, and supplies the second derivative instead.
    point: tuple[Square, Square, Square] = (primals[0], results[0], results[1])
    live = _smooth_changes(*point, change, vectors, jnp.abs(gaps))
    frozen = _smooth_changes(*lax.stop_gradient(point), change, vectors, jnp.abs(gaps))
    return results, tuple(x + (a - b) for x, a, b in zip(precise, live, frozen, strict=True))


def _smooth_changes(
    matrix: Square, positive: Square, projector: Square, change: Square, vectors: Square, gaps: Square
) -> tuple[Square, Square]:
    """The changes of `positive_part`, from the projector's staying a projector that commutes with the matrix.

    They can be differentiated again, but lose digits when some observations are far more precise than others.
    """
    complement = _identity(projector) - projector

    def across(x: Square, sign: int) -> Square:
        return matmul(matmul(projector, x), complement) + sign * matmul(matmul(complement, x), projector)

    def operator(x: Square) -> Square:
        return across(matmul(matrix, x) - matmul(x, matrix), -1) + x - across(x, 1)

    turn = solve_in_eigenvectors(operator, across(change, 1), vectors, gaps)
    return matmul(matmul(projector, change), projector) + 2 * symmetric(matmul(turn, positive)), turn
