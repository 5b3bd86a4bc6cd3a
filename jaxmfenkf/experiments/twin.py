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
from jaxmfenkf.core.numerics import as_leaf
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
) -> Float[np.ndarray, "frames ..."]:
    """`start`, and its state after each of `cycles` intervals. With `Fields`, the frames are packed.

    `inputs` have one row per cycle, as in a `Problem`. Only a model that names a `key` needs one.
    """
    check_count("cycles", cycles, 1)
    named = isinstance(start, Mapping)
    first = jnp.asarray(model.grid.as_states(start, "start")[0] if named else as_leaf(start, "start"))
    drivers = {name: as_leaf(rows, name)[:cycles] for name, rows in (inputs or {}).items()}
    for name, rows in drivers.items():
        check_count(f"The number of rows of inputs[{name!r}]", len(rows), cycles)
    drivers |= {"time": interval * np.arange(cycles, dtype=first.dtype)} if "time" in model.needs else {}
    drivers |= {} if key is None else {"key": jax.random.split(key, cycles)}
    return np.concatenate(
        [np.asarray(first)[None], np.asarray(_trajectory(model, first, float(interval), cycles, drivers))]
    )


@compiled
def _trajectory(model: Model, start: Array, interval: float, cycles: int, drivers: Drivers) -> Array:
    return lax.scan(lambda state, own: (model.drive(state, interval, own),) * 2, start, drivers, length=cycles)[1]


def observe(model: Model, truth: Float[ArrayLike, "frames ..."], *, seed: int = 0, **network: Any) -> Observations:
    """Noisy observations of every frame of `truth` but the first.

    `network` is any of `field`, `indices`, `points`, `operator`, `transform`, `error` and `covariance`, as for one
    `Observation`. A longer truth with the same seed extends the same observations.

    Args:
        model: gives the grid.
        truth: (cycles + 1, *shape), frame 0 at the start.
        seed: of the noise.
    """
    grid = model.grid
    frames = np.asarray(grid.as_states(truth, "truth"))[1:]
    check_states("truth", frames, model.shape)
    record: Any = locate(Observation(np.zeros(_count(grid, frames[0], network)), **network), grid)
    on_host = record.points is None and record.locations is None and record.linear
    exact = np.asarray(record.predict(frames if on_host else jax.device_put(frames), model.grid), float)
    noise = np.random.default_rng([seed, 1]).normal(size=exact.shape)
    noise = noise * record.error if record.covariance is None else noise @ np.linalg.cholesky(record.covariance).T
    return Observations(exact + noise, **network)


def _count(grid: Geometry, state: Float[np.ndarray, "..."], network: Mapping[str, Any]) -> int:
    if network.get("operator") is not None:
        return len(network["operator"](grid.as_argument(jnp.asarray(state))))
    points, field = network.get("points"), network.get("field")
    if hasattr(points, "keys"):
        return max(np.size(points[name]) for name in points.keys())  # type: ignore[index,union-attr]  # noqa: SIM118
    for given in (network.get("indices"), points, None if isinstance(field, str) else field):
        if given is not None:
            return len(given)
    if isinstance(grid.own, Fields) and field in grid.own.names:
        return grid.own.domain.layouts[field].size  # type: ignore[index]
    return grid.field_size
