"""Cycling with an emulator: a pilot ensemble, and then one run of the program, about which anomalies are emulated.

The first member sits at the mean, where a deterministic update leaves it. The program runs that one.
"""

import dataclasses
import functools
import logging
import shutil
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.core.disk import atomic
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.experiments.emulation import HELD_OUT, learned_from
from jaxmfenkf.geometry.domain import Domain
from jaxmfenkf.geometry.fields import Fields
from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.io.cycles import CycleRecord
from jaxmfenkf.io.levels import load_level, save_level
from jaxmfenkf.io.restarts import Restarts
from jaxmfenkf.io.schema import Config
from jaxmfenkf.io.schema.programs import EmulatorConfig
from jaxmfenkf.levels.emulator.canvas import Canvas
from jaxmfenkf.levels.emulator.model import Emulator
from jaxmfenkf.levels.emulator.training import Examples
from jaxmfenkf.workflows.cycling.first_members import write_rows
from jaxmfenkf.workflows.cycling.forecasts import Forecast, Forecaster, ProgramForecasts, Tally
from jaxmfenkf.workflows.cycling.job import CycleJob, label_of
from jaxmfenkf.workflows.offline.job import transforms_in

logger = logging.getLogger("jaxmfenkf")

Rows = Float[np.ndarray, "members state"]

# The misfit of this many cycles may be this many times the pilot's, beyond what chance allows.
_WINDOW = 10
_MOST_MISFIT = 1.2


def check_emulation(job: CycleJob) -> None:
    options = job.model.emulator
    if options is None:
        return
    pilot = job.config.filter
    obstacles = {
        "other levels": bool(job.model.levels),
        "model.increment": bool(job.model.increment),
        "`predicted` files": bool(job.tables),
        "model.parameters": bool(job.model.parameters),
        "a free run": bool(job.options.free_run),
        'another kind of filter than "enkf"': pilot.kind != "enkf",
        "rotate, or perturbed observations": pilot.rotate or pilot.update == "perturbed",
    }
    for obstacle, is_there in obstacles.items():
        if is_there:
            raise InputError(f"An emulator cannot be cycled with {obstacle}.")
    if options.members <= pilot.members:
        raise InputError(f"The emulator needs more members than the pilot's {pilot.members}.")
    if options.cycles >= job.timetable.cycles:
        logger.warning(
            "The pilot takes %d cycles, so the emulator is not used in these %d.", options.cycles, job.timetable.cycles
        )
    Canvas.of(Fields(job.given.survey(job.first_fields(), may_be_dry=True)))


@dataclasses.dataclass
class EmulatedForecasts:
    """A forecast for every member, by name, made from the `real` runs. It stands in for `ProgramForecasts`."""

    real: ProgramForecasts
    forecasts: dict[str, Forecast]
    reason: str = ""

    def survivors(self) -> dict[str, Forecast]:
        return self.forecasts

    def reject(self, reasons: Mapping[str, str]) -> None:
        for name, reason in reasons.items():
            logger.warning("%s is left out: %s", label_of(name), reason)
            self.reason = self.reason or f"{label_of(name)}: {reason}"
            del self.forecasts[name]

    def first_failure(self) -> str:
        return self.reason

    def tally(self, depth: int) -> Tally:
        return self.real.tally(depth)


