"""Moving fields between grids, one axis at a time."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxmfenkf.errors import InputError
from jaxmfenkf.models.poisson import sine_matrix

Matrix = Float[np.ndarray, "target source"]


def interpolation_matrix(source: int, target: int, boundary: str) -> Matrix:
    """Between two resolutions of one axis: by sines for zero walls, Fourier modes if periodic, else lines.

    Going down undoes going up exactly.
    """
    if source == target:
        return np.eye(source)
    if boundary == "zero":
        shared = min(source, target)
        return np.sqrt((target + 1) / (source + 1)) * sine_matrix(target)[:, :shared] @ sine_matrix(source)[:shared]
    if target < source:
        return np.linalg.pinv(interpolation_matrix(target, source, boundary))
    if boundary == "periodic":
        lag = 2 * np.pi * (np.arange(target)[:, None] / target - np.arange(source) / source)
        return np.mean([np.cos(wave * lag) for wave in np.fft.fftfreq(source, 1 / source)], axis=0)
    hats = [np.interp(np.linspace(0, 1, target), np.linspace(0, 1, source), node) for node in np.eye(source)]
    return np.stack(hats, axis=1)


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
