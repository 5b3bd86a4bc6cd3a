"""Twin experiments: a known truth from the model, and noisy observations of it."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.core.errors import check_count, check_states
from jaxmfenkf.core.numerics import State, as_leaf
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.geometry.fields import Fields
from jaxmfenkf.models.base import Model
from jaxmfenkf.models.drivers import Drivers
from jaxmfenkf.observations.locating import locate
from jaxmfenkf.observations.records import Observation, Observations


def trajectory(
    model: Model,
    start: Float[ArrayLike, "..."] | Mapping[str, ArrayLike],
    interval: float,
    cycles: int,
    *,
    inputs: Mapping[str, ArrayLike] | None = None,
    key: PRNGKeyArray | None = None,
    time: float = 0.0,
) -> Float[np.ndarray, "frames ..."]:
    """One free run, (cycles + 1, *shape), whose first frame is `start`. With `Fields`, the frames are packed.

    Args:
        model: the one to run.
        start: one state, with the model's shape or as a dict by field.
        interval: the time between frames.
        cycles: how many intervals to run.
        inputs: (cycles, ...) arrays by name, as in a `Problem`. Row 0 drives the first interval from `start`.
        key: for a model that names one.
        time: of `start`, for a model that names it. To go on from an analysis, give its `state.time`.

    Example:
        >>> mf.trajectory(mf.models.lorenz63(), [1.0, 1.0, 1.0], interval=0.25, cycles=4).shape
        (5, 3)
    """
    check_count("cycles", cycles, 1)
    if isinstance(start, Mapping):
        first = jnp.asarray(model.grid.as_states(start, "start")[0])
    else:
        first = jnp.asarray(as_leaf(start, "start"))

    drivers = {name: as_leaf(rows, name)[:cycles] for name, rows in (inputs or {}).items()}
    for name, rows in drivers.items():
        check_count(f"The number of rows of inputs[{name!r}]", len(rows), cycles)
    if "time" in model.needs:
        drivers["time"] = float(time) + interval * np.arange(cycles, dtype=first.dtype)
    if key is not None:
        drivers["key"] = jax.random.split(key, cycles)
    later = _later_frames(model, first, float(interval), cycles, drivers)
    return np.concatenate([np.asarray(first)[None], np.asarray(later)])


@compiled
def _later_frames(
    model: Model, start: State, interval: float, cycles: int, drivers: Drivers
) -> Float[Array, "cycles ..."]:
    def advance(state: State, own_drivers: Drivers) -> tuple[State, State]:
        state = model.drive(state, interval, own_drivers)
        return state, state

    return lax.scan(advance, start, drivers, length=cycles)[1]


def observe(model: Model, truth: Float[ArrayLike, "frames ..."], *, seed: int = 0, **network: Any) -> Observations:
    """Noisy observations of every frame of a truth but the first. A longer truth extends the same observations.

    Args:
        model: gives the grid.
        truth: (cycles + 1, *shape), frame 0 at the start.
        seed: of the noise.
        **network: any of `field`, `indices`, `points`, `operator`, `transform`, `error` and `covariance`, as for one
            `Observation`.
    """
    grid = model.grid
    frames = np.asarray(grid.as_states(truth, "truth"))[1:]
    check_states("truth", frames, model.shape)
    record = locate(Observation(np.zeros(_count(grid, frames[0], network)), **network), grid)
    only_picks = record.points is None and record.locations is None and record.linear
    states: Any = frames if only_picks else jax.device_put(frames)  # On the host, picking compiles nothing.
    exact = np.asarray(record.predict(states, grid), float)

    noise = np.random.default_rng([seed, 1]).normal(size=exact.shape)
    if record.covariance is None:
        return Observations(exact + noise * np.asarray(record.error), **network)
    return Observations(exact + noise @ np.linalg.cholesky(record.covariance).T, **network)


def _count(grid: Geometry, state: Float[np.ndarray, "..."], network: Mapping[str, Any]) -> int:
    """Of the values in one record."""
    if network.get("operator") is not None:
        return len(network["operator"](grid.as_argument(jnp.asarray(state))))
    if network.get("indices") is not None:
        return len(network["indices"])
    points = network.get("points")
    if points is not None and hasattr(points, "keys"):
        return max(np.size(column) for column in dict(points).values())
    if points is not None:
        return len(points)
    field = network.get("field")
    if field is not None and not isinstance(field, str):
        return len(field)
    if field is not None and isinstance(grid.own, Fields) and field in grid.own.names:
        return grid.own.domain.layouts[field].size
    return grid.field_size
