"""Running the user's function on members: mapped and compiled if it is in JAX, and otherwise on workers."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmfenkf.core.errors import InputError, is_traced
from jaxmfenkf.core.numerics import as_leaf
from jaxmfenkf.programs.pool import Cluster, Threads

# Members go through a JAX function together while they hold fewer numbers than this.
_BATCH_ENTRIES = 2**24


def _attempt(function: Callable, row: Any) -> Any:
    try:
        return function(row)
    except Exception as error:
        return error


# Not `compiled`: the function may close over a tracer, which its options do not allow.
@eqx.filter_jit
def _mapped(function: Callable, rows: Any) -> Array:
    leaves = jax.tree.leaves(rows)
    batch = max(1, _BATCH_ENTRIES // sum(x[0].size for x in leaves))

    def one(row: Any) -> Array:
        return jnp.ravel(jnp.asarray(function(row)))

    return jax.vmap(one)(rows) if batch >= len(leaves[0]) else jax.lax.map(one, rows, batch_size=batch)


@jax.custom_jvp
def _with_derivatives_of(values: Array, twin: Array, is_sound: Bool[Array, " runs"]) -> Array:
    return values


@_with_derivatives_of.defjvp
def _derivatives_of_the_twin(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    values, twin, is_sound = primals
    # The twin's values too, so that higher derivatives follow it.
    return jnp.where(is_sound[:, None], twin, values), tangents[1]


@dataclasses.dataclass
class Forward:
    """
    Attributes:
        used: which values there are. A prediction of another may be NaN.
        in_jax: unknown until the first call shows it.
        reasons: of the failures so far.
    """

    function: Callable
    label: str
    used: Bool[np.ndarray, " values"]
    workers: Any
    in_jax: bool | None = None
    reasons: list[str] = dataclasses.field(default_factory=list)
    _first: tuple[int, Any] | None = None

    def probe(self, number: int, row: Any) -> None:
        """What one member's run returns shows what kind of function this is. Outside JAX, that run counts."""
        result = _attempt(self.function, jax.tree.map(np.array, row))
        self.in_jax = False
        if isinstance(result, AttributeError | TypeError) or any(
            isinstance(x, jax.Array) for x in jax.tree.leaves(result)
        ):
            self.in_jax = not isinstance(
                _attempt(
                    functools.partial(jax.eval_shape, jax.vmap(self.function)),
                    jax.tree.map(lambda x: jnp.asarray(x)[None], row),
                ),
                Exception,
            )
        self._first = None if self.in_jax else (number, result)

    def __call__(
        self, rows: Any, numbers: Int[Array, " runs"], alive: Bool[Array, " members"]
    ) -> Float[Array, "runs values"]:
        """For the members `numbers` of `rows`. One that fails, or has failed, gives NaN."""
        if self.in_jax is not False:
            try:
                rows = jax.tree.map(lambda x: jnp.asarray(x)[numbers], rows)
                predicted = _mapped(self.function, rows)
            except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
                raise InputError(
                    f"{self.label} runs outside JAX, so `jit` and `grad` cannot go through it. Write it with jax.numpy."
                ) from None
            self._check(predicted.shape[1:])
            if is_traced(predicted):
                return self._with_sound_derivatives(rows, predicted)
            lost = ~np.isfinite(np.asarray(predicted)[:, self.used]).all(axis=1)
            if lost.any():
                self.reasons.append(f"{self.label} gave NaN or infinity for member {int(numbers[np.argmax(lost)])}.")
            return predicted
        rows, wanted = jax.tree.map(np.asarray, rows), [int(x) for x in np.asarray(numbers) if np.asarray(alive)[x]]
        results, self._first = dict([self._first] if self._first else []), None
        pending = [number for number in wanted if number not in results]
        arguments = [jax.tree.map(lambda x, number=number: x[number], rows) for number in pending]
        pool = Threads(self.workers) if isinstance(self.workers, int) else Cluster(self.workers)
        results.update(zip(pending, pool.each(functools.partial(_on_copy, self.function), arguments), strict=True))
        return np.stack(
            [
                self._row(int(x), results.get(int(x))) if x in wanted else np.full(len(self.used), np.nan)
                for x in np.asarray(numbers)
            ]
        )  # type: ignore[return-value]

    def _with_sound_derivatives(self, rows: Any, predicted: Float[Array, "runs values"]) -> Float[Array, "runs values"]:
        """A failed member's NaN would spread through the reverse pass, though its weight is 0.

        So the derivatives come from a second call, in which a sound member takes its place. Without differentiation
        nothing uses that call, and the compiler drops it.
        """
        predicted = jax.lax.stop_gradient(predicted)
        is_sound = jnp.isfinite(predicted[:, self.used]).all(axis=1)
        stand_ins = jnp.where(is_sound, jnp.arange(len(predicted)), jnp.argmax(is_sound))
        again = _mapped(self.function, jax.tree.map(lambda x: x[stand_ins], rows))
        return _with_derivatives_of(predicted, again, is_sound)

    def _row(self, number: int, result: Any) -> np.ndarray:
        if isinstance(result, Exception):
            self.reasons.append(f"{self.label} raised {type(result).__name__} for member {number}: {result}")
            return np.full(len(self.used), np.nan)
        row = np.ravel(np.nan if result is None else np.asarray(as_leaf(result, f"What {self.label} returned"), float))
        row = np.full(len(self.used), np.nan) if row.shape == (1,) and np.isnan(row[0]) else row
        self._check(row.shape)
        if not np.isfinite(row[self.used]).all():
            self.reasons.append(
                f"{self.label} gave {'nothing' if result is None else 'NaN or infinity'} for member {number}."
            )
        return row

    def _check(self, shape: tuple[int, ...]) -> None:
        if shape != self.used.shape:
            raise InputError(
                f"{self.label} returned {shape[0]} numbers, and there are {len(self.used)} values. "
                "It must predict each."
            )


def _on_copy(function: Callable, row: Any) -> Any:
    """The function may write to its argument."""
    result = _attempt(function, jax.tree.map(np.array, row))
    return result.copy() if isinstance(result, np.ndarray) else result  # A view would keep the whole copy alive.
