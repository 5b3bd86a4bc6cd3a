"""Moving QG fields between grids, one axis at a time."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.geometry.grid import Matrix, interpolation_matrix


def full_weighting_matrix(source: int, target: int) -> Matrix:
    """Multigrid restriction (¼ ½ ¼) between axes with zero walls, repeated until `target` is reached."""
    matrix = np.eye(source)
    while len(matrix) > target and len(matrix) % 2:
        matrix = (matrix[:-2:2] + 2 * matrix[1::2] + matrix[2::2]) / 4
    if len(matrix) != target:
        raise InputError(f"{source} points cannot be halved to {target}: each halving takes 2n + 1 points to n.")
    return matrix


def restrict(fields: Float[np.ndarray, "... ny nx"], shape: Sequence[int]) -> Float[np.ndarray, "... y x"]:
    """Full weighting of QG fields to a coarser grid."""
    rows, columns = (full_weighting_matrix(*sizes) for sizes in zip(fields.shape[-2:], shape, strict=True))
    return rows @ np.asarray(fields) @ columns.T


def resample(fields: Float[np.ndarray, "... ny nx"], shape: Sequence[int]) -> Float[np.ndarray, "... y x"]:
    """Sine interpolation of QG fields to any grid."""
    rows, columns = (interpolation_matrix(*sizes, "zero") for sizes in zip(fields.shape[-2:], shape, strict=True))
    return rows @ np.asarray(fields) @ columns.T
