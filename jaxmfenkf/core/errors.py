"""The error that bad input raises, and the checks that many modules share."""

import contextlib
import difflib
import logging
from collections.abc import Iterable, Iterator
from types import ModuleType
from typing import Any

import numpy as np


class InputError(ValueError):
    """Bad input. The message names the cause and the fix."""


def is_traced(value: Any) -> bool:
    """Whether `value` is abstract, inside `jit`, `vmap` or `grad`, so that its numbers cannot be checked."""
    import jax  # Reading configurations and drawing do without it, and its import takes seconds.

    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def array_library(*values: object) -> ModuleType:
    """NumPy, which works on the host and compiles nothing, unless any of the values is traced."""
    import jax.numpy as jnp

    return jnp if is_traced(values) else np


def suggest(word: str, options: Iterable[str], prefix: str = "") -> str:
    """A sentence that offers the nearest of `options`, or all of them."""
    options = list(options)
    nearest = difflib.get_close_matches(str(word), options, n=1)
    return f"Did you mean {prefix + nearest[0]!r}?" if nearest else f"Choose from: {', '.join(options)}."


def check_choice(name: str, value: str, options: Iterable[str]) -> None:
    options = list(options)
    if value not in options:
        raise InputError(f"{name} = {value!r} is not known. {suggest(value, options)}")


def check_count(name: str, value: Any, minimum: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")


def check_range(name: str, value: Any, low: float, high: float = np.inf, *, closed: bool = False) -> None:
    """Require low < value <= high everywhere (low <= value if `closed`). None and traced values pass."""
    if value is None or is_traced(value):
        return
    numbers = np.asarray(value, dtype=float)
    valid = np.isfinite(numbers) & (numbers >= low if closed else numbers > low) & (numbers <= high)
    if not valid.all():
        wanted = f"{'at least' if closed else 'above'} {low:g}"
        wanted += f" and at most {high:g}" if high < np.inf else ""
        raise InputError(f"{name} must be {wanted}, not {numbers[~valid].flat[0]:g}.")


def check_states(name: str, states: Any, shape: tuple[int, ...]) -> None:
    """Require a finite stack of states, (count, *shape)."""
    if tuple(states.shape[1:]) != shape:
        raise InputError(
            f"{name} has shape {tuple(states.shape)}, but the model needs "
            f"(count, {', '.join(map(str, shape))}), one state per row."
        )
    if not is_traced(states):
        finite = np.isfinite(states).all(axis=tuple(range(1, states.ndim)))
        if not finite.all():
            raise InputError(
                f"{name}: state {np.argmin(finite)} (counting from 0) holds NaN or infinity. "
                "Remove that state or fill its gaps."
            )


@contextlib.contextmanager
def without_warnings() -> Iterator[None]:
    """For trials, which are meant to go wrong: their warnings are no news to the user."""
    logger = logging.getLogger("jaxmfenkf")
    logger.addFilter(silence := lambda _: False)
    try:
        yield
    finally:
        logger.removeFilter(silence)
