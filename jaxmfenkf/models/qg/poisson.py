"""Direct solvers of (F − Δ)ψ = ω with zero walls. Both start from a sine transform in x."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmfenkf.core.numerics import einsum, materialize, matmul
from jaxmfenkf.geometry.grid import sine_matrix
from jaxmfenkf.models.qg.layout import FlatLayout, Packed

SOLVERS = ("auto", "blocks", "matmul")
_CACHED_ENTRIES, _WIDE = 2**21, 48


@functools.partial(jax.jit, static_argnums=(0, 2))  # Every stage of a step then shares one trace.
def solve_poisson(layout: FlatLayout, omega: Packed, solver: str) -> Packed:
    """ψ from ω. "blocks" is the fastest on a CPU; "matmul" is all matrix products, for accelerators."""
    blocks = (
        functools.partial(_solve_halved, layout) if _halves(layout) else functools.partial(_solve, layout, _blocks_in_y)
    )
    dense = _with_runs_as_members(functools.partial(_solve, layout, _dense_in_y))
    solve: Callable[[Packed], Packed]
    if solver == "auto":
        solve = functools.partial(lax.platform_dependent, cpu=blocks, default=dense)
    else:
        solve = blocks if solver == "blocks" else dense
    # The operator is symmetric, so its derivative in either mode is this same fast solve.
    return lax.custom_linear_solve(layout.curl, omega, lambda _, rhs: solve(rhs), symmetric=True)


def _with_runs_as_members(solve: Callable[[Packed], Packed]) -> Callable[[Packed], Packed]:
    """Under `vmap`, a leading axis would cost two transposes in every solve."""
    together = jax.custom_batching.custom_vmap(solve)

    @together.def_vmap
    def rule(runs: int, _: object, omega: Packed) -> tuple[Packed, bool]:
        by_row = omega.swapaxes(0, 1)
        return together(lax.collapse(by_row, 1, 3)).reshape(by_row.shape).swapaxes(0, 1), True

    return together


def laplacian_spectrum(size: int, spacing: float) -> Float[np.ndarray, " size"]:
    """The eigenvalues of minus the second difference."""
    return (2 / spacing * np.sin(np.pi / 2 * np.arange(1, size + 1) / (size + 1))) ** 2


def _solve(layout: FlatLayout, in_y: Callable[[FlatLayout, Packed], Packed], omega: Packed) -> Packed:
    sines = np.pad(sine_matrix(layout.nx), (1, 0))
    return _along_x(in_y(layout, _along_x(omega, sines)), sines)


def _along_x(field: Packed, matrix: Float[np.ndarray, "width width"]) -> Packed:
    return matmul(field.reshape(-1, len(matrix)), matrix.astype(field.dtype)).reshape(field.shape)


def _even_rows(layout: FlatLayout) -> FlatLayout:
    return FlatLayout(layout.nx, layout.ny // 2)


def _halves(layout: FlatLayout) -> bool:
    """Whether the grid is wide enough for that to pay, and its rows fall into pairs, and those into blocks."""
    return (
        min(layout.nx, 3 * layout.ny) >= _WIDE
        and (layout.ny + 1) % (2 * _even_rows(layout).block) == 0
        and layout.rows % 2 == 0
    )


def _solve_halved(layout: FlatLayout, omega: Packed) -> Packed:
    """One step of cyclic reduction (Hockney 1965) leaves the even rows to transform. The odd ones then follow.

    With T = 2 + dy²(F − ∂²/∂x²), −ψ[j−2] + (T² − 2)ψ[j] − ψ[j+2] = dy²(ω[j−1] + Tω[j] + ω[j+1]).
    """
    count, row, columns = (layout.ny + 1) // 2, omega[0].size, np.arange(layout.nx + 1)[None, None]
    coupling, sines = (layout.dy / layout.dx) ** 2, np.pad(sine_matrix(layout.nx), (1, 0))

    def beside_even(north: int = 0, east: int = 0) -> Array:
        start = (2 + north) * row + east
        return omega.reshape(-1)[start : start + 2 * (count - 1) * row].reshape(-1, 2, *omega.shape[1:])[:, 0]

    west, east = ((coupling * inside).astype(omega.dtype) for inside in (columns > 1, columns < layout.nx))
    load = beside_even(north=-1) + (2 + layout.dy**2 * layout.screening + 2 * coupling) * beside_even()
    load += beside_even(north=1) - west * beside_even(east=-1) - east * beside_even(east=1)
    modes = _along_x(jnp.pad(load, ((1, 0), (0, 0), (0, 0))), sines)
    even = _along_x(_blocks_in_y(layout, modes, halved=True), sines)
    even = materialize(jnp.pad(even, ((0, layout.rows // 2 + 1 - count), (0, 0), (0, 0))))

    load = layout.dy**2 * omega.reshape(-1, 2, *omega.shape[1:])[:, 1] + even[:-1] + even[1:]
    odd = _along_x(load, sines / (2 + layout.dy**2 * _x_spectrum(layout)) @ sines)
    is_even = np.array([True, False])[None, :, None, None]
    return materialize(jnp.where(is_even, even[:-1, None], odd[:, None]).reshape(omega.shape))


def _x_spectrum(layout: FlatLayout) -> Float[np.ndarray, " width"]:
    return np.pad(laplacian_spectrum(layout.nx, layout.dx), (1, 0)) + layout.screening


def _dense_in_y(layout: FlatLayout, modes: Packed) -> Packed:
    """Each x mode's inverse as one matrix, while they fit a GPU's cache. Otherwise a second sine transform."""
    sines = np.pad(sine_matrix(layout.ny), ((0, 0), (1, layout.rows - layout.ny - 1)))
    inverse = 1 / (laplacian_spectrum(layout.ny, layout.dy)[:, None, None] + _x_spectrum(layout))
    if layout.rows**2 * layout.nx <= _CACHED_ENTRIES:
        return einsum("jmk,kji->imk", modes, (sines.T @ (inverse.T.swapaxes(1, 2) * sines)).astype(modes.dtype))
    sines = sines.astype(modes.dtype)
    spectral = matmul(sines, modes.reshape(layout.rows, -1)).reshape(layout.ny, *modes.shape[1:])
    return matmul(sines.T, (spectral * inverse.astype(modes.dtype)).reshape(layout.ny, -1)).reshape(modes.shape)


class _BlockFactors(NamedTuple):
    """Each block's first row is a separator. Axes are (block, row in the block, member, mode)."""

    inverse: Float[np.ndarray, "source blocks block 1 width"]
    own: Float[np.ndarray, "blocks block 1 width"]
    following: Float[np.ndarray, "blocks block 1 width"]
    separators: Float[np.ndarray, "blocks blocks+1 1 width"]


