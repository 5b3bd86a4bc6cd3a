"""The analysis of an ensemble that does not fit in memory.

Each member is read once and stored by column. Each tile of columns says what its members predict, `prepare` solves
once, `apply` updates each tile, and each member is put together again. All are dask tasks, which meet in files.
With levels a tile is a whole field, since the maps between grids tie all of its values together.
"""

import contextlib
import ctypes
import dataclasses
import functools
import pickle
import shutil
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from tqdm.auto import tqdm

from jaxmfenkf.analysis.observing_system import climate_gram, climate_rows, columns_of, observing_system
from jaxmfenkf.analysis.report import Estimates, report
from jaxmfenkf.analysis.variate import Ensembles
from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.numerics import cast, replace
from jaxmfenkf.experiments.memory import USABLE_SHARE, Memory, check_memory
from jaxmfenkf.filters.analysis import apply, inflate_forecasts, prepare
from jaxmfenkf.filters.base import Filter
from jaxmfenkf.filters.checks import check_fields, check_localization
from jaxmfenkf.filters.health import warn_of_idle_values
from jaxmfenkf.filters.specialization import specialized
from jaxmfenkf.filters.state import FilterState
from jaxmfenkf.geometry.fields import Fields
from jaxmfenkf.geometry.tile import Tile, by_column
from jaxmfenkf.io.states import read_states
from jaxmfenkf.models.functions import no_model
from jaxmfenkf.observations.angles import Angles, unwrapped
from jaxmfenkf.observations.records import Observation
from jaxmfenkf.problem import Problem
from jaxmfenkf.programs.pool import Cluster, Threads
from jaxmfenkf.workflows.factories import import_references
from jaxmfenkf.workflows.offline.job import Job, Outcome

_TILE_ENTRIES = 2**22
_THREADS = 2
_KINDS = ("mean", "spread", "increment", "inflation")


class Span(NamedTuple):
    """A field's number and name, and a range of its values by column."""

    number: int
    name: str
    start: int
    stop: int


@dataclasses.dataclass
class _Work:
    """What every task needs. `nodes` are the packed indices of the variables that the observations see."""

    job: Job
    folder: Path
    width: int
    nodes: np.ndarray
    filter: Any = None
    prepared: Any = None

    def load(self, *name: Any) -> np.ndarray:
        return np.load(self.folder / f"{'-'.join(map(str, name))}.npy", mmap_mode="r")

    def save(self, array: Any, *name: Any) -> None:
        np.save(self.folder / f"{'-'.join(map(str, name))}.npy", array)

    def spans(self, field: str | None = None) -> list[Span]:
        return [
            Span(number, name, start, min(start + self.width, layout.size))
            for number, (name, layout) in enumerate(self.job.domain.layouts.items())
            for start in range(0, layout.size if field in (None, name) else 0, self.width)
        ]

    def piece(self, span: Span, *name: Any) -> np.ndarray:
        """A last, short tile ends where it should, and starts early."""
        whole = self.load(*name, span.number)
        return np.array(whole if self.job.parts.controls else whole[max(0, span.stop - self.width) : span.stop])

    def setting(self, span: Span) -> tuple[Filter, Tile]:
        """The filter for one tile, and the tile."""
        job = self.job
        by_level = self.job.config.filter.vertical_localization is not None
        positions = job.domain.at_indices(span.name, self.piece(span, "order", 0)).positions
        if job.config.filter.patch > 1:
            positions = self.piece(span, "centres")
        tiles = [Tile(job.domain, span.name, positions, by_level, job.transforms)]
        domains = job.domains([span.name])
        for coarse in domains[1:]:
            tiles.append(Tile(coarse, span.name, coarse.node_positions(span.name), by_level, job.transforms))
        if any(level.displacement for level in job.config.filter.options().get("levels", [])):
            planes = [tuple(Fields(domain.layouts).planes()) for domain in domains]
            tiles = [replace(tile, whole_planes=own) for tile, own in zip(tiles, planes, strict=True)]
        if self.filter is not None and not job.parts.controls:
            return self.filter, tiles[0]
        own = job.filter([span.name], tiles)
        return (own if self.filter is None else replace(self.filter, levels=own.hierarchy)), tiles[0]

    def forecast(self, span: Span) -> tuple[Filter, Tile, FilterState, Observation, PRNGKeyArray]:
        job = self.job
        (filter, tile) = self.setting(span)
        ensembles = Ensembles.of_parts(
            np.stack([self.piece(span, "member", part, index) for index in range(len(restarts.members))])
            for part, restarts in enumerate(job.parts.parts)
        )
        ensembles = job.refilled(ensembles, filter.grids(tile))
        local = filter.adaptive == "local"
        log_inflation, calibration = job.memory or (np.zeros(tile.size if local else ()), np.zeros(2))
        if local and job.memory:
            log_inflation = self.piece(span, "inflation")
        state = FilterState.of(ensembles, log_inflation, calibration)
        first = job.domain.slices[span.name].start
        angles = tuple((0, tile.size, period) for start, _, period in job.observation.angles if start == first)
        observation = replace(job.observation, angles=angles, external=None)
        key = jax.random.fold_in(jax.random.wrap_key_data(job.key), first + span.start)
        return cast((filter, tile, state, observation, key), job.config.run.precision)

    def climate(self, span: Span, tile: Tile, angles: Angles) -> Array | None:
        if not self.filter.needs_climate:
            return None
        return climate_rows(jnp.asarray(self.piece(span, "snapshots").T), tile, angles)

    def gathered(self, field: str, depth: int, file: str, row: int) -> np.ndarray:
        """One row of every tile's result, as the field's wet values."""
        spans = self.spans(field)
        wet = self.job.parts.independent[depth].layouts[field].wet
        by_columns = np.concatenate([self.load(file, span.number, span.start)[row] for span in spans])
        whole = np.empty(wet.size, by_columns.dtype)
        whole[self.load("order", depth, spans[0].number)] = by_columns
        return whole[wet.reshape(-1)]

    def seen_in(self, span: Span) -> tuple[np.ndarray, np.ndarray]:
        """Which of the `nodes` lie in a tile, and where in it."""
        places = self.load("seen", span.number)
        slots = np.flatnonzero((places >= span.start) & (places < span.stop))
        before = np.searchsorted(self.nodes, self.job.domain.slices[span.name].start)
        return before + slots, places[slots] - max(0, span.stop - self.width)


