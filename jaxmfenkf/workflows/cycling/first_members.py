"""The first restarts of every ensemble: as given, perturbed, from a run's history, and projected onto the levels."""

import logging
from collections.abc import Sequence
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmfenkf.analysis.variate import Ensembles
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.units import size_in
from jaxmfenkf.geometry.domain import Domain
from jaxmfenkf.geometry.fields import Fields
from jaxmfenkf.geometry.random_fields import random_fields
from jaxmfenkf.io.analysis import write_increments
from jaxmfenkf.io.calendar import time_units
from jaxmfenkf.io.restarts import Restarts, matching_files
from jaxmfenkf.io.schema import Config
from jaxmfenkf.io.stores import changing, copy_store, link_store, open_store
from jaxmfenkf.io.time import Time
from jaxmfenkf.programs.templates import MemberName, fill
from jaxmfenkf.workflows.cycling.folder import CycleFolder
from jaxmfenkf.workflows.cycling.job import CycleJob
from jaxmfenkf.workflows.offline import guards
from jaxmfenkf.workflows.offline.job import cached_maps, partners_of, storable_range, transforms_in

logger = logging.getLogger("jaxmfenkf")

Rows = Float[np.ndarray, "members state"]

# Sets the first members' random draws apart from the cycles'.
_STREAM = 0xF125
_FEWEST_RECORDS_READ = 100


def initial_files(job: CycleJob) -> dict[str, list[Path]]:
    """By key, the files of the programs' folders from which only the first members are made."""
    return {f"{setup.key}.restart": job.templates[depth].files for depth, setup in enumerate(job.setups) if depth}


def write_first_members(job: CycleJob, folder: CycleFolder) -> None:
    names = job.first_names()
    state = folder.state(0)
    are_as_given = job.config.state.perturb is None and 1 < len(names.principal) <= len(job.given.files)
    if are_as_given:
        for path, name in zip(job.given.files, names.principal, strict=False):
            copy_store(path, state / name)
    if job.model.levels or not are_as_given:
        _write_drawn(job, names, state, are_as_given)
    _copy_further_restarts(job, names.principal, folder)

    for own, depth in zip(names.parts, job.depths, strict=True):
        if job.setups[depth].config.increment:
            restarts = Restarts.of([state / name for name in own], None, job.description(depth))
            fields = job.first_fields()
            for name in own:  # The first increment is 0.
                write_increments(restarts, state / name, state / name, state / "increments" / name, fields)
                link_store(state / name, state / "forecasts" / name)


def _copy_further_restarts(job: CycleJob, names: Sequence[str], folder: CycleFolder) -> None:
    """A member's own, from a folder that it has to itself, or from `carried/` if an earlier run wrote it."""
    paths = job.given.files
    have_own_folders = len({path.parent for path in paths}) == len(paths)
    for index, name in enumerate(names):
        path = paths[index % len(paths)]
        homes = [path.parent.parent / "carried" / path.stem]
        if have_own_folders:
            homes.append(path.parent)
        words = job.timetable.words(1, MemberName(Path(name).stem, index + 1))
        for further in (fill(pattern, words) for pattern in job.model.restarts[1:]):
            for home in [home for home in homes if (home / further).exists()][:1]:
                copy_store(home / further, folder.carried(0, name) / further)


def _write_drawn(job: CycleJob, names: Ensembles[list[str]], state: Path, are_as_given: bool) -> None:
    """Each ensemble is drawn on the full grid, in the transformed variables, and projected down to its level."""
    config = job.config
    sampler = _Sampler(job)
    fine = sampler.grid
    independent = [sampler.draw(0, len(names.principal))]
    if not are_as_given:
        write_rows(config, job.given, fine, independent[0], [state / name for name in names.principal])

    domains = [fine.domain]
    projections: list[list] = [[]]
    for depth, partner in enumerate(partners_of(config), start=1):
        template = job.templates[depth]
        template.layouts = template.survey(list(fine.domain.layouts))
        guards.check_coverage(config, fine.domain, template)
        grid = Fields(template.layouts, bounds=fine.domain.bounds, transforms=fine.transforms)
        domains.append(grid.domain)
        from_partner, _ = cached_maps(domains[partner], domains[depth])
        projections.append([*projections[partner], from_partner])

        ancillaries = sampler.draw(depth, len(names.independent[depth]))
        for project in projections[depth]:
            ancillaries = np.asarray(project(ancillaries))
        independent.append(ancillaries)
        controls = np.asarray(from_partner(independent[partner]))
        for rows, own in [(ancillaries, names.ancillaries[depth - 1]), (controls, names.controls[depth - 1])]:
            write_rows(config, template, grid, rows, [state / name for name in own])
            for name in own:
                _set_time(state / name, template, job.timetable.start)


def write_rows(config: Config, template: Restarts, grid: Fields, rows: Rows, targets: Sequence[Path]) -> None:
    """Copies of the template's files, in turn, that hold these transformed states."""
    domain = grid.domain
    states = np.asarray(grid.constrain(grid.untransformed(jnp.asarray(rows))))
    bounds = storable_range(config, domain)
    for number, (packed, target) in enumerate(zip(states, targets, strict=True)):
        fields = {name: packed[columns] for name, columns in domain.slices.items()}
        template.copy_with_fields(template.files[number % len(template.files)], target, fields, bounds)


