"""Cycling with an emulator: a pilot ensemble first, and then one run of the program about which anomalies are emulated.

work/pairs/         the start and the end of each of the pilot's forecasts
work/emulator.nc    what was learned from them
"""

import dataclasses
import functools
import logging
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.core.disk import atomic
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.experiments.emulation import HELD_OUT, learned_from
from jaxmfenkf.geometry.domain import Domain
from jaxmfenkf.geometry.fields import Fields
from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.io.levels import load_level, save_level
from jaxmfenkf.io.restarts import Restarts
from jaxmfenkf.io.schema import Config
from jaxmfenkf.levels.emulator.canvas import Canvas
from jaxmfenkf.levels.emulator.training import Pairs
from jaxmfenkf.workflows.cycling.driver import Driver
from jaxmfenkf.workflows.cycling.first_members import first_fields
from jaxmfenkf.workflows.cycling.forecasts import STATE
from jaxmfenkf.workflows.offline.analysis import Analysis
from jaxmfenkf.workflows.offline.job import storable_range, transforms_in
from jaxmfenkf.workflows.programs import Ending, Run
from jaxmfenkf.workflows.running import linked

logger = logging.getLogger("jaxmfenkf")

Forecasts = dict[str, tuple[Run, Ending]]
Rows = Float[np.ndarray, "members state"]

# The misfit of this many cycles may be this many times the pilot's, beyond what chance allows.
_WINDOW, _MOST_MISFIT = 10, 1.2


def check_emulation(config: Config, given: Restarts, cycles: int) -> None:
    model: Any = config.model
    faults = {
        "other levels": model.levels,
        "model.increment": model.increment,
        "a source's `predicted`": any(x.predicted for x in config.observations),
        'another kind of filter than "enkf"': config.filter.kind != "enkf",
        "rotate, or perturbed observations": config.filter.rotate or config.filter.update == "perturbed",
    }
    for fault in (name for name, found in faults.items() if found):
        raise InputError(f"An emulator cannot be cycled with {fault}.")
    if model.emulator.members <= config.filter.members:
        raise InputError(f"The emulator needs more members than the pilot's {config.filter.members}.")
    if model.emulator.cycles >= cycles:
        logger.warning(
            "The pilot takes %d cycles, so the emulator is not used in these %d.", model.emulator.cycles, cycles
        )
    Canvas.of(Fields(given.survey(first_fields(config, given), may_be_dry=True)))


