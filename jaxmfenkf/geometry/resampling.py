"""Between two resolutions of one axis."""

import numpy as np
from jaxtyping import Float

Matrix = Float[np.ndarray, "target source"]


def sine_matrix(size: int) -> Float[np.ndarray, "size size"]:
    """The orthonormal DST-I, which is its own inverse."""
    modes = np.arange(1, size + 1)
    return np.sqrt(2 / (size + 1)) * np.sin(np.pi * np.outer(modes, modes) / (size + 1))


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
