"""What all replaceable stages have in common: short names, plain functions, and a check on what they return."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmfenkf.core.errors import InputError, check_choice
from jaxmfenkf.core.numerics import Module, as_leaf, as_pytree

S = TypeVar("S", bound="Stage")


@jax.tree_util.register_static
class Name(str):
    """A string that `jit` and `vmap` take as part of a pytree."""


class Stage(Module):
    """A replaceable part of a filter. Gradients reach its arrays."""

    @property
    def label(self) -> str:
        function = getattr(self, "function", self)
        function = getattr(function, "func", function)
        return getattr(function, "__name__", type(function).__name__)

    def checked(self, role: str, result: Any, like: Array) -> Array:
        """What this stage returned, which must have the shape of `like`."""
        shape = getattr(result, "shape", None)
        if shape != like.shape:
            found = f"a {type(result).__name__}" if shape is None else f"shape {shape}"
            raise InputError(
                f"The {role} {self.label} returned {found}. It must return the shape it got, {like.shape}."
            )
        return jnp.asarray(result, like.dtype)


# A filter's option as it is held: a stage, or the name, number, numbers by field or function that is short for one.
Option = Stage | str | Array | dict[str, Array] | Callable | None


def as_option(value: Any) -> Option:
    """A name, a number, numbers by field, a function or a stage, as a pytree."""
    if isinstance(value, str):
        return Name(value)
    if isinstance(value, type):
        raise InputError(f"{value.__name__} is a class. Give an instance of it: {value.__name__}().")
    if isinstance(value, Mapping):
        return {name: as_leaf(number, name) for name, number in value.items()}
    if isinstance(value, Stage) or callable(value):
        return as_pytree(value)
    return as_leaf(value)


def stage_of(option: str, value: Option, base: type, names: Mapping[str, S], wrap: Callable[[Callable], S]) -> S:
    """The stage that `value` is, or is short for."""
    if isinstance(value, base):
        return cast(S, value)
    if callable(value) and not isinstance(value, Stage):
        return wrap(value)
    if not isinstance(value, str):
        known = "".join(f'"{name}", ' for name in names)
        raise InputError(f"{option} must be {known}a function or a stages.{base.__name__}, not {type(value).__name__}.")
    check_choice(option, str(value), names)
    return names[value]