class _Sampler:
    """Draws members on the full model's `grid`, from the given restarts and `state.perturb`."""

    def __init__(self, job: CycleJob):
        self.config = job.config
        given = job.given
        history = _history(job)
        fields = job.first_fields(history)
        given.layouts = given.survey(fields, may_be_dry="dry" in self.config.state.ignore)
        stated = {name: pair for name, pair in self.config.state.bounds.items() if name in fields}
        bounds = given.conventions.bounds_of(fields, stated)
        transforms = transforms_in(self.config, Domain(given.layouts, bounds))
        self.grid = Fields(given.layouts, bounds=bounds, transforms=transforms)
        self.pool = self._rows_of(given)

        self.past = None
        if history is not None:
            history.survey(fields, may_be_dry=True)
            history.layouts = given.layouts
            self.past = self._rows_of(history)
            if not np.isfinite(self.past).all():
                raise InputError(f"state.perturb.history: {history.files[0]} is not on the restart's grid and mask.")

    def _rows_of(self, restarts: Restarts) -> Rows:
        packed = np.stack([restarts.packed(member) for member in restarts.members], dtype=float)
        return np.asarray(self.grid.transformed(jnp.asarray(packed)))

    def draw(self, depth: int, count: int) -> Rows:
        generator = np.random.default_rng([self.config.run.seeds[0], _STREAM, depth])
        given = len(self.pool)
        if count > given > 1 and self.config.state.perturb is None:
            logger.warning(
                "The %d members of level %d are mixed from %d restarts, and so vary in only %d ways. More restarts, "
                "or [state.perturb], give the level more to work with.",
                count,
                depth,
                given,
                given - 1,
            )
        if 1 < count <= given:
            members = self.pool[:count]
        else:
            members = self.pool.mean(axis=0) + _sampled(self.pool, count, generator)
        return members if count == 1 else members + self._perturbations(count, generator)

    def _perturbations(self, count: int, generator: np.random.Generator) -> Rows:
        domain = self.grid.domain
        perturb = self.config.state.perturb
        rows = np.zeros((count, domain.size))
        if perturb is None:
            return rows
        if self.past is not None:
            rows += perturb.scale * _sampled(self.past, count, generator)
        for name, size in perturb.size.items():
            noise = random_fields(domain, name, count, perturb.length or 0, perturb.vertical_length, generator)
            rows[:, domain.slices[name]] += size * noise
        return _centred(rows)


def _history(job: CycleJob) -> Restarts | None:
    """The records of `state.perturb.history` as members: all, or evenly many."""
    perturb = job.config.state.perturb
    if perturb is None or perturb.history is None:
        return None
    members = []
    for path in matching_files(perturb.history, "state.perturb.history"):
        own = Restarts.of([path], None, job.given.description)
        records = [{own.clock.dim: index} for index in range(len(own.clock.times))] if own.clock.dim else [{}]
        members += [member._replace(slot=member.slot | record) for member in own.members for record in records]
    if len(members) < 2:
        raise InputError("state.perturb.history has one record, and needs several to differ by.")
    most = max(job.config.filter.members, *(level.members for level in job.model.levels), _FEWEST_RECORDS_READ)
    chosen = np.unique(np.linspace(0, len(members) - 1, most).round().astype(int))
    return Restarts([members[index] for index in chosen], own.clock, job.given.description)


def _centred(rows: Rows) -> Rows:
    return rows - rows.mean(axis=0)


def _sampled(pool: Rows, count: int, generator: np.random.Generator) -> Rows:
    """Anomalies with a mean of 0: the pool's own, far apart, or if it has too few, Gaussian mixtures of them."""
    if count <= len(pool):
        chosen = (np.arange(count) + generator.uniform()) * len(pool) / count
        return _centred(pool[chosen.astype(int)])
    mixtures = generator.standard_normal((count, len(pool))) @ _centred(pool)
    return _centred(mixtures) / np.sqrt(max(len(pool) - 1, 1))


def _set_time(path: Path, template: Restarts, start: Time) -> None:
    """A level's own file gives its grid, and may be of any time."""
    clock = template.clock
    if clock.time is None or not start.is_comparable(clock.time) or start.matches(clock.time):
        return
    refusal = InputError(
        f"{template.files[0]} is of {clock.time}, and the run starts at {start}. Give the level a restart of that time."
    )
    if not clock.name:
        raise refusal
    with open_store(path) as dataset:
        variable = dataset.variables[clock.name].load()
    unit = size_in(time_units(variable.attrs.get("units")).partition(" since ")[0], "s") if start.is_date else 1.0
    if variable.dtype.kind not in "fiu" or not unit:
        raise refusal
    shift = start.number_in(clock.calendar) - clock.time.number_in(clock.calendar)
    with changing(path, clock.name, variable.nbytes) as stored:
        stored[...] = variable.values + shift / unit
