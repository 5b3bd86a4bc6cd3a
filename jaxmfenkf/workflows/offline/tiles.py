"""The analysis of an ensemble that does not fit in memory.

Given what each member expects of the observations, every variable's analysis needs only its own values. So each
member is read once and stored by column, each tile of columns goes through the filter's analysis, and each member
is put together again. All three steps are dask tasks, which meet in files.
"""

import contextlib
import ctypes
import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from tqdm.auto import tqdm

from jaxmfenkf.analysis.report import Feedback
from jaxmfenkf.core.numerics import Ensemble, cast, replace
from jaxmfenkf.filters.base import Filter, analyse_located, first_state
from jaxmfenkf.filters.checks import check_localization, warn_of_losses
from jaxmfenkf.filters.preparation import prepared
from jaxmfenkf.filters.state import Setting
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.geometry.bounds import UNBOUNDED, clip
from jaxmfenkf.geometry.tile import Tile, by_column
from jaxmfenkf.observations.angles import unwrapped
from jaxmfenkf.observations.locating import in_fields
from jaxmfenkf.observations.records import Observation
from jaxmfenkf.workflows.build import filter_of
from jaxmfenkf.workflows.offline.job import Job, Outcome, no_model

_TILE_ENTRIES, _THREADS = 2**22, 2
_KINDS = ("mean", "spread", "increment", "inflation")
Span = tuple[int, str, int, int]  # a field's number and name, and a range of its values by column


class _Foreseen(Observation):
    """A record that knows already what the members expect of it."""

    expected: Float[Array, "members count"]

    def __init__(self, observation: Observation, expected: np.ndarray):
        for name, value in (vars(observation) | {"expected": expected}).items():
            setattr(self, name, value)

    def predict(self, states: Ensemble, grid: Geometry) -> Float[Array, "members count"]:
        return self.expected[: len(states)]


@dataclasses.dataclass
class _Work:
    """What every task needs. `nodes` are the packed indices of the variables that the observations see."""

    job: Job
    folder: Path
    width: int
    nodes: np.ndarray
    filter: Filter

    def order(self, number: int) -> np.ndarray:
        return np.load(self.folder / f"order-{number}.npy", mmap_mode="r")

    def spans(self, field: str | None = None) -> list[Span]:
        return [
            (number, name, start, min(start + self.width, layout.size))
            for number, (name, layout) in enumerate(self.job.domain.layouts.items())
            for start in range(0, layout.size if field in (None, name) else 0, self.width)
        ]

    def padded(self, span: Span, file: str) -> np.ndarray:
        """A last, short tile ends where it should, and starts early."""
        return np.array(
            np.load(self.folder / f"{file}-{span[0]}.npy", mmap_mode="r")[max(0, span[3] - self.width) : span[3]]
        )

    def tile(self, span: Span) -> Tile:
        return Tile(self.job.domain, span[1], self.padded(span, "order"), self.filter.vertical_localization is not None)

    def gathered(self, field: str, file: str, row: int) -> np.ndarray:
        """One row of every tile's result, as the field's wet values."""
        spans, wet = self.spans(field), self.job.domain.layouts[field].wet
        order, whole = self.order(spans[0][0]), None
        for number, _, start, stop in spans:
            piece = np.load(self.folder / f"{file}-{number}-{start}.npy", mmap_mode="r")[row]
            whole = np.empty(wet.size, piece.dtype) if whole is None else whole
            whole[order[start:stop]] = piece
        return np.asarray(whole) if wet.all() else np.asarray(whole)[wet.reshape(-1)]

    def at_nodes(self, field: str, wet: np.ndarray) -> np.ndarray:
        own = self.job.domain.slices[field]
        return wet[self.nodes[(self.nodes >= own.start) & (self.nodes < own.stop)] - own.start]


def _store(work: _Work, index: int) -> np.ndarray:
    restarts, seen = work.job.parts[0], []
    for number, (name, layout) in enumerate(restarts.layouts.items()):
        values = restarts.read(restarts.members[index], name)
        np.save(work.folder / f"member-{index}-{number}.npy", values.reshape(-1)[work.order(number)])
        seen.append(work.at_nodes(name, values[layout.wet]))
    return np.concatenate(seen)


def _analyse(work: _Work, span: Span) -> Any:
    job, filter, precision = work.job, work.filter, work.job.config.run.precision
    if precision == "float64":
        jax.config.update("jax_enable_x64", True)  # A worker starts without.
    stored = np.stack([work.padded(span, f"member-{index}") for index in range(filter.members)])
    tile, key, own = work.tile(span), jax.random.wrap_key_data(job.key), job.domain.slices[span[1]]
    state = first_state(filter, tile, jnp.asarray(stored, precision), key)
    state = replace(state, ensemble=stored, setting=Setting(no_model(tile), None, None, {}, None))
    if job.memory is not None:
        factors = work.padded(span, "inflation") if filter.adaptive == "local" else job.memory[0]
        state = replace(state, log_inflation=factors, calibration=job.memory[1])
    angles = tuple((0, tile.size, period) for start, _, period in job.observation.angles if start == own.start)
    analysed, info = analyse_located(filter, cast(state, precision), replace(job.observation, angles=angles), key)
    fresh = slice(span[2] - span[3], None)
    factors = np.exp(np.asarray(analysed.log_inflation) * (tile.placed or filter.adaptive != "local"))
    estimates = np.stack(
        np.broadcast_arrays(info.mean, np.sqrt(info.variance), info.mean - info.forecast_mean, factors)
    )
    if not np.isfinite(estimates).all():
        raise FloatingPointError
    np.save(
        work.folder / f"members-{span[0]}-{span[2]}.npy", np.asarray(analysed.ensemble)[:, fresh].astype(stored.dtype)
    )
    np.save(work.folder / f"estimates-{span[0]}-{span[2]}.npy", estimates[:, fresh])
    report = (info.feedback, factors.mean(), analysed.calibration, (info.used, info.undefined, info.blind))
    return jax.device_get(report) if span == work.spans((job.domain.placed or list(job.domain.layouts))[0])[0] else None


