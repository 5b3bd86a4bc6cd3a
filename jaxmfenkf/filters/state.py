"""What a filter carries from cycle to cycle."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, Int, Scalar

from jaxmfenkf.analysis.observing import Columns, ObservingSystem
from jaxmfenkf.analysis.smoother import Past
from jaxmfenkf.analysis.variate import Ensembles
from jaxmfenkf.core.numerics import Ensemble, Frozen, replace
from jaxmfenkf.models.base import Model
from jaxmfenkf.problem import Problem


class Setting(Frozen):
    """The parts of a problem that a filter may see. The truth is not among them.

    Attributes:
        surveyed: what stays the same from cycle to cycle, for the filter and the places in `surveyed_for`.
    """

    model: Model
    model_noise: Float[Array, "..."] | None
    snapshots: Float[Array, "count ..."] | None
    inputs: dict[str, Float[Array, "cycles ..."]]
    interval: float | None = eqx.field(static=True)
    slots: int = eqx.field(static=True, default=1)
    surveyed: tuple[ObservingSystem, Columns] | None = None
    surveyed_for: Any = None

    @classmethod
    def of(cls, problem: Problem, with_snapshots: bool) -> "Setting":
        snapshots = problem.snapshots if with_snapshots else None
        return cls(problem.model, problem.model_noise, snapshots, problem.inputs, problem.interval, problem.slots)


class FilterState(Frozen):
    """What a filter carries from cycle to cycle. It is a pytree: change it with `equinox.tree_at`.

    Attributes:
        ensemble: the principal ensemble, of the full model.
        controls, ancillaries: one ensemble of each for every level, in that level's space.
        cycle: the number of analyses so far.
        time: since the start.
        log_inflation: the logarithm of the adaptive factor, or of one for each variable.
        calibration: running evidence on the size of the error, from the innovations.
        lagged_means, lagged_rows: the smoother's recent analyses, oldest first.
        setting: the model, and what else the filter may see of its problem. None in a stored state.
    """

    ensemble: Ensemble
    controls: tuple[Ensemble, ...]
    ancillaries: tuple[Ensemble, ...]
    cycle: Int[Array, ""]
    time: Scalar
    log_inflation: Float[Array, "..."]
    calibration: Float[Array, "2"]
    lagged_means: Float[Array, "lag state"]
    lagged_rows: Float[Array, "lag rows state"]
    setting: Setting | None

    @property
    def ensembles(self) -> tuple[Ensemble, ...]:
        """The independent ensembles, by depth."""
        return (self.ensemble, *self.ancillaries)

    @property
    def all(self) -> Ensembles:
        return Ensembles(self.ensemble, self.controls, self.ancillaries)

    @property
    def parts(self) -> list[Ensemble]:
        """X, Û₁, U₁, Û₂, U₂, ..."""
        return self.all.parts

    @property
    def past(self) -> Past:
        return Past(self.lagged_means, self.lagged_rows)

    def with_parts(self, parts: Sequence[Ensemble]) -> "FilterState":
        return self.holding(Ensembles.of_parts(parts))

    def holding(self, ensembles: Ensembles) -> "FilterState":
        return replace(
            self, ensemble=ensembles.principal, controls=ensembles.controls, ancillaries=ensembles.ancillaries
        )

    def remembering(
        self, log_inflation: Float[Array, "..."], calibration: Float[Array, "2"], past: Past
    ) -> "FilterState":
        """After one more analysis."""
        learned = {"log_inflation": log_inflation, "calibration": calibration}
        return replace(self, cycle=self.cycle + 1, **learned, lagged_means=past.means, lagged_rows=past.rows)

    def __repr__(self) -> str:
        shapes = ", ".join("×".join(map(str, ensemble.shape)) for ensemble in self.ensembles)
        return f"FilterState(cycle {self.cycle}, ensembles {shapes})"