class EmulatingDriver(Driver):
    """The first member sits at the mean, where a deterministic update leaves it. The program runs that one."""

    @property
    def options(self) -> Any:
        return self.config.model.emulator  # type: ignore[union-attr]

    @functools.cached_property
    def grid(self) -> Fields:
        layouts = self.given.survey(self.progress.fields, may_be_dry=True)
        bounds: Any = {name: pair for name, pair in self.config.state.bounds.items() if name in layouts}
        return Fields(layouts, bounds=bounds, transforms=transforms_in(self.config, Domain(layouts, bounds)))

    @functools.cached_property
    def emulator(self) -> Any:
        return load_level(self.work / "emulator.nc").model

    def _opened(self, paths: list[Path]) -> Restarts:
        restarts = self._restarts(paths, 0, None)
        restarts.survey(self.progress.fields, may_be_dry=True)
        restarts.layouts = dict(self.grid.domain.layouts)
        return restarts

    def _read(self, paths: list[Path]) -> Rows:
        restarts = self._opened(paths)
        return np.stack([restarts.packed(member) for member in restarts.members], dtype=self.config.run.precision)

    def _starts(self, cycle: int) -> Rows:
        return self._read([self.state(cycle - 1) / name for name in self.names.principal])

    def forecast(self, cycle: int, finished: Callable[[int, Ending], Any]) -> Forecasts:
        notes = self.progress.emulation
        if "since" in notes and "dropped" not in notes:
            ends = np.asarray(self.grid.transformed(_advance(self.emulator, self._starts(cycle)[1:])))
            if not (fault := self._fault(cycle, ends)):
                found = self.run_programs(cycle, {self.names.principal[0]: 0}, finished)
                if _is_whole(found):
                    centre = np.asarray(self.grid.transformed(self._read(_states(found))))[0]  # type: ignore[arg-type]
                    return self._about(cycle, found, centre, ends)
                return dict.fromkeys(self.names.principal, *found.values())
            self._drop(f"The emulator is dropped in cycle {cycle}: {fault}.")
        found = super().forecast(cycle, finished)
        if notes or cycle == 1 or not _is_whole(found):
            return found
        starts, ends = self._starts(cycle), self._read(_states(found))
        if np.isfinite(starts).all() and np.isfinite(ends).all():
            with atomic(self.work / "pairs" / f"{cycle:06}.npz") as temporary:
                np.savez(temporary, starts=starts, ends=ends)
        return self._take_over(cycle, found) if cycle >= self.options.cycles else found

    def _take_over(self, cycle: int, found: Forecasts) -> Forecasts:
        try:
            if self.progress.with_slots:
                raise InputError("It cannot make the several records that the program writes.")
            stored = [dict(np.load(path)) for path in sorted(self.work.glob("pairs/*.npz"))]
            if len(stored) < self.options.cycles // 2:
                raise InputError(f"Only {len(stored)} of the pilot's cycles had sound forecasts of every member.")
            starts, ends = (np.stack([x[name] for x in stored]) for name in ("starts", "ends"))
            ones, key = np.ones(len(stored), ends.dtype), jax.random.key(self.config.run.seeds[0])
            level = learned_from(
                self.grid, Pairs(starts, ends, ones, ones, {}), key, self.options.members, self.options.steps
            )[0]
        except InputError as refusal:
            self._drop(f"The emulator is refused. {refusal}")
            return found
        save_level(level, self.work / "emulator.nc", overwrite=True)
        recent, count = np.asarray(self.grid.transformed(ends[-self.options.members // 2 :])), len(found)  # type: ignore[arg-type]
        anomalies = (recent - recent.mean(axis=1, keepdims=True)).reshape(-1, self.grid.size)
        weights = np.random.default_rng([self.config.run.seeds[0], cycle]).normal(
            size=(self.options.members - 1, len(anomalies))
        )
        suffix = Path(self.names.principal[0]).suffix
        self.progress.names[0] += [f"emulated/{number + 1:03}{suffix}" for number in range(count, self.options.members)]
        self.progress.emulation["since"] = cycle
        return self._about(
            cycle, found, recent[-1].mean(axis=0), weights @ anomalies / np.sqrt(len(recent) * (count - 1))
        )

    def _about(self, cycle: int, found: Forecasts, centre: Float[np.ndarray, " state"], others: Rows) -> Forecasts:
        """A forecast's file for every member: `centre`, and the `others`' anomalies about it. Both are transformed."""
        rows: Any = centre + np.concatenate([np.zeros((1, len(centre))), others - others.mean(axis=0)])
        rows = np.asarray(self.grid.constrain(np.asarray(self.grid.untransformed(rows))))  # type: ignore[arg-type]
        first, domain, made = next(iter(found.values()))[0], self.grid.domain, {}
        template, emulated = self._opened(_states(found)[:1]), {"digest": None, "own_state": False, "emulated": True}
        for name, row in zip(self.names.principal, rows, strict=True):
            place = self.work / "forecasts" / f"{cycle:04}" / "about" / name
            real, own = found.get(name, (None, Ending(name, emulated, 0.0, [])))
            run = dataclasses.replace(real or first, place=place, outputs=[f"state{template.files[0].suffix}"])
            shutil.rmtree(place, ignore_errors=True)
            template.copy_with(
                template.files[0],
                run.done / run.outputs[0],
                lambda _, field, row=row: row[domain.slices[field]],  # type: ignore[misc]
                self.progress.fields,
                storable_range(self.config, domain),
            )
            if real and (real.done / ".kept").exists():
                linked(real.done / ".kept", run.done / ".kept")
            made[name] = (run, own._replace(notes=(own.notes or {}) | {"own_state": False}))
        return made

    def _fault(self, cycle: int, ends: Rows) -> str | None:
        """Its trial in closed loop goes on for as long as it is used."""
        spread = np.sqrt(np.mean(np.var(ends / np.asarray(self.emulator.scale), axis=0)))
        if not spread < self.emulator.widest[-1]:
            return "its spread has run away"
        history, since = self.progress.history, self.progress.emulation["since"]
        if cycle <= since + _WINDOW:
            return None
        (usual, before), (latest, count) = (
            _misfit(history[round((1 - HELD_OUT) * since) : since]),
            _misfit(history[-_WINDOW:]),
        )
        if before and count and latest > usual * (_MOST_MISFIT + 3 * np.sqrt(2 / count + 2 / before)):
            return f"the misfit of the last {_WINDOW} cycles is {latest / usual:.2f} times the pilot's"
        return None

    def _drop(self, reason: str) -> None:
        logger.warning("%s The run goes on with the pilot's %d members.", reason, self.config.filter.members)
        self.progress.names[0] = self.progress.names[0][: self.config.filter.members]
        self.progress.emulation["dropped"] = reason

    def analyse(self, cycle: int, forecasts: Forecasts) -> Analysis:
        pilot, members = self.config.filter, len(self.names.principal)
        if members == pilot.members:
            return super().analyse(cycle, forecasts)
        radius = self.options.localization or (pilot.localization and 2 * pilot.localization)
        own = pilot.model_copy(update={"members": members, "inflation": self.options.inflation, "localization": radius})
        config, self.config = self.config, self.config.model_copy(update={"filter": own})
        try:
            return super().analyse(cycle, forecasts)
        finally:
            self.config = config


@compiled
def _advance(emulator: Any, starts: Rows) -> Any:
    return emulator.advance(starts, 1.0)


def _is_whole(found: Forecasts) -> bool:
    return all(ending.notes is not None for _, ending in found.values())


def _states(found: Forecasts) -> list[Path]:
    return [run.done / (STATE if (x.notes or {})["own_state"] else run.outputs[0]) for run, x in found.values()]


def _misfit(history: list[dict[str, Any]]) -> tuple[float, int]:
    """The mean square of the forecasts' misfits over the errors, and the number of values behind it."""
    counts = np.array([[own[Status.USED] for own in x["counts"]] for x in history])
    squares = np.array([x["forecast_misfit"] for x in history], float) / np.array([x["error"] for x in history], float)
    return float(np.nansum(counts * squares**2) / max(counts.sum(), 1)), int(counts.sum())
