"""Keeping the spread of a level that counts for little near that of the levels beside it."""

from collections.abc import Sequence

import jax.numpy as jnp

from jaxmfenkf.analysis.variate import Variate
from jaxmfenkf.core.numerics import Ensemble, anomalies, member_mean
from jaxmfenkf.levels.level import children, move, reduce_increment

_MOST_VARIANCE = 4


def rein_in(variate: Variate, ensembles: Sequence[Ensemble]) -> list[Ensemble]:
    """No gain is fitted to such a level, so its spread could grow until even a small share of it did harm."""
    levels, reined = variate.levels, list(ensembles)
    if variate.shares is None:
        return reined
    lifted = {depth: anomalies(move(levels, ensembles[depth], depth, 0)) for depth in children(levels, 0)}
    variances = {depth: member_mean(rows**2)[None] for depth, rows in lifted.items()}
    for depth, own in variances.items():
        others = sum(variate.share(other) * x for other, x in variances.items() if other != depth)
        most = _MOST_VARIANCE * (others + variate.share(depth) * own)
        wide = (own > most) & (others > 0)
        factors = jnp.sqrt(jnp.where(wide, most, 1) / jnp.where(wide, own, 1))
        reined[depth] += reduce_increment(levels, depth, ensembles[depth], (factors - 1) * lifted[depth])
    return reined
