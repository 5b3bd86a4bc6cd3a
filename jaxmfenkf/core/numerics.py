"""Numerical building blocks with pinned precision and derivatives that stay finite."""

import copy
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike, Float

from jaxmfenkf.core.errors import InputError

T = TypeVar("T")
State = Float[Array, "..."]
Ensemble = Float[Array, "members ..."]

# NVIDIA GPUs default to TF32, whose ten-bit mantissa is too short for a Poisson solve or a gain.
PRECISION = "highest"
einsum = functools.partial(jnp.einsum, precision=PRECISION)
matmul = functools.partial(jnp.matmul, precision=PRECISION)


def _blank(kind: type[T]) -> T:
    return object.__new__(kind)


class Frozen(eqx.Module):
    """Copied and unpickled without Equinox's `__new__`, which keeps an object alive until its `__init__` has run."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _blank, (type(self),), self.__getstate__()


class Module(Frozen):
    """Hashed by identity, though it holds arrays, so that `jax.jit` takes it and its methods as functions."""

    def __hash__(self) -> int:
        return id(self)


def as_leaf(value: Any, name: str = "An array") -> Any:
    """A floating-point array leaf that `vmap` and `grad` can reach. Host data stays on the host. Masked is NaN."""
    if value is None:
        return None
    if isinstance(value, list | tuple) and any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        value = jnp.asarray(value)
    try:
        array = value if isinstance(value, jax.Array) else _unmasked(value)
        if array.dtype.kind != "c":
            return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
    except (ValueError, TypeError, RecursionError) as error:
        if "inhomogeneous" in str(error):
            raise InputError(f"{name} has rows of different lengths. Pad the short ones: values with NaN.") from None
        raise InputError(f"{name} must hold numbers ({error}).") from None
    raise InputError(
        f"{name} is complex, and a filter works on real numbers. Keep its two parts as separate variables."
    )


def _unmasked(value: Any) -> np.ndarray:
    if isinstance(value, list | tuple) and value and not all(isinstance(entry, float | int) for entry in value):
        return np.asarray([_unmasked(entry) for entry in value])
    if np.ma.isMaskedArray(value):
        return np.ma.filled(value if value.dtype.kind in "fc" else value.astype(float), np.nan)
    array = np.asarray(value)
    if array.dtype.kind in "Mm":
        raise TypeError("it holds dates or durations; give them in the model's units of time")
    return array


def as_pytree(function: Any) -> Any:
    """A function that can be a field of something passed to `jit`. Modules keep their arrays as leaves."""
    if function is None or isinstance(function, eqx.Module | jax.tree_util.Partial):
        return function
    if not callable(function):
        raise InputError(f"Expected a function, not {type(function).__name__}.")
    return jax.tree_util.Partial(function)


def resolve_dtype(precision: Any) -> np.dtype:
    """The dtype for `precision`; None means JAX's default."""
    if precision is None:
        return np.dtype(jax.dtypes.canonicalize_dtype(float))
    if precision not in ("float32", "float64", np.float32, np.float64, jnp.float32, jnp.float64):
        raise InputError(f"precision must be 'float32' or 'float64', not {precision!r}.")
    dtype = np.dtype(precision)
    if jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise InputError(
            "float64 was asked for while JAX's 64-bit mode is off. "
            'Call jax.config.update("jax_enable_x64", True) first, or use float32.'
        )
    return dtype


def cast(tree: T, dtype: Any) -> T:
    """Convert every floating-point array in `tree` to `dtype`."""
    return jax.tree.map(lambda x: x.astype(dtype) if eqx.is_inexact_array(x) and x.dtype != dtype else x, tree)


def on_device(tree: T) -> T:
    return jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_array(x) else x, tree)


def replace(module: T, **fields: Any) -> T:
    """A copy of an Equinox module with other fields, static ones too, without running its checks again."""
    result = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(result, name, value)
    return result


def map_states(function: Callable[[Array], Array], states: Array, state_ndim: int) -> Array:
    """Apply a function of one state over all leading axes."""
    for _ in range(states.ndim - state_ndim):
        function = jax.vmap(function)
    return function(states)


def materialize(x: Array) -> Array:
    """Return `x`, computed once and stored.

    XLA's CPU compiler drops optimization barriers before it fuses, and then recomputes a cheap producer
    in each consumer: nine times for a stencil. It never repeats a division, so divide by a 1 that
    XLA cannot see through and that LLVM then compiles away.
    """
    return _stored.bind(x) if jax.default_backend() == "cpu" else x


def _over_one(x: Array) -> Array:
    return x / jnp.where(x > jnp.inf, x.dtype.type(2), x.dtype.type(1))


# As a linear primitive, it stores the derivatives of both modes too.
_stored = Primitive("jaxmfenkf_materialize")
_stored.def_impl(lambda x: x)
_stored.def_abstract_eval(lambda x: x)
mlir.register_lowering(_stored, mlir.lower_fun(_over_one, multiple_results=False))
ad.deflinear2(_stored, lambda slope, _: [_stored.bind(slope)])
batching.primitive_batchers[_stored] = lambda arrays, axes: (_stored.bind(*arrays), axes[0])


def safe_sqrt(x: ArrayLike) -> Array:
    """The square root, with derivative 0 instead of infinity at 0. NaN stays NaN."""
    x = jnp.asarray(x)
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def ratio_or(default: ArrayLike, numerator: ArrayLike, denominator: Array) -> Array:
    """The ratio where the denominator is positive, and elsewhere `default`, with a finite derivative."""
    is_positive = denominator > 0
    return jnp.where(is_positive, numerator / jnp.where(is_positive, denominator, 1), default)


def member_sum(ensemble: Float[Array, "members ..."]) -> Float[Array, "..."]:
    """The sum over members. XLA's CPU reductions along a leading axis are several times slower than this."""
    return einsum("m,m...->...", np.ones(len(ensemble), ensemble.dtype), ensemble)


def member_mean(ensemble: Float[Array, "members ..."]) -> Float[Array, "..."]:
    return member_sum(ensemble) / len(ensemble)


def anomalies(ensemble: Float[Array, "members ..."]) -> Float[Array, "members ..."]:
    return ensemble - member_mean(ensemble)[None]


def scaled_anomalies(ensemble: Float[Array, "members ..."]) -> Float[Array, "members ..."]:
    """Anomalies over √(N−1): the rows A for which AᵀA is the sample covariance."""
    return anomalies(ensemble) * max(len(ensemble) - 1, 1) ** -0.5


def flatten(states: Float[Array, "count ..."]) -> Float[Array, "count state"]:
    return states.reshape(len(states), -1)


def unit_columns(rows: Float[Array, "rows size"]) -> Float[Array, "rows size"]:
    sizes = member_sum(rows**2)[None]
    return rows * jnp.where(sizes > 0, sizes, 1) ** -0.5