def _store(work: _Work, member: tuple[int, int]) -> None:
    part, index = member
    restarts = work.job.parts.parts[part]
    for number, name in enumerate(restarts.layouts):
        with restarts.opened(own := restarts.members[index]) as state:
            values = restarts.values(own, state, name).reshape(-1)
        work.save(values[work.load("order", (part + 1) // 2, number)], "member", part, index, number)


@compiled
def _inflated(filter: Filter, tile: Tile, state: FilterState, observation: Observation, key: PRNGKeyArray) -> Any:
    raw, inflated, inflator, variate = inflate_forecasts(filter, state, tile, observation, key)
    lifted = variate.lift(inflated).map(tile.untransformed)
    return lifted, variate.level_errors(raw), jnp.stack(inflator.typical_factors(raw))


def _predict(work: _Work, span: Span) -> Any:
    """The members and the snapshots at the nodes in one tile, and its shares of the sums over all variables."""
    _, tile, _, observation, _ = arguments = work.forecast(span)
    lifted, misses, factors = jax.device_get(_inflated(*arguments))
    slots, places = work.seen_in(span)
    seen = [x[:, places] for x in lifted.parts]
    gram = None
    if (climate := work.climate(span, tile, observation.angles)) is not None:
        gram = np.asarray(climate_gram(climate[:, span.start - span.stop :]))
        seen.append(np.asarray(unwrapped(jnp.asarray(work.piece(span, "snapshots").T), observation.angles))[:, places])
    return slots, seen, (misses, gram, factors * (span.stop - span.start) / work.job.domain.size)


@compiled
def _applied(
    filter: Filter, tile: Tile, state: FilterState, observation: Observation, key: PRNGKeyArray, *shared: Any
) -> Any:
    solved, climate, widest = shared
    forecasts = inflate_forecasts(filter, state, tile, observation, key)
    columns = columns_of(solved.gain.prior.observing, climate, tile, filter.updated_level)
    return apply(filter, solved, state, forecasts, no_model(tile), columns, widest)


def _analyse(work: _Work, span: Span) -> tuple[float, np.ndarray]:
    filter, tile, _, observation, _ = arguments = work.forecast(span)
    widest = np.asarray(np.max(work.job.memory[0]) if work.job.memory else 0, work.job.config.run.precision)
    shared = (work.prepared, work.climate(span, tile, observation.angles), widest)
    analysed, found = jax.device_get(_applied(*arguments, *shared))
    factors = np.exp(analysed.log_inflation * (tile.placed or filter.adaptive != "local"))
    estimates = np.stack(
        np.broadcast_arrays(found.mean, np.sqrt(found.variance), found.mean - found.forecast_mean, factors)
    )
    if not np.isfinite(estimates).all():
        raise FloatingPointError
    fresh = slice(0 if work.job.parts.controls else span.start - span.stop, None)
    for part, members in enumerate(analysed.parts):
        work.save(members[:, fresh], f"analysed-{part}", span.number, span.start)
    work.save(estimates[:, fresh], "estimates", span.number, span.start)
    return estimates[-1, fresh].sum() / work.job.domain.size, analysed.calibration


def _write(work: _Work, file: tuple[int, Path]) -> dict[str, int]:
    part, path = file
    return work.job.write(part, path, lambda row, name: work.gathered(name, (part + 1) // 2, f"analysed-{part}", row))


def _run(task: Callable[[_Work, Any], Any], work: _Work | Path, item: Any) -> Any:
    result = task(_shipped(work) if isinstance(work, Path) else work, item)
    # glibc keeps freed buffers apart for each thread, and they add up to more than the tiles at work.
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)
    return result


@functools.lru_cache(maxsize=1)
def _shipped(path: Path) -> _Work:
    """From a file, so that no scheduler has to import JAX, or the user's stages."""
    with path.open("rb") as file:
        config = pickle.load(file)
        if config.run.precision == "float64":
            jax.config.update("jax_enable_x64", True)  # A worker starts without.
        import_references(config.dump())
        return pickle.load(file)


def _each(
    task: Callable[[_Work, Any], Any], work: _Work, items: Sequence[Any], cluster: Cluster | None, label: str | None
) -> list:
    shipped: _Work | Path = work
    if cluster is not None:
        shipped = work.folder / f"{uuid.uuid4().hex}.pickle"
        shipped.write_bytes(pickle.dumps(work.job.config) + cloudpickle.dumps(work))
    with tqdm(total=len(items), desc=label, disable=label is None) as bar:
        pool = cluster or Threads(_THREADS)
        return pool.each(functools.partial(_run, task, shipped), items, lambda _: bar.update())


def _observed(work: _Work, values: Float[np.ndarray, "members nodes"]) -> Float[np.ndarray, "members count"]:
    """H of states that are given at the `nodes`, a share of the observations at a time."""
    observation: Any = replace(work.job.observation, external=None)
    step = max(1, _TILE_ENTRIES // (len(values) * observation.locations.nodes.shape[1]))
    pieces = []
    for start in range(0, observation.count, step):
        rows = np.minimum(start + np.arange(min(step, observation.count)), observation.count - 1)
        part = observation.map_arrays(lambda x, _, rows=rows: x[rows] if x.ndim else x)
        states = jnp.asarray(values[:, np.searchsorted(work.nodes, part.locations.nodes.ravel())])
        part = replace(part, locations=part.locations._replace(nodes=np.arange(states.shape[1]).reshape(len(rows), -1)))
        pieces.append(np.asarray(cast(part, values.dtype).predict(states, None)))
    return np.concatenate(pieces, axis=1)[:, : observation.count]


def _lay_out(work: _Work) -> None:
    """Store, by column, all that the tiles need besides the members."""
    job = work.job
    options = work.job.config.filter
    packed = {"inflation": job.memory[0]} if job.memory and job.memory[0].ndim else {}
    if job.config.problem.snapshots is not None or options.patch > 1:
        fields = Fields(job.domain.layouts)
    if job.config.problem.snapshots is not None:
        packed["snapshots"] = read_states(job.config.problem.snapshots, fields).T.astype(job.config.run.precision)
    if options.patch > 1:
        members, order = fields.patches(options.patch, options.vertical_localization is not None)
        packed["centres"] = np.asarray(fields.node_positions)[members].mean(axis=1)[
            np.asarray(order) // members.shape[1]
        ]
    for number, (name, own) in enumerate(job.domain.slices.items()):
        for depth, part in enumerate(job.parts.independent):
            if job.parts.controls:
                order = np.flatnonzero(part.layouts[name].wet)
            else:
                order = by_column(job.domain, name)
            work.save(order, "order", depth, number)
        indices = job.domain.packed_indices(name, work.load("order", 0, number))
        nodes = work.nodes[(work.nodes >= own.start) & (work.nodes < own.stop)]
        work.save(np.argsort(indices)[nodes - own.start], "seen", number)
        for label, values in packed.items():
            work.save(values[indices], label, number)


@compiled
def _solve(filter: Filter, tile: Tile, observation: Observation, key: PRNGKeyArray, seen: list, sums: Any) -> Any:
    misses, gram, factors = sums
    snapshots = seen.pop() if filter.needs_climate else None
    observing = observing_system(observation, tile, filter.localization_for(tile, observation), snapshots, gram)
    variate = filter.variate.weighted_by(misses)
    return prepare(filter, variate, Ensembles.of_parts(seen), list(factors), observation, observing, tile.metric, key)


def _memory_of_a_worker(_: None) -> tuple[int, int | None]:
    return tuple(Memory.here())  # type: ignore[return-value]


def _check_room(work: _Work, here: Memory, workers: Memory | None) -> None:
    """For what lies in the host's memory, and for scratch files. `workers` is None if tiles are analysed here."""
    job = work.job
    word = np.dtype(work.job.config.run.precision).itemsize
    members = sum(len(part.members) for part in job.parts.parts)
    field = max(layout.wet.size for layout in job.domain.layouts.values())
    # A task holds a few copies of one field, and of its tile. This process holds what the members predict.
    task = 48 * field + 12 * word * members * min(work.width, field)
    predictions = word * members * (len(work.nodes) + 6 * job.observation.count)
    if workers is None:
        needs = [("This analysis", _THREADS * task + predictions, here)]
    else:
        needs = [("This analysis", predictions, here), ("On a worker, each tile", task, workers)]

    if job.parts.controls:
        advice = "With levels a tile is one whole field, so use fewer members"
    else:
        advice = "Lower state.tile"
    for name, needed, memory in needs:
        if needed > (limit := USABLE_SHARE * memory.host):
            raise InputError(
                f"{name} needs about {needed / 1e9:,.1f} GB, and the limit is {limit / 1e9:,.1f} GB, 80% of the "
                f"memory. {advice}, or thin the observations with to_grid."
            )
    values = sum(len(part.members) * layout.size for part in job.parts.parts for layout in part.layouts.values())
    if (scratch := (4 + word) * values) > shutil.disk_usage(work.folder.parent).free:
        raise InputError(
            f"This analysis needs {scratch / 1e9:,.1f} GB of scratch space in --out. Free some, or choose another."
        )


def analyse_in_tiles(job: Job, folder: Path, cluster: Cluster | None, progress: bool) -> Outcome:
    """`folder` holds the files between the steps, and so every worker must see it."""
    domain = job.domain
    precision = job.config.run.precision
    key = job.key
    observation: Any = job.observation
    width = job.config.state.tile or max(1, _TILE_ENTRIES // len(job.parts.principal.members))
    job = dataclasses.replace(job, key=np.asarray(jax.random.key_data(key)), observation=observation)  # type: ignore[arg-type]
    work = _Work(
        job, folder.absolute(), domain.size if job.parts.controls else width, np.unique(observation.locations.nodes)
    )
    here = Memory.here()
    if cluster is None:
        workers = None
    else:
        workers = Memory(*cluster.each(_memory_of_a_worker, [None])[0])
    _check_room(work, here, workers)
    folder.mkdir()
    _lay_out(work)
    filter, sample = work.setting(work.spans((domain.placed or list(domain.layouts))[0])[0])
    if filter.needs_climate and job.config.problem.snapshots is None:
        raise InputError("A hybrid or shrinkage covariance needs problem.snapshots.")
    check_localization(filter, sample, observation)
    check_fields(filter, [domain.layouts] * len(job.parts.independent))
    work.filter = filter = specialized(filter, no_model(sample), observation)
    check_memory(
        filter,
        Problem(no_model(sample), initial=np.zeros((2, sample.size)), precision=precision),
        "Each tile",
        workers or here,
        count=observation.count,
    )

    def each(task: Callable[[_Work, Any], Any], items: Sequence[Any], label: str) -> list:
        return _each(task, work, items, cluster, label if progress else None)

    parts = list(enumerate(job.parts.parts))
    each(_store, [(part, index) for part, own in parts for index in range(len(own.members))], "reading")
    slots, pieces, sums = zip(*each(_predict, work.spans(), "predicting"), strict=True)
    order = np.argsort(np.concatenate(slots))
    seen = [_observed(work, np.concatenate(own, axis=1)[:, order]) for own in zip(*pieces, strict=True)]
    del pieces
    observation = cast(observation, precision)
    totals = jax.tree.map(lambda *each: sum(each), *sums)
    work.prepared = jax.device_get(_solve(*cast((filter, sample, observation, key, seen, totals), precision)))
    factors, calibrations = zip(*each(_analyse, work.spans(), "analysing"), strict=True)
    clipped = each(_write, [(part, path) for part, own in parts for path in own.files], "writing")

    def estimate(kind: str, field: str) -> np.ndarray:
        return work.gathered(field, 0, "estimates", _KINDS.index(kind))

    mean = np.concatenate(
        [
            estimate("mean", name)[work.nodes[(work.nodes >= own.start) & (work.nodes < own.stop)] - own.start]
            for name, own in domain.slices.items()
        ]
    )
    nothing: Any = np.zeros((1, 1), precision)
    analysis = _observed(work, mean[None].astype(precision))[0]
    info = compiled(report)(
        work.prepared, Estimates(*[nothing] * 4), observation, analysis, domain.metric, nothing, nothing
    )
    warn_of_idle_values(info.used, info.undefined, info.blind)

    def member(number: int, field: str) -> np.ndarray:
        return work.gathered(field, 0, "analysed-0", number)

    return Outcome(estimate, member, jax.device_get(info), float(sum(factors)), calibrations[0], clipped)
