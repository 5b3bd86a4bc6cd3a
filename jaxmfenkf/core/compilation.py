"""`jit`, with the compiler options that suit this package's many small kernels."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxmfenkf.core.errors import is_traced

F = TypeVar("F", bound=Callable)

# Handing a kernel of some tens of microseconds to a thread pool costs more than it saves.
# Cores are put to use by dividing members or runs among them instead.
_CPU_OPTIONS = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner", "xla_cpu_prefer_vector_width": 512}


def compiler_options() -> dict[str, Any]:
    return _CPU_OPTIONS if jax.default_backend() == "cpu" else {}


def compiled(function: F) -> F:
    """`equinox.filter_jit`. The options go with one compilation, so no global flag changes."""
    nested = eqx.filter_jit(function)
    outermost = eqx.filter_jit(function, compiler_options=_CPU_OPTIONS)  # type: ignore[call-overload]

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        # JAX accepts compiler options only on the outermost call.
        if jax.default_backend() != "cpu" or is_traced((args, kwargs, jnp.add(0, 0))):
            return nested(*args, **kwargs)
        return outermost(*args, **kwargs)

    return cast(F, call)