def _write(work: _Work, path: Path) -> dict[str, int]:
    return work.job.parts[0].copy_with(
        path, work.job.targets[path], lambda row, name: work.gathered(name, "members", row)
    )


def _run(task: Callable[[_Work, Any], Any], work: _Work, item: Any) -> Any:
    result = task(work, item)
    # glibc keeps freed buffers apart for each thread, and they add up to more than the tiles at work.
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)
    return result


def _each(task: Callable[[_Work, Any], Any], work: _Work, items: Sequence[Any], client: Any, label: str | None) -> list:
    import dask
    from dask.callbacks import Callback

    with tqdm(total=len(items), desc=label, disable=label is None) as bar:
        if client is None:
            tasks = [dask.delayed(lambda item=item: _run(task, work, item), pure=False)() for item in items]
            with Callback(posttask=lambda *_: bar.update()):
                return list(dask.compute(*tasks, scheduler="threads", num_workers=_THREADS))
        from distributed import as_completed

        # In a list, or dask would take the dataclass apart.
        shared = client.submit(next, iter([work]), pure=False)
        futures = [client.submit(_run, task, shared, item, pure=False) for item in items]
        for _ in as_completed(futures, loop=client.loop):
            bar.update()
        return client.gather(futures)


def _expected(work: _Work, observation: Observation, values: Sequence[np.ndarray], inflated: bool) -> np.ndarray:
    """H of states that are given at the `nodes`, a share of the observations at a time."""
    job, precision, pieces = work.job, work.job.config.run.precision, []
    locations: Any = observation.locations
    step, active = (
        max(1, _TILE_ENTRIES // (len(values) * locations.nodes.shape[1])),
        jnp.asarray(observation.present.any()),
    )
    for start in range(0, observation.count, step):
        rows = np.minimum(start + np.arange(min(step, observation.count)), observation.count - 1)
        part: Any = replace(observation, **observation._arrays(lambda x, _, rows=rows: x[rows] if x.ndim else x))  # type: ignore[misc]
        nodes = locations.nodes[rows].ravel()
        slots = np.searchsorted(work.nodes, nodes)
        states: Any = jnp.asarray(np.stack([member[slots] for member in values], dtype=precision))
        if inflated:
            for first, stop, period in observation.angles:
                states = jnp.where(
                    ((nodes >= first) & (nodes < stop))[None], unwrapped(states, [(0, len(nodes), period)]), states
                )
            memory: Any = (
                np.zeros(job.domain.size * (work.filter.adaptive == "local") or ())
                if job.memory is None
                else job.memory[0]
            )
            states = work.filter.inflator(cast(memory[nodes] if memory.ndim else memory, precision), active).before(
                [states]
            )[0]
            for name, own in job.domain.slices.items():
                inside = ((nodes >= own.start) & (nodes < own.stop))[None]
                states = jnp.where(inside, clip(states, job.domain.bounds.get(name, UNBOUNDED)), states)
        part = replace(part, locations=part.locations._replace(nodes=np.arange(len(nodes)).reshape(len(rows), -1)))  # type: ignore[union-attr]
        pieces.append(np.asarray(cast(part, precision).predict(states, None)))  # type: ignore[arg-type]
    return np.concatenate(pieces, axis=1)[:, : observation.count]


def analyse_in_tiles(job: Job, folder: Path, client: Any, progress: bool) -> Outcome:
    """`folder` holds the files between the steps, and so every worker must see it."""
    domain, members = job.domain, len(job.parts[0].members)
    observation: Any = replace(in_fields(job.observation, domain), points=None, field=None)
    folder.mkdir()
    for number, (name, layout) in enumerate(domain.layouts.items()):
        np.save(folder / f"order-{number}.npy", order := by_column(domain, name))
        if job.memory is not None and job.memory[0].ndim:
            whole = np.zeros(layout.shape)
            whole[layout.wet] = job.memory[0][domain.slices[name]]
            np.save(folder / f"inflation-{number}.npy", whole.reshape(-1)[order])
    width = job.config.state.tile or max(1, _TILE_ENTRIES // members)
    job = dataclasses.replace(job, key=jax.random.key_data(job.key), observation=observation)
    work = _Work(
        job, folder.absolute(), width, np.unique(observation.locations.nodes), filter_of(job.config.filter, [])
    )
    sample = work.tile(work.spans((domain.placed or list(domain.layouts))[0])[0])
    check_localization(work.filter, sample, observation)
    work.filter = prepared(work.filter, no_model(sample), observation)

    def each(task: Callable[[_Work, Any], Any], items: Sequence[Any], label: str) -> list:
        return _each(task, work, items, client, label if progress else None)

    job.observation = _Foreseen(
        observation, _expected(work, observation, each(_store, range(members), "reading"), True)
    )
    feedback, factor, sums, losses = next(filter(None, each(_analyse, work.spans(), "analysing")))
    warn_of_losses(*(np.asarray(count)[None] for count in losses))
    clipped = each(_write, job.parts[0].files, "writing")

    def estimate(kind: str, field: str) -> np.ndarray:
        return work.gathered(field, "estimates", _KINDS.index(kind))

    mean = np.concatenate([work.at_nodes(name, estimate("mean", name)) for name in domain.layouts])
    feedback = Feedback(*feedback)._replace(analysis=_expected(work, observation, [mean], False)[0])
    return Outcome(estimate, feedback, float(factor), sums, clipped)
