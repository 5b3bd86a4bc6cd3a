"""What a filter carries from cycle to cycle."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PyTree, Scalar

from jaxmfenkf.analysis.observing_system import Precomputed
from jaxmfenkf.analysis.smoother import Past
from jaxmfenkf.analysis.unresolved import UnresolvedPattern
from jaxmfenkf.analysis.variate import Ensembles
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.numerics import Ensemble, Frozen, replace
from jaxmfenkf.models.base import Model
from jaxmfenkf.models.drivers import Drivers


class Setting(Frozen):
    """The parts of a problem that a filter may see. The truth is not among them.

    Attributes:
        durations: of each cycle, if they differ.
        unresolved: for an anchored filter, what its level cannot hold.
        precomputed: what stays the same from cycle to cycle, for the filter and the places in `precomputed_for`.
    """

    model: Model
    model_noise: Float[Array, "..."] | None
    snapshots: Float[Array, "count ..."] | None
    inputs: dict[str, Float[Array, "cycles ..."]]
    durations: Float[Array, " cycles"] | None
    interval: float | None = eqx.field(static=True)
    slots: int = eqx.field(static=True, default=1)
    unresolved: UnresolvedPattern | None = None
    precomputed: Precomputed | None = None
    precomputed_for: PyTree = None

    def duration_of(self, row: ArrayLike) -> Scalar | float:
        """Of the cycle that this row of the inputs drives. It is 0 if the problem does not say."""
        if self.durations is None:
            return self.interval or 0.0
        return jnp.asarray(self.durations)[jnp.clip(row, 0, len(self.durations) - 1)]

    def inputs_at(self, row: ArrayLike) -> dict[str, Array]:
        return {name: jnp.asarray(rows)[row] for name, rows in self.inputs.items()}


class CycleStart(NamedTuple):
    """What a cycle's forecast was made from. `drivers` are its time and its row of the inputs."""

    ensembles: Ensembles
    duration: Scalar
    drivers: Drivers


class FilterState(Frozen):
    """What a filter carries from cycle to cycle. It is a pytree: change it with `equinox.tree_at`.

    Attributes:
        ensemble: (members, *shape), the principal ensemble, of the full model.
        controls, ancillaries: one ensemble of each for every level, in that level's space.
        cycle: the number of analyses so far.
        time: since the start.
        log_inflation: the logarithm of the adaptive factor, or of one for each variable.
        calibration: (2,), running evidence on the size of the error, from the innovations.
        lagged_means, lagged_rows: a smoother's recent analyses, oldest first: (lag, state) and (lag, rows, state).
        setting: the model, and what else the filter may see of its problem. None in a stored state.
        lead: by how many cycles the forecasts are ahead of the analyses. It picks the row of the problem's inputs.
        lagged_times: (lag,), the times of an iterative smoother's recent analyses.
        unresolved_factor: an anchored filter's factor on the variance that its level cannot hold.
        start: only between the forecast and the analysis of a `step` that runs the full model again.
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
    lead: Scalar
    lagged_times: Float[Array, " lag"] | None = None
    unresolved_factor: Scalar | None = None
    start: CycleStart | None = None

    @classmethod
    def of(cls, ensembles: Ensembles, log_inflation: ArrayLike, calibration: ArrayLike) -> "FilterState":
        """At cycle 0, with no past and no model."""
        dtype = ensembles.principal.dtype
        return cls(
            *ensembles,
            cycle=jnp.zeros((), jnp.int32),
            time=jnp.zeros((), dtype),
            log_inflation=jnp.asarray(log_inflation, dtype),
            calibration=jnp.asarray(calibration, dtype),
            lagged_means=jnp.zeros((0, 0), dtype),
            lagged_rows=jnp.zeros((0, 0, 0), dtype),
            setting=None,
            lead=jnp.zeros((), dtype),
        )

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

    @property
    def attached(self) -> Setting:
        if self.setting is None:
            raise InputError("This state has no model with it. Use filter.attach(state, problem) first.")
        return self.setting

    @property
    def input_row(self) -> Int[Array, ""]:
        """The row of the problem's inputs that drives the next forecast."""
        return self.cycle + jnp.floor(self.lead).astype(self.cycle.dtype)

    def with_parts(self, parts: Sequence[Ensemble]) -> "FilterState":
        return self.holding(Ensembles.of_parts(parts))

    def holding(self, ensembles: Ensembles) -> "FilterState":
        return replace(
            self, ensemble=ensembles.principal, controls=ensembles.controls, ancillaries=ensembles.ancillaries
        )

    def with_past(self, past: Past) -> "FilterState":
        return replace(self, lagged_means=past.means, lagged_rows=past.rows)

    def after_analysis(self, ensembles: Ensembles) -> "FilterState":
        """An analysis ends the cycle that the forecasts have entered. A second one at the same time ends none."""
        return replace(self.holding(ensembles), cycle=self.cycle + 1, lead=jnp.ceil(self.lead) - 1)

    def __repr__(self) -> str:
        shapes = ", ".join("×".join(map(str, ensemble.shape)) for ensemble in self.ensembles)
        return f"FilterState(cycle {self.cycle}, ensembles {shapes})"
