"""The gain of a covariance that is not localized."""

from jaxtyping import Array, Float

from jaxmfenkf.analysis.prior import Prior
from jaxmfenkf.analysis.solve import EnsembleSystem, Innovations, System
from jaxmfenkf.core.numerics import matmul


class EnsembleGain:
    """With no localization or climatology, every increment is a weighted sum of the rows of G."""

    def __init__(self, prior: Prior, square_root: bool):
        self.prior = prior
        self.system: System | EnsembleSystem = (
            EnsembleSystem.of(prior.noise.whiten(prior.observed), square_root=square_root)
            if prior.signs is None
            else prior.system(square_root)
        )

    def weights(self, innovations: Innovations) -> tuple[Float[Array, "innovations k"], Float[Array, "k rows"] | None]:
        """On the rows of G. With far more rows than observations they come as two factors, which are smaller."""
        prior, whitened = self.prior, self.prior.whitened(innovations)
        many_rows = len(prior.observed) > 2 * prior.observed.shape[1]
        if isinstance(self.system, EnsembleSystem) and not many_rows:
            return self.system.weights(whitened), None
        system = self.system.system if isinstance(self.system, EnsembleSystem) else self.system
        solved, basis = system.divide(whitened), prior.noise.whiten(prior.weighted).T
        return (solved, basis) if many_rows else (matmul(solved, basis), None)

    def increments(self, innovations: Innovations, rows: Float[Array, "rows state"], current: bool) -> Array:
        weights, basis = self.weights(innovations)
        return matmul(weights, rows if basis is None else matmul(basis, rows))
