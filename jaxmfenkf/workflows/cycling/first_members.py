"""The first restarts of every ensemble: as given, perturbed, from a run's history, and projected onto the levels."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmfenkf.analysis.variate import Ensembles
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.units import size_in
from jaxmfenkf.geometry.domain import Domain
from jaxmfenkf.geometry.fields import Fields
from jaxmfenkf.geometry.random_fields import random_fields
from jaxmfenkf.io.calendar import seconds_at, time_units
from jaxmfenkf.io.records import Moment, is_same
from jaxmfenkf.io.restarts import Restarts, matching_files
from jaxmfenkf.io.schema import Config, PerturbConfig
from jaxmfenkf.io.stores import changing, copy_store, open_store
from jaxmfenkf.workflows.offline import guards
from jaxmfenkf.workflows.offline.job import cached_maps, partners_of, storable_range, transforms_in
from jaxmfenkf.workflows.offline.settings import description_of

logger = logging.getLogger("jaxmfenkf")

Rows = Float[np.ndarray, "members state"]


def given_members(config: Config) -> Restarts:
    paths = matching_files(str(config.state.ensemble), "state.ensemble")
    given = Restarts.of(paths, None, description_of(config.state))
    if len(given.members) > len(paths):
        raise InputError(f"{paths[0]} holds several members. A program needs a restart file for each.")
    return given


def count_of(config: Config, given: Restarts, stated: int | None, anchored: bool) -> int:
    """The number of full-order members."""
    files = len(given.members)
    if files == 1 and config.state.perturb is None:
        raise InputError(
            f"state.ensemble is only {given.files[0]}. Name a file for each member, or make members from this one with "
            "[state.perturb]: a size and a length, or a history."
        )
    if stated is None and files == 1 and not anchored:
        raise InputError("filter.members is missing. Say how many members to make from the one restart file.")
    if stated is not None and stated > files and config.state.perturb is None:
        raise InputError(
            f"filter.members = {stated}, but {config.state.ensemble} has {files}. "
            "Is one missing? For more, add [state.perturb]."
        )
    return stated or files


def names_of(config: Config, given: Restarts) -> Ensembles[list[str]]:
    """Each member's file, from the output folder."""
    count, first = config.filter.members, given.files[0]
    own = [path.name for path in given.files[:count]]
    if len(own) < count:
        own = [f"{first.stem}_{number + 1:03}{first.suffix}" for number in range(count)]
    elif len({Path(name).stem for name in own}) < count:
        own = [f"{path.parent.name}_{path.name}" for path in given.files[:count]]
        own = own if len(set(own)) == count else [f"{number + 1:03}_{name}" for number, name in enumerate(own)]
    independent, controls = [[f"members/{name}" for name in own]], []
    for depth, (level, partner) in enumerate(zip(config.model.levels, partners_of(config), strict=True), start=1):  # type: ignore[union-attr]
        suffix = Path(str(level.restart)).suffix
        controls.append([f"level-{depth}/control_{Path(name).stem}{suffix}" for name in independent[partner]])
        independent.append([f"level-{depth}/ancillary_{number + 1:03}{suffix}" for number in range(level.members)])
    return Ensembles(independent[0], tuple(controls), tuple(independent[1:]))


def write_first(config: Config, given: Restarts, names: Ensembles[list[str]], folder: Path, start: Moment) -> None:
    perturb, levels = config.state.perturb, config.model.levels  # type: ignore[union-attr]
    as_given = perturb is None and len(names.principal) > 1
    for path, name in zip(given.files, names.principal if as_given else (), strict=False):
        copy_store(path, folder / name)
    if as_given and not levels:
        return
    history = _history(config, given)
    fields = first_fields(config, given, history)
    given.layouts = given.survey(fields, may_be_dry="dry" in config.state.ignore)
    bounds: Any = {name: pair for name, pair in config.state.bounds.items() if name in fields}
    domains = [Domain(given.layouts, bounds)]
    grid: Any = Fields(given.layouts, bounds=bounds, transforms=transforms_in(config, domains[0]))
    pool = np.asarray(grid.transformed(np.stack([given.packed(member) for member in given.members], dtype=float)))
    past = None
    if history is not None:
        history.survey(fields, may_be_dry=True)
        history.layouts = given.layouts
        past = np.asarray(
            grid.transformed(np.stack([history.packed(member) for member in history.members], dtype=float))
        )
        if past.shape[1] != pool.shape[1] or not np.isfinite(past).all():
            raise InputError(f"state.perturb.history: {history.files[0]} is not on the restart's grid and mask.")

    def draw(depth: int) -> Rows:
        count, generator = len(names.independent[depth]), np.random.default_rng([config.run.seeds[0], 0xF125, depth])
        if count > len(pool) > 1 and perturb is None:
            logger.warning(
                "The %d members of level %d are mixed from %d restarts, and so vary in only %d ways. More restarts, "
                "or [state.perturb], give the level more to work with.",
                count,
                depth,
                len(pool),
                len(pool) - 1,
            )
        members = pool[:count] if 1 < count <= len(pool) else pool.mean(axis=0) + _sampled(pool, count, generator)
        return (
            members + _perturbations(perturb, past, domains[0], count, generator) if perturb and count > 1 else members
        )

    def write(template: Restarts, domain: Domain, rows: Rows, files: Sequence[str]) -> None:
        own: Any = grid_of(domain)
        rows = np.asarray(own.constrain(np.asarray(own.untransformed(rows))))
        for number, (row, name) in enumerate(zip(rows, files, strict=True)):
            path = template.files[number % len(template.files)]
            template.copy_with(
                path,
                folder / name,
                lambda _, field, row=row: row[domain.slices[field]],  # type: ignore[misc]
                fields,
                storable_range(config, domain),
            )
            if template is not given:
                _set_time(folder / name, template, start)

    def grid_of(domain: Domain) -> Fields:
        return Fields(domain.layouts, bounds=bounds, transforms=grid.transforms)

    independent, lineages = [draw(0)], [[]]  # type: ignore[var-annotated]
    if not as_given:
        write(given, domains[0], independent[0], names.principal)
    for depth, partner in enumerate(partners_of(config), start=1):
        template = level_template(config, depth)
        template.layouts = template.survey(fields)
        guards.check_coverage(config, domains[0], template)
        domains.append(Domain(template.layouts, bounds))
        lineages.append([*lineages[partner], cached_maps(domains[partner], domains[depth])[0]])
        rows = draw(depth)
        for project in lineages[depth]:
            rows = np.asarray(project(rows))
        independent.append(rows)
        write(template, domains[depth], rows, names.ancillaries[depth - 1])
        write(
            template, domains[depth], np.asarray(lineages[depth][-1](independent[partner])), names.controls[depth - 1]
        )


