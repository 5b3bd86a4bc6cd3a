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
    at = np.arange(target) * source / target if boundary == "periodic" else np.linspace(0, source - 1, target)
    return sampling_matrix(source, at, boundary)


def sampling_matrix(source: int, at: Float[np.ndarray, " target"], boundary: str) -> Matrix:
    """The same interpolation, from `source` nodes at 0, 1, ... to any points."""
    if boundary == "periodic":
        lag = 2 * np.pi * (at[:, None] - np.arange(source)) / source
        return np.mean([np.cos(wave * lag) for wave in np.fft.fftfreq(source, 1 / source)], axis=0)
    if boundary == "zero":
        sines = np.sin(np.pi * np.outer(at + 1, np.arange(1, source + 1)) / (source + 1))
        return np.sqrt(2 / (source + 1)) * sines @ sine_matrix(source)
    return np.stack([np.interp(at, np.arange(source), node) for node in np.eye(source)], axis=1)
