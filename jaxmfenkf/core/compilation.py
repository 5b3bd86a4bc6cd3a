"""`jit`, with the compiler options that suit this package's many small kernels."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.extend.core

from jaxmfenkf.core.errors import is_traced

F = TypeVar("F", bound=Callable)
T = TypeVar("T")

# Handing a kernel of some tens of microseconds to a thread pool costs more than it saves.
# Cores are put to use by dividing members or runs among them instead.
_CPU_OPTIONS = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner", "xla_cpu_prefer_vector_width": 512}


def compiler_options() -> dict[str, Any]:
    return _CPU_OPTIONS if jax.default_backend() == "cpu" else {}


def compiled(function: F) -> F:
    """`equinox.filter_jit`. The options go with one compilation, so no global flag changes."""
    jitted = _with_options(eqx.filter_jit, function)
    return cast(F, functools.wraps(function)(lambda *args, **kwargs: _readable(jitted(*args, **kwargs))))


def _readable(tree: T) -> T:
    """Arrays that are divided among `jax.distributed` processes come whole to each one's host, one at a time."""
    if not jax.distributed.is_initialized() or is_traced(tree):
        return tree
    from jax.experimental.multihost_utils import process_allgather

    def whole(x: Any) -> Any:
        divided = isinstance(x, jax.Array) and not (x.is_fully_addressable or x.is_fully_replicated)
        return process_allgather(x, tiled=True) if divided else x

    return jax.tree.map(whole, tree)


def jit(function: F, **options: Any) -> F:
    """`jax.jit`, with the compiler options that this package's own calls use on a CPU.

    JAX takes them only from the outermost `jit`, so models are slower inside a plain one.

    Args:
        function: such as a loss that calls `assimilate`, or its `jax.grad`.
        **options: those of `jax.jit`.
    """
    return _with_options(functools.partial(jax.jit, **options), function)


def _with_options(compiler: Callable[..., Any], function: F) -> F:
    nested, outermost = compiler(function), compiler(function, compiler_options=_CPU_OPTIONS)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if jax.default_backend() != "cpu" or _inside_a_transformation():
            return nested(*args, **kwargs)
        return outermost(*args, **kwargs)

    return cast(F, call)


def _inside_a_transformation() -> bool:
    """The arguments cannot tell: under `grad` or `vmap`, a tracer may hide in a function's closure."""
    core: Any = jax.extend.core if hasattr(jax.extend.core, "find_top_trace") else jax.core
    with jax.core.eval_context():
        outermost = core.find_top_trace(())
    return core.find_top_trace(()) is not outermost