def _blocks_in_y(layout: FlatLayout, modes: Packed, halved: bool = False) -> Packed:
    """Solve every x mode's tridiagonal system by substructuring: three fused kernels and no loop.

    Condense each block onto its two separator rows, solve for all separators, and substitute back.
    """
    inverse, own, following, separators = (factor.astype(modes.dtype) for factor in _block_factors(layout, halved))
    blocks = modes.reshape(-1, len(inverse), *modes.shape[1:])
    inner = range(1, len(inverse))
    from_above = sum((blocks[:, row] * own[:, row] for row in inner), blocks[:, 0])
    from_below = sum(blocks[:-1, row] * following[: len(blocks) - 1, row] for row in inner)
    load = materialize(from_above + jnp.pad(from_below, ((1, 0), (0, 0), (0, 0))))
    edges = materialize(functools.reduce(jnp.add, (load[None, i] * separators[i] for i in range(1, len(blocks)))))
    from_edges = edges[:-1, None] * own + edges[1:, None] * following
    return sum((blocks[:, None, row] * inverse[row] for row in inner), from_edges).reshape(modes.shape)


@functools.lru_cache(maxsize=16)
def _block_factors(layout: FlatLayout, halved: bool) -> _BlockFactors:
    diagonal, scale, rows = 2 + layout.dy**2 * _x_spectrum(layout), layout.dy**2, layout.rows
    if halved:
        diagonal, rows, layout = diagonal**2 - 2, (layout.ny + 1) // 2, _even_rows(layout)
    size, count, width = layout.block, rows // layout.block, layout.nx + 1
    # If the north wall falls on a separator, all blocks share one set of factors, which stays in cache.
    distinct = 1 if (layout.ny + 1) % size == 0 else count
    inverse = np.zeros((distinct, width, size, size))
    for block in range(distinct):
        inner = int(np.clip(layout.ny - block * size, 0, size - 1))
        matrix = diagonal[:, None, None] * np.eye(inner) - np.eye(inner, k=1) - np.eye(inner, k=-1)
        inverse[block, :, 1 : inner + 1, 1 : inner + 1] = np.linalg.inv(matrix)
    own, following = inverse[..., 1].copy(), inverse[..., -1]

    free = layout.ny // size
    above, below = (np.broadcast_to(factor, (count, width, size)) for factor in (own, following))
    schur = np.zeros((width, free, free))
    for i in range(free):
        schur[:, i, i] = diagonal - above[i + 1, :, 1] - below[i, :, -1]
        if i + 1 < free:
            schur[:, i, i + 1] = schur[:, i + 1, i] = -above[i + 1, :, -1]
    separators = np.zeros((count, count + 1, 1, width))
    separators[1 : free + 1, 1 : free + 1, 0] = scale * np.linalg.inv(schur).transpose(1, 2, 0)
    own[..., 0] = 1
    return _BlockFactors(
        scale * inverse.transpose(3, 0, 2, 1)[:, :, :, None],
        own.transpose(0, 2, 1)[:, :, None],
        following.transpose(0, 2, 1)[:, :, None],
        separators,
    )
