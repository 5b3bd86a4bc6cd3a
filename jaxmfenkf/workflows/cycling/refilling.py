"""Making up for the members that were lost."""

from collections.abc import Collection

import numpy as np
from jaxtyping import Float


def refilling_matrix(
    count: int, lost: Collection[int], generator: np.random.Generator
) -> Float[np.ndarray, "count count"]:
    """It mixes the survivors into `count` members with exactly their mean and covariance, each near its old self.

    So the analysis is that of the survivors alone, and keeps its shapes and its compilation.
    """
    kept = [member for member in range(count) if member not in lost]
    rank = len(kept) - 1
    wanted = generator.standard_normal((count, len(kept))) / np.sqrt(max(rank, 1))
    wanted[kept] = np.eye(len(kept))
    wanted -= wanted.mean(axis=0)
    left, _, right = np.linalg.svd(wanted - wanted.mean(axis=1, keepdims=True), full_matrices=False)
    matrix = np.zeros((count, count))
    matrix[:, kept] = 1 / len(kept) + np.sqrt((count - 1) / max(rank, 1)) * left[:, :rank] @ right[:rank]
    return matrix