def level_template(config: Config, depth: int) -> Restarts:
    level = config.model.levels[depth - 1]  # type: ignore[union-attr]
    path = Path(level.folder or "", str(level.restart))
    if level.folder is None or not path.exists():
        raise InputError(
            f"model.levels.{depth - 1}: its folder must hold a file {level.restart}, which gives the level's grid."
        )
    return Restarts.of([path], None, description_of(level, config.state))


def first_fields(config: Config, given: Restarts, history: Restarts | None = None) -> list[str]:
    """Those that are stated, perturbed or observed, that differ between the restarts, or that have a time."""
    state, candidates = config.state, given.candidates()
    perturbed = list(state.perturb.size) if state.perturb else []
    observed = [source.field for source in config.observations if source.field in candidates]
    if state.fields:
        return list(dict.fromkeys([*(x for x in state.fields if x in candidates), *perturbed, *observed]))
    with open_store(given.files[0]) as dataset:
        dims = set(given.members[0].slot)
        timed = [
            x
            for x in candidates
            if dims & set(dataset[x].dims) and set(dataset[x].dims) - dims and given.family is None
        ]
    for depth in range(len(config.model.levels)):  # type: ignore[union-attr]
        theirs = level_template(config, depth + 1).candidates()
        timed = [name for name in timed if name in theirs]
    varying = [x for x in history.differing() if x in candidates] if history else []
    timed = timed if config.model.levels else []  # type: ignore[union-attr]
    return list(dict.fromkeys([*perturbed, *given.differing(), *varying, *observed, *timed])) or candidates


def _history(config: Config, given: Restarts) -> Restarts | None:
    """Every record of its files, as a member."""
    if config.state.perturb is None or config.state.perturb.history is None:
        return None
    members = []
    for path in matching_files(config.state.perturb.history, "state.perturb.history"):
        own = Restarts.of([path], None, given.description)
        records = [{own.clock.dim: i} for i in range(len(own.clock.times))] if own.clock.dim else [{}]
        members += [member._replace(slot=member.slot | record) for member in own.members for record in records]
    if len(members) < 2:
        raise InputError("state.perturb.history has one record, and needs several to differ by.")
    most = max(config.filter.members, *(x.members for x in config.model.levels), 100)  # type: ignore[union-attr]
    return Restarts(
        [members[i] for i in np.unique(np.linspace(0, len(members) - 1, most).round().astype(int))],
        own.clock,
        given.description,
    )


def _centred(rows: Rows) -> Rows:
    return rows - rows.mean(axis=0)


def _sampled(pool: Rows, count: int, generator: np.random.Generator) -> Rows:
    """Anomalies with a mean of 0: the pool's own, far apart, or if it has too few, Gaussian mixtures of them."""
    if count <= len(pool):
        return _centred(pool[((np.arange(count) + generator.uniform()) * len(pool) / count).astype(int)])
    return _centred(generator.standard_normal((count, len(pool))) @ _centred(pool)) / np.sqrt(max(len(pool) - 1, 1))


def _perturbations(
    perturb: PerturbConfig, past: Rows | None, domain: Domain, count: int, generator: np.random.Generator
) -> Rows:
    rows = np.zeros((count, domain.size)) if past is None else perturb.scale * _sampled(past, count, generator)
    for name, size in perturb.size.items():
        rows[:, domain.slices[name]] += size * random_fields(
            domain, name, count, perturb.length or 0, perturb.vertical_length, generator
        )
    return _centred(rows)


def _set_time(path: Path, template: Restarts, start: Moment) -> None:
    """A level's own file gives its grid, and may be of any time."""
    clock = template.clock
    if type(clock.time) is not type(start) or is_same(clock.time, start):
        return
    with open_store(path) as dataset:
        variable = dataset.variables[clock.name].load() if clock.name else None
    step = variable is not None and size_in(time_units(variable.attrs.get("units")).partition(" since ")[0], "s")
    if variable is None or variable.dtype.kind not in "fiu" or (isinstance(start, str) and not step):
        raise InputError(
            f"{template.files[0]} is of {clock.time}, and the run starts at {start}. "
            "Give the level a restart of that time."
        )
    times: list[Any] = [
        seconds_at(x, clock.calendar) / (step or 1) if isinstance(x, str) else x for x in (start, clock.time)
    ]
    with changing(path, variable.nbytes) as file:
        file[clock.name][...] = variable.values + (times[0] - times[1])
