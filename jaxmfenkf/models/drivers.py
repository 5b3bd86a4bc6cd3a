"""What a forecast may be given by name: the time, random keys, and inputs such as rainfall."""

import functools
import inspect
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxmfenkf.core.errors import InputError, suggest

Drivers = Mapping[str, Any]
# For each name, whether it must be given.
Needs = dict[str, bool]

RESERVED = ("time", "key", "elapsed")


def needs_of(function: Callable, positional: int, taken: Collection[str] = ()) -> Needs:
    """The arguments that `function` names after its first `positional` ones, but for those already `taken`."""
    bound: set[str] = set()
    while isinstance(function, functools.partial):
        bound, positional = bound | set(function.keywords), positional + len(function.args)
        # JAX hides a partial of a partial behind a shim.
        function = function.func.fun if type(function.func).__name__ == "_HashableCallableShim" else function.func  # type: ignore[attr-defined]
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return {}
    leading = [x for x in arguments if x.kind in (x.POSITIONAL_ONLY, x.POSITIONAL_OR_KEYWORD)][:positional]
    named = [x for x in arguments[len(leading) :] if x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY)]
    return {x.name: x.default is x.empty for x in named if x.name not in (*taken, *bound)}


def check_signature(function: Callable, leading: Sequence[str]) -> None:
    """A model's function must take the `leading` arguments by position."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    try:
        signature.bind_partial(*leading)
    except TypeError:
        wanted = ", ".join(leading)
        raise InputError(
            f"The model's function is called as function({wanted}), but it takes {signature}. "
            f"Give it the argument `{leading[-1]}`, even if it does not use it."
        ) from None


def select(needs: Needs, drivers: Drivers, whose: str = "The model") -> dict[str, Any]:
    """Those of `drivers` that are needed."""
    for name, required in needs.items():
        if required and name not in drivers:
            spare = [key for key in drivers if key not in needs and key not in RESERVED]
            advice = (
                f"Pass {name}=... with the forecast."
                if name in RESERVED
                else f"Give the problem inputs={{{name!r}: ...}}, one row per cycle, or make it a parameter."
            )
            hint = f" The unused input is {spare[0]!r}." if len(spare) == 1 else ""
            raise InputError(f"{whose} takes {name!r}, which was not given. {advice}{hint}")
    return {name: drivers[name] for name in needs if name in drivers}


def check_known(needs: Needs, drivers: Drivers) -> None:
    for name in drivers:
        if name not in needs and name not in RESERVED:
            raise InputError(f"The model does not take {name!r}. {suggest(name, needs) if needs else ''}".strip())


def member_keys(key: PRNGKeyArray, leading: tuple[int, ...]) -> PRNGKeyArray:
    """One key for each state: `key` itself if it is as many, and otherwise split from it."""
    typed = key if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else jax.random.wrap_key_data(key)
    return typed if typed.shape == leading else jax.random.split(typed, math.prod(leading)).reshape(leading)
