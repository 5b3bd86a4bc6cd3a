"""Gaussian random fields on any grid or mesh."""

import numpy as np
from jaxtyping import Float

from jaxmfenkf.geometry.domain import Domain

_WAVES = 512
_CHUNK = 2**13


def random_fields(
    domain: Domain, name: str, count: int, length: float, vertical_length: float | None, generator: np.random.Generator
) -> Float[np.ndarray, "count wet"]:
    """With variance 1 and the correlation exp(−r²/2), where r is in `length`s, as for localization.

    They are sums of plane waves (Rahimi and Recht 2007), so the cost is in step with the size. Unless there is a
    `vertical_length`, a column moves as one. A `length` of 0 gives white noise.
    """
    size = domain.layouts[name].size
    metric = domain.metric
    if not length or name not in domain.placed:
        return generator.standard_normal((count, size))
    positions = domain.node_positions(name)
    scales = np.zeros(positions.shape[1])
    scales[[column for column, _ in metric.periods]] = 1 / length
    if metric.vertical is not None and vertical_length:
        scales[metric.vertical] = 1 / vertical_length
    waves = generator.standard_normal((len(scales), _WAVES)) * scales[:, None]
    weights = generator.standard_normal((2, count, _WAVES)) / np.sqrt(_WAVES)
    fields = np.empty((count, size))
    for start in range(0, size, _CHUNK):
        phases = (positions[start : start + _CHUNK] @ waves).T
        fields[:, start : start + _CHUNK] = weights[0] @ np.cos(phases) + weights[1] @ np.sin(phases)
    return fields
