"""Models that run outside JAX. They have no derivatives."""

import abc
import functools
import logging
import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmfenkf.core.errors import InputError, check_count, is_traced
from jaxmfenkf.core.numerics import Ensemble, as_leaf, replace
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.geometry.grid import as_geometry
from jaxmfenkf.models.base import Model
from jaxmfenkf.models.drivers import Drivers, Needs, check_known, check_signature, member_keys, needs_of, select

logger = logging.getLogger("jaxmfenkf")

_creating = threading.Lock()


@functools.cache
def _permits(code: Hashable, workers: int) -> threading.Semaphore:
    """Shared by every copy of a model in this process, since devices and levels may call it at the same time."""
    return threading.Semaphore(workers)


class ExternalModel(Model):
    """Each member is advanced on the host. One that fails is logged with its reason, and becomes NaN."""

    grid: Geometry
    parameters: dict[str, Array]
    workers: int = eqx.field(static=True)

    def _set(
        self, grid: Geometry | int | Sequence[int], parameters: Mapping[str, ArrayLike] | None, workers: int
    ) -> None:
        check_count("workers", workers, 1)
        self.grid, self.workers = as_geometry(grid), workers
        self.parameters = {name: as_leaf(value, name) for name, value in (parameters or {}).items()}

    @property
    @abc.abstractmethod
    def _code(self) -> Hashable:
        """What `workers` limits the calls of."""

    @abc.abstractmethod
    def _run(self, state: np.ndarray, duration: float, named: Drivers) -> np.ndarray: ...

    def _advance_one(self, state: np.ndarray, duration: float, named: Drivers) -> np.ndarray:
        with _creating:
            permits = _permits(self._code, self.workers)
        with permits:
            plain = {name: x.item() if x.ndim == 0 else np.array(x) for name, x in named.items()}
            return self._run(np.array(state, float), duration, plain)

    def check(self, state: Float[Array, "..."], duration: float, **drivers: ArrayLike) -> None:
        """Runs the model once. A failure other than a wrong shape is shown, and does not stop the run."""
        named = self.parameters | select(self.needs, {"key": np.zeros(2, np.uint32), **drivers})
        if is_traced((state, named, self.grid)):
            return
        try:
            self._advance_one(np.asarray(state), duration, jax.tree.map(np.asarray, named))
        except InputError:
            raise
        except Exception as error:
            logger.warning("The model failed in its trial run, on the first state: %s: %s", type(error).__name__, error)

    def advance(self, states: Float[ArrayLike, "..."], duration: ArrayLike, **drivers: Any) -> Float[Array, "..."]:
        states = self._checked(states)
        check_known(self.needs, drivers)
        if "key" in drivers:
            drivers["key"] = member_keys(drivers["key"], states.shape[: -len(self.shape)]).reshape(-1)  # type: ignore[arg-type]
        return self.drive_each(states.reshape(-1, *self.shape), {}, duration, drivers).reshape(states.shape)

    def drive_each(
        self,
        members: Ensemble,
        parameters: Mapping[str, Float[Array, " members"]],
        duration: ArrayLike,
        drivers: Drivers,
    ) -> Ensemble:
        shared, own = self.parameters | select(self.needs, drivers), dict(parameters)
        if "key" in drivers and "key" in self.needs:
            own["key"] = jax.random.key_data(member_keys(drivers["key"], members.shape[:1]))
        # A Python number is passed as it is: float32 would round it.
        exact = {name: np.asarray(x) for name, x in shared.items() if isinstance(x, float)}
        shared = {name: jnp.asarray(x) for name, x in shared.items() if name not in (*own, *exact)}
        geometry, blank = eqx.partition(self.grid, eqx.is_array)
        model = replace(self, grid=None, parameters=dict.fromkeys(self.parameters))

        def on_host(*arrays: Any) -> np.ndarray:
            members, span, geometry, shared, own = jax.tree.map(np.asarray, arrays)
            span = duration if isinstance(duration, float) else float(span)
            return replace(model, grid=eqx.combine(geometry, blank))._advance_all(members, span, shared | exact, own)

        @jax.custom_jvp
        def call(members: Array, *others: Any) -> Array:
            result = jax.ShapeDtypeStruct(members.shape, members.dtype)
            return jax.pure_callback(on_host, result, members, *others, vmap_method="sequential")

        @call.defjvp
        def refuse(primals: Any, tangents: Any) -> Any:
            raise InputError(
                f"A {type(self).__name__} runs outside JAX, so it has no gradients. "
                "Use a sweep instead of tuning, or write the model with jax.numpy."
            )

        return call(members, jnp.asarray(duration, members.dtype), geometry, shared, own)

    def _advance_all(self, members: np.ndarray, duration: float, shared: Drivers, own: Drivers) -> np.ndarray:
        def one(index: int) -> np.ndarray:
            if np.isfinite(members[index]).all():
                try:
                    return self._advance_one(
                        members[index], duration, {**shared, **{k: x[index] for k, x in own.items()}}
                    )
                except Exception as error:
                    logger.warning("Member %d failed: %s: %s", index, type(error).__name__, error)
            return np.full(self.shape, np.nan)

        pool = ThreadPoolExecutor(self.workers)
        try:
            return np.stack(list(pool.map(one, range(len(members))))).astype(members.dtype)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)  # After Ctrl-C, no further member starts.


def external_models(tree: Any) -> list[ExternalModel]:
    """Those anywhere in a filter, a problem or a model."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, ExternalModel))
    return [leaf for leaf in leaves if isinstance(leaf, ExternalModel)]


class NumPyModel(ExternalModel):
    """A model from any Python function `function(state, duration, **parameters)` of one NumPy state.

    The function also gets what it names of `time`, `key` and the problem's inputs. `key` is two integers, for
    `numpy.random.default_rng(key)`.

    Args:
        function: from one state and a duration to the state after it.
        grid: the state's shape, or a `Grid`, `Mesh` or `Fields`. With `Fields` a state is a dict, 0 where masked.
        parameters: named numbers that can be swept or estimated.
        workers: the most calls at once in one process, each in a thread.
    """

    function: Callable = eqx.field(static=True)

    def __init__(
        self,
        function: Callable,
        grid: Geometry | int | Sequence[int],
        *,
        parameters: Mapping[str, ArrayLike] | None = None,
        workers: int = 1,
    ):
        if not callable(function):
            raise InputError(f"Expected a function, not {type(function).__name__}.")
        check_signature(function, ("state", "duration"))
        self.function = function
        self._set(grid, parameters, workers)

    @property
    def needs(self) -> Needs:
        return needs_of(self.function, 2, self.parameters)

    @property
    def _code(self) -> Hashable:
        # Closures made anew for each cell of a sweep call the same library underneath.
        function = getattr(self.function, "func", self.function)
        return getattr(function, "__code__", None) or type(function).__name__

    def _run(self, state: np.ndarray, duration: float, named: Drivers) -> np.ndarray:
        result = self.function(self.grid.as_argument(state), duration, **named)
        return np.asarray(self.grid.as_state(result, type(self).__name__), float)
