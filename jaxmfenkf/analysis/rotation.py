"""Mixing members at random, which keeps a deterministic update from gathering them into a clump and an outlier."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmfenkf.core.draws import standard_normal
from jaxmfenkf.core.linalg import Square, qr
from jaxmfenkf.core.numerics import Ensemble, anomalies, flatten, matmul, member_mean


def random_rotation(key: PRNGKeyArray, members: int, dtype: np.dtype) -> Float[Array, "members members"]:
    """A uniformly random orthogonal mixing of members that keeps their mean and covariance."""
    if members == 1:
        return jnp.ones((1, 1), dtype)
    q, r = qr(standard_normal(key, (members - 1, members - 1), dtype))
    centred = np.linalg.qr(np.ones((members, 1)), mode="complete")[0][:, 1:].astype(dtype)
    return 1 / members + matmul(matmul(centred, q * jnp.sign(jnp.diagonal(r))[None]), centred.T)


def draw_rotations(ensembles: Sequence[Ensemble], active: Bool[Array, ""], key: PRNGKeyArray) -> list[Square]:
    keyed = zip(jax.random.split(key, len(ensembles)), ensembles, strict=True)
    return [jnp.where(active, random_rotation(k, len(x), x.dtype), jnp.eye(len(x), dtype=x.dtype)) for k, x in keyed]


def rotate(ensembles: Sequence[Ensemble], rotations: Sequence[Square]) -> list[Ensemble]:
    """With no rotations, the ensembles as they are."""
    pairs = zip(rotations, ensembles, strict=False)
    mixed = [member_mean(x)[None] + matmul(q, flatten(anomalies(x))).reshape(x.shape) for q, x in pairs]
    return mixed or list(ensembles)
