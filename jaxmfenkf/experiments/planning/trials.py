"""One run of one design, where its search starts, and its score, which needs no truth."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxmfenkf.assimilation import assimilate_in_chunks
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.numerics import Ensemble, cast
from jaxmfenkf.experiments.planning import pilot
from jaxmfenkf.experiments.planning.designs import Design, is_users_own, kinds_for
from jaxmfenkf.experiments.planning.search import Settings, cautious
from jaxmfenkf.filters.base import Filter
from jaxmfenkf.filters.kinds import EnKF
from jaxmfenkf.levels.displacement import large_scales
from jaxmfenkf.levels.hierarchy import is_linear
from jaxmfenkf.levels.level import Level
from jaxmfenkf.levels.positions import is_coarser_grid
from jaxmfenkf.problem import Problem
from jaxmfenkf.results import History, Result

_PILOT_CYCLES = 20
# Where a search starts for an ensemble of this size. Sampling error goes as one over the root of the size.
_USUAL_MEMBERS = 12
_USUAL_INFLATION = 1.03
_USUAL_HYBRID = 1e-3
_USUAL_DISPLACEMENT = 1.3
_USUAL_RERUN = 0.7
_ERROR_AT_FULL_RADIUS = math.sqrt(_USUAL_MEMBERS / 24)
# To displace all members takes time, so it is tried only if a level loses this share of the states' variance.
_LEAST_SMALL_SCALES = 5e-3


@dataclasses.dataclass
class Trials:
    """
    Attributes:
        start: the user's filter, whose options all designs keep.
        cycles, chunk: of each run, and of each of its compiled calls.
        is_timed: whether the budget is a measured time.
        objective: what the last run was scored by.
    """

    start: Filter
    levels: list[Level]
    problem: Problem
    key: PRNGKeyArray
    cycles: int
    chunk: int
    is_timed: bool
    objective: str = "misfit"

    def filter(self, design: Design, settings: Settings | None = None) -> Filter:
        return design.filter(self.start, self.levels, self.first_settings(design) if settings is None else settings)

    def enkf(self, members: int, settings: Settings | None = None) -> Filter:
        design = Design("enkf", (members,), (), members)
        start = self.start if "enkf" in kinds_for(self.start) else EnKF(members=members)
        return design.filter(start, [], self.first_settings(design) if settings is None else settings)

    @property
    def pilot_design(self) -> Design:
        members = min(pilot.MEMBERS, len(self.problem.pool))
        return Design("enkf", (members,), (), members)

    def pilot_settings(self, design: Design) -> list[Settings]:
        """The usual ones and cautious ones. A filter's own blow-up must not be blamed on the model's time step."""
        usual = self.first_settings(dataclasses.replace(design, hybrid=True))
        return [usual, cautious(usual)]

    def first_settings(self, design: Design) -> Settings:
        start = self.start
        sampling_error = _relative_sampling_error(design)
        usual_inflation = round(1 + (_USUAL_INFLATION - 1) * sampling_error, 3)
        settings = {}
        if design.kind != "enoi" and (inflation := _number(start.inflation)) is not None:
            settings["inflation"] = usual_inflation if inflation == 1 else inflation
        if design.kind == "mfenkf" and (own := _number(self.levels[design.levels[0]].inflation)) is not None:
            settings["level_inflation"] = settings.get("inflation", usual_inflation) if own == 1 else own
        if radius := _number(start.localization) or self._usual_radius(sampling_error):
            settings["localization"] = radius
        if start.vertical_localization is not None:
            settings["vertical_localization"] = float(start.vertical_localization)

        if design.kind == "enoi":
            settings["hybrid"] = 0.03
        elif self._takes_hybrid and (design.hybrid or not self.hybrid_costs_time):
            usual_hybrid = float(f"{_USUAL_HYBRID * sampling_error**4:.1g}")
            settings["hybrid"] = float(getattr(start, "hybrid", None) or usual_hybrid)
        if design.displace is not None:
            settings["displacement"] = _number(self.levels[design.levels[0]].displacement) or _USUAL_DISPLACEMENT
        if design.rerun:
            settings["rerun"] = _number(start.rerun_share) or _USUAL_RERUN
        return settings

    @property
    def _takes_hybrid(self) -> bool:
        start = self.start
        has_climate = self.problem.snapshots is not None and len(self.problem.snapshots) > 2
        return has_climate and start.own_analysis is None and (hasattr(start, "hybrid") or not is_users_own(start))

    @property
    def hybrid_costs_time(self) -> bool:
        """Where the observations move, the snapshots' covariance is formed anew in each cycle."""
        is_open = self._takes_hybrid and getattr(self.start, "hybrid", None) is None
        return self.is_timed and is_open and not self.problem.observed.fixed_network

    def _widths(self) -> list[float]:
        """Of the domain along each horizontal axis. There are none unless the observations have places."""
        grid = self.problem.model.grid
        columns = [column for column, _ in grid.metric.horizontal().periods or grid.metric.periods]
        try:
            cast(self.problem.observed.record(1), self.problem.precision).positions(grid)
        except InputError:
            return []
        return np.ptp(np.asarray(grid.nodes())[:, columns], axis=0).tolist()

    def _usual_radius(self, sampling_error: float) -> float | None:
        """A twelfth of the domain, or less for a small ensemble."""
        if not (widths := self._widths()):
            return None
        radius = max(widths) / 12 / max(sampling_error / _ERROR_AT_FULL_RADIUS, 1)
        return float(f"{radius:.3g}")

    def observations_spacing(self) -> float | None:
        """If those of the fullest cycle were spread evenly. A sphere's three axes span a surface, so two count."""
        widths = sorted(width for width in self._widths() if width > 0)[-2:]
        count = int(self.problem.observed.present.sum(axis=1).max())
        if not widths or not count:
            return None
        spacing = (math.prod(widths) / count) ** (1 / len(widths))
        return float(f"{spacing:.3g}")

    def what_to_displace(self, level: Level) -> str | None:
        """Its "members" if it lacks much of the small scales, or else perhaps the "mean". None if it lacks none."""
        if level.displacement is not None:
            return getattr(self.start, "displace", "members") if level.displacement else None
        grid = self.problem.model.grid.own
        if not grid.planes() or level.project.source != grid.shape or not is_coarser_grid(level, grid):
            return None
        states = np.asarray(self.problem.pool[: pilot.MEMBERS])
        states = states.reshape(len(states), -1)[:, : grid.size].reshape(-1, *grid.shape)
        small_scales = states - np.asarray(large_scales([level], 1, grid, jnp.asarray(states)))
        loses_enough = small_scales.var(axis=0).sum() > _LEAST_SMALL_SCALES * states.var(axis=0).sum()
        if loses_enough:
            return "members"
        return "mean" if self.start.own_analysis is None else None

    @property
    def may_rerun(self) -> bool:
        return self.start.own_analysis is None and not self.problem.is_random and is_linear(self.levels)

    def _run(self, filter: Filter, key: PRNGKeyArray, cycles: int) -> list[Result]:
        """In chunks, so that it shares its compilation with the stopwatch, and ends at a blow-up."""
        results = []
        for result in assimilate_in_chunks(filter, self.problem, key, chunk=self.chunk, keep=()):
            results.append(result)
            if len(results) * self.chunk >= cycles:
                break
        return results

    def pilot_analysis(self) -> tuple[Ensemble, int]:
        """An ensemble such as a filter has, and its cycle."""
        (members,) = self.pilot_design.members
        cycles = min(_PILOT_CYCLES, self.cycles)
        both = self.pilot_settings(self.pilot_design)
        ends = [self._run(self.enkf(members, settings), self.key, cycles)[-1] for settings in both]
        state = min(ends, key=_last_misfit).state
        if np.isfinite(state.ensemble).all():
            return state.ensemble, int(state.cycle)
        return self.problem.pool[:members], 0

    def score(self, design: Design, settings: Settings, stream: int) -> float:
        filter = self.filter(design, settings)
        results = self._run(filter, jax.random.fold_in(self.key, stream), self.cycles)
        history: History = jax.tree.map(lambda *x: np.concatenate(x)[: self.cycles], *(own.history for own in results))
        if not history.finite.all():
            return math.inf

        scored = np.asarray(history.cycle > self.problem.spinup)
        if history.withheld is not None and history.withheld_misfit is not None and history.withheld[scored].any():
            self.objective = "withheld_misfit"
            total = history.withheld_misfit
            count = history.withheld
        else:
            # Or a filter could score well by rejecting whatever it misses.
            price = 0 if filter.outlier_threshold is None else float(filter.outlier_threshold) ** 2
            total = history.misfit + price * history.rejected
            count = history.used + history.rejected
        score = float(np.sum(total[scored], dtype=float) / max(count[scored].sum(), 1))
        return score if math.isfinite(score) else math.inf


def _last_misfit(result: Result) -> float:
    history = result.history
    return float(history.misfit[-1]) if np.all(history.finite) else math.inf


def _relative_sampling_error(design: Design) -> float:
    """Of the ensemble that gives the design its covariance, over that of the usual one."""
    if design.kind == "enoi":
        return 1.0
    members = design.members[0] if design.kind in ("enkf", "mfenkf") else sum(design.members[1:])
    return math.sqrt(_USUAL_MEMBERS / members)


def _number(option: object) -> float | None:
    """An option that is a plain number, and no stage."""
    return float(option) if isinstance(option, jax.Array | np.ndarray) else None
