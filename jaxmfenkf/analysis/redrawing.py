"""Drawing each ensemble anew from the larger, cheaper ones below it."""

from collections.abc import Sequence

from jaxmfenkf.analysis.variate import Variate
from jaxmfenkf.core.numerics import Ensemble, anomalies, member_mean, safe_sqrt
from jaxmfenkf.levels.level import children, parent


def redraw(variate: Variate, ensembles: Sequence[Ensemble]) -> list[Ensemble]:
    """About its own mean, from the first of their members."""
    levels, drawn = variate.levels, list(ensembles)
    for depth in sorted({parent(levels, own + 1) for own in range(len(levels))}, reverse=True):
        old = ensembles[depth]
        if len(old) == 1:
            continue
        drawn[depth] = member_mean(old)[None]
        for child in children(levels, depth):
            level, share = levels[child - 1], 1.0 if depth else variate.share(child)
            drawn[depth] += safe_sqrt(share).astype(old.dtype) * anomalies(level.lift(drawn[child][: len(old)]))
    return drawn