class Emulation:
    """Its stage is in `progress.emulation`: empty during the pilot, then with `since`, and perhaps with `dropped`."""

    def __init__(self, forecaster: Forecaster, options: EmulatorConfig):
        self.forecaster = forecaster
        self.options = options
        self.job = forecaster.job
        self.folder = forecaster.folder
        self.progress = forecaster.progress

    @property
    def is_in_use(self) -> bool:
        return "since" in self.progress.emulation and "dropped" not in self.progress.emulation

    @property
    def config(self) -> Config:
        """With the filter that applies now."""
        config = self.job.config
        if not self.is_in_use:
            return config
        radius = self.options.localization
        if radius is None and config.filter.localization is not None:
            radius = 2 * config.filter.localization
        changes = {"members": self.options.members, "inflation": self.options.inflation, "localization": radius}
        return config.model_copy(update={"filter": config.filter.model_copy(update=changes)})

    @functools.cached_property
    def grid(self) -> Fields:
        config = self.job.config
        layouts = self.job.given.survey(self.progress.fields, may_be_dry=True)
        bounds = {name: (low, high) for name, (low, high) in config.state.bounds.items() if name in layouts}
        return Fields(layouts, bounds=bounds, transforms=transforms_in(config, Domain(layouts, bounds)))

    @functools.cached_property
    def emulator(self) -> Emulator:
        model = load_level(self.folder.emulator).model
        assert isinstance(model, Emulator)
        return model

    def forecast(self, cycle: int, finished: Callable[[int], object]) -> ProgramForecasts | EmulatedForecasts:
        if self.is_in_use:
            others = self._transformed(_advance(self.emulator, self._starts(cycle)[1:]))
            fault = self._fault(cycle, others)
            if fault is None:
                real = ProgramForecasts(self.forecaster, cycle, self.forecaster.members()[:1], finished)
                if not real.survivors():
                    return real
                centre = self._transformed(self._ends(real))[0]
                return self._about(cycle, real, centre, others)
            self._drop(f"The emulator is dropped in cycle {cycle}: {fault}.")

        real = ProgramForecasts(self.forecaster, cycle, self.forecaster.members(), finished)
        is_whole = len(real.survivors()) == len(real.members)
        if self.progress.emulation or cycle == 1 or not is_whole:
            return real
        starts, ends = self._starts(cycle), self._ends(real)
        if np.isfinite(starts).all() and np.isfinite(ends).all():
            with atomic(self.folder.path / "pairs" / f"{cycle:06}.npz") as temporary:
                np.savez(temporary, starts=starts, ends=ends)
        if cycle < self.options.cycles:
            return real
        try:
            pairs = self._learn()
        except InputError as refusal:
            self._drop(f"The emulator is refused. {refusal}")
            return real
        return self._take_over(cycle, real, pairs)

    def _opened(self, paths: Sequence[Path]) -> Restarts:
        restarts = Restarts.of(paths, None, self.job.description(0))
        restarts.survey(self.progress.fields, may_be_dry=True)
        restarts.layouts = dict(self.grid.domain.layouts)
        return restarts

    def _read(self, paths: Sequence[Path]) -> Rows:
        restarts = self._opened(paths)
        return np.stack([restarts.packed(member) for member in restarts.members], dtype=self.job.config.run.precision)

    def _starts(self, cycle: int) -> Rows:
        return self._read([self.folder.state(cycle - 1) / name for name in self.progress.names[0]])

    def _ends(self, real: ProgramForecasts) -> Rows:
        return self._read([forecast.state for forecast in real.survivors().values()])

    def _transformed(self, states: Rows | Array) -> Rows:
        return np.asarray(self.grid.transformed(jnp.asarray(states)))

    def _learn(self) -> Examples:
        """Train on the pilot's forecasts, and store the emulator. Raises InputError if it is not good enough."""
        if self.progress.with_slots:
            raise InputError("It cannot make the several records that the program writes.")
        stored = [dict(np.load(path)) for path in sorted(self.folder.path.glob("pairs/*.npz"))]
        if len(stored) < self.options.cycles // 2:
            raise InputError(f"Only {len(stored)} of the pilot's cycles had sound forecasts of every member.")
        starts = np.stack([pair["starts"] for pair in stored])
        ends = np.stack([pair["ends"] for pair in stored])
        ones = np.ones(len(stored), ends.dtype)
        pairs = Examples(starts, ends, ones, ones, {})
        key = jax.random.key(self.job.config.run.seeds[0])
        level = learned_from(self.grid, pairs, key, self.options.members, self.options.steps)[0]
        save_level(level, self.folder.emulator, overwrite=True)
        return pairs

    def _take_over(self, cycle: int, real: ProgramForecasts, pairs: Examples) -> EmulatedForecasts:
        """The larger ensemble begins as mixtures of the pilot's latest anomalies."""
        members = self.options.members
        pilot = len(real.members)
        recent = self._transformed(pairs.ends[-members // 2 :])
        anomalies = (recent - recent.mean(axis=1, keepdims=True)).reshape(-1, self.grid.size)
        generator = np.random.default_rng([self.job.config.run.seeds[0], cycle])
        mixtures = generator.normal(size=(members - 1, len(anomalies))) @ anomalies

        suffix = Path(self.progress.names[0][0]).suffix
        self.progress.names[0] += [f"emulated/{number + 1:03}{suffix}" for number in range(pilot, members)]
        self.progress.emulation["since"] = cycle
        return self._about(cycle, real, recent[-1].mean(axis=0), mixtures / np.sqrt(len(recent) * (pilot - 1)))

    def _about(
        self, cycle: int, real: ProgramForecasts, centre: Float[np.ndarray, " state"], others: Rows
    ) -> EmulatedForecasts:
        """A forecast for every member: `centre`, and the `others`' anomalies about it. Both are transformed."""
        rows = centre + np.concatenate([np.zeros((1, len(centre))), others - others.mean(axis=0)])
        runs = real.survivors()
        first = next(iter(runs.values()))
        names = self.progress.names[0]
        folder = self.folder.runs(cycle) / "about"
        paths = [folder / name / f"state{first.state.suffix}" for name in names]
        shutil.rmtree(folder, ignore_errors=True)
        write_rows(self.job.config, self._opened([first.state]), self.grid, rows, paths)

        unrun = dataclasses.replace(first, kept=None, digest=None)
        forecasts = {
            name: dataclasses.replace(runs.get(name, unrun), output=path, state=path, dried=())
            for name, path in zip(names, paths, strict=True)
        }
        return EmulatedForecasts(real, forecasts)

    def _fault(self, cycle: int, ends: Rows) -> str | None:
        """Its trial in closed loop goes on for as long as it is used."""
        spread = np.sqrt(np.mean(np.var(ends / np.asarray(self.emulator.scale), axis=0)))
        if not spread < self.emulator.widest[-1]:
            return "its spread has run away"
        history = self.progress.history
        since = int(self.progress.emulation["since"])
        if cycle <= since + _WINDOW:
            return None
        usual, pilot_count = _misfit(history[round((1 - HELD_OUT) * since) : since])
        latest, count = _misfit(history[-_WINDOW:])
        if pilot_count and count and latest > usual * (_MOST_MISFIT + 3 * np.sqrt(2 / count + 2 / pilot_count)):
            return f"the misfit of the last {_WINDOW} cycles is {latest / usual:.2f} times the pilot's"
        return None

    def _drop(self, reason: str) -> None:
        pilot = self.job.config.filter.members
        logger.warning("%s The run goes on with the pilot's %d members.", reason, pilot)
        self.progress.names[0] = self.progress.names[0][:pilot]
        self.progress.emulation["dropped"] = reason


@compiled
def _advance(emulator: Emulator, starts: Rows) -> Float[Array, "members state"]:
    return emulator.advance(starts, 1.0)


def _misfit(history: Sequence[CycleRecord]) -> tuple[float, int]:
    """The mean square of the forecasts' misfits over the errors, and the number of values behind it."""
    counts = np.array([[own[Status.USED] for own in record.counts] for record in history])
    misfits = np.array([record.forecast_misfit for record in history], float)
    errors = np.array([record.error for record in history], float)
    return float(np.nansum(counts * (misfits / errors) ** 2) / max(counts.sum(), 1)), int(counts.sum())
