"""Explicit time integrators for y' = f(y)."""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Scalar

from jaxmfenkf.core.errors import InputError, check_count, check_range
from jaxmfenkf.core.numerics import Frozen, replace
from jaxmfenkf.core.while_loop import while_loop

__all__ = ["ARK4", "RK4"]

T = TypeVar("T")
Tendency = Callable[[Array], Array]
RatedTendency = Callable[[Array], tuple[Array, Scalar]]

# Rounding must not turn 25.000001 steps into 26.
_SLACK = 1e-4


class Integrator(Frozen):
    @abc.abstractmethod
    def integrate(
        self, tendency: Tendency, state: Array, duration: ArrayLike, rated: RatedTendency | None = None
    ) -> Array:
        """Advance `state` by `duration`.

        `rated`, if the model has it, returns the tendency with a bound on the size of its Jacobian's
        eigenvalues; a bound of NaN says that the state has blown up.
        """


class RK4(Integrator):
    """The classical Runge-Kutta method.

    Args:
        steps: take exactly this many steps per call.
        step: or take equal steps no longer than this.
        cfl: with neither, choose every step so that step × the model's fastest rate stays below this.
        max_steps: the most steps per call that a derivative can follow when their number is not fixed. With None
            there is no limit, and only forward mode, which is then quicker.
    """

    steps: int | None = eqx.field(static=True, default=None)
    step: float | None = eqx.field(static=True, default=None)
    cfl: float = eqx.field(static=True, default=2.5)
    max_steps: int | None = eqx.field(static=True, default=288)

    def __check_init__(self) -> None:
        if self.steps is not None and self.step is not None:
            raise InputError("RK4 takes `steps` or `step`, not both.")
        if self.steps is not None:
            check_count("steps", self.steps, 1)
        check_range("step", self.step, 0)
        check_range("cfl", self.cfl, 0)

    def lengthened(self, factor: float) -> "RK4":
        """With steps that are up to `factor` times as long."""
        if self.steps is not None:
            return replace(self, steps=math.ceil(self.steps / factor - _SLACK))
        if self.step is not None:
            return replace(self, step=self.step * factor)
        return replace(self, cfl=self.cfl * factor)

    def integrate(
        self, tendency: Tendency, state: Array, duration: ArrayLike, rated: RatedTendency | None = None
    ) -> Array:
        steps, longest = self.steps, self.step
        if longest is not None and isinstance(duration, int | float):
            steps = max(1, math.ceil(duration / longest - _SLACK))
        span = jnp.asarray(duration, state.dtype)
        if steps is not None:
            return _repeat(lambda y: _rk4_step(tendency, y, tendency(y), span / steps), state, steps)
        if longest is not None:
            return self._even(tendency, state, span, longest)
        if rated is None:
            raise InputError(
                "This model gives RK4 no rate to choose a step from. Use RK4(step=...), RK4(steps=...) or ARK4()."
            )
        return self._paced(tendency, rated, state, span)

    def _even(self, tendency: Tendency, state: Array, span: Array, longest: float) -> Array:
        count = _count(jnp.abs(span) / longest)

        def advance(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            return _rk4_step(tendency, carry[0], tendency(carry[0]), span / count), carry[1] - 1

        return while_loop(lambda carry: carry[1] > 0, advance, (state, jnp.nan_to_num(count, nan=1)), self.max_steps)[0]

    def _paced(self, tendency: Tendency, rated: RatedTendency, state: Array, span: Array) -> Array:
        def advance(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            y, left = carry[0], lax.stop_gradient(carry[1])
            slope, rate = rated(y)
            # Rounded to what can be taken off exactly, so that the steps add up to the span.
            step = left - (left - left / _count(jnp.abs(left) * rate / self.cfl))
            return _rk4_step(tendency, y, slope, step * stretch), left - step

        # Even no time takes one step, which has the derivative in the duration.
        span = jnp.where(span == 0, span + float(jnp.finfo(span.dtype).eps) ** 4, span)
        # It is 1, and carries that derivative, which then costs nothing unless it is asked for.
        stretch = 1 + (span - lax.stop_gradient(span)) / lax.stop_gradient(span)
        return while_loop(lambda carry: jnp.abs(carry[1]) > 0, advance, (state, span), self.max_steps)[0]


def for_forward_mode(tree: T) -> T:
    """With integrators that make no provision for reverse mode."""

    def is_ours(node: Any) -> bool:
        return isinstance(node, RK4 | ARK4)

    return jax.tree.map(lambda x: replace(x, max_steps=None) if is_ours(x) else x, tree, is_leaf=is_ours)


def _count(steps: Scalar) -> Scalar:
    """Rounded up, and NaN if they are too many to count."""
    whole = jnp.maximum(1, jnp.ceil(lax.stop_gradient(steps) - _SLACK))
    return jnp.where(whole < 2**23, whole, jnp.nan)


def _repeat(step: Callable[[Any], Any], start: Any, count: int) -> Any:
    if count == 1:
        return step(start)
    return lax.scan(lambda carry, _: (jax.checkpoint(step)(carry), None), start, length=count)[0]


def _rk4_step(tendency: Tendency, y: Array, k1: Array, step: Scalar) -> Array:
    k2 = tendency(y + step / 2 * k1)
    k3 = tendency(y + step / 2 * k2)
    k4 = tendency(y + step * k3)
    return y + step / 6 * (k1 + 2 * (k2 + k3) + k4)


class _Nordsieck(NamedTuple):
    """(y, h y′, h² y″) for the current step h."""

    value: Array
    first: Array
    second: Array

    def rescaled(self, ratio: Scalar) -> "_Nordsieck":
        return _Nordsieck(self.value, ratio * self.first, ratio**2 * self.second)


class ARK4(Integrator):
    """The fourth-order Almost Runge-Kutta method of Rattenbury (2005), with adaptive steps.

    Args:
        rtol, atol: each step's error estimate over atol + rtol·|y| is kept below 1, in root mean square.
        steps: take exactly this many equal steps instead, with no error control.
        max_steps: the most attempted steps per call that a derivative can follow; or None, as for RK4.
    """

    rtol: float = eqx.field(static=True, default=1e-6)
    atol: float = eqx.field(static=True, default=1e-6)
    steps: int | None = eqx.field(static=True, default=None)
    max_steps: int | None = eqx.field(static=True, default=1024)

    def __check_init__(self) -> None:
        check_range("rtol", self.rtol, 0, closed=True)
        check_range("atol", self.atol, 0)
        if self.steps is not None:
            check_count("steps", self.steps, 1)

    def integrate(
        self, tendency: Tendency, state: Array, duration: ArrayLike, rated: RatedTendency | None = None
    ) -> Array:
        span = jnp.asarray(duration, state.dtype)
        slope = tendency(state)
        if self.steps is not None:
            step = span / self.steps
            start = _ark_start(tendency, state, slope, step)
            return _repeat(lambda z: _ark_step(tendency, z, step)[0], start, self.steps).value

        # Steps are fractions of the span. At rest |y| / |y′| is 0, hence the lower bound.
        fraction = 0.01 * self._norm(state, state) / (self._norm(span * slope, state) + 1e-30)
        fraction = jnp.clip(lax.stop_gradient(fraction), 1e-4, 0.5)

        def attempt(carry: tuple[_Nordsieck, Array, Array]) -> tuple[_Nordsieck, Array, Array]:
            z, fraction, left = carry
            proposal, error = _ark_step(tendency, z, fraction * span)
            size = lax.stop_gradient(self._norm(error, jnp.maximum(jnp.abs(z.value), jnp.abs(proposal.value))))
            accepted = size <= 1
            z = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), proposal, z)
            left = jnp.where(accepted, left - fraction, left)
            growth = jnp.where(jnp.isnan(size), 0.2, jnp.clip(0.85 * size**-0.25, 0.2, 2.0))
            following = jnp.where(left > 0, left / jnp.ceil(left / (fraction * growth)), fraction)
            healthy = (following > 1e-7) | (left <= 0)
            if rated is not None:
                healthy &= ~jnp.isnan(lax.stop_gradient(rated(z.value)[1]))
            z = z.rescaled(following / fraction)._replace(value=jnp.where(healthy, z.value, jnp.nan))
            return z, following, jnp.where(healthy, left, 0)

        first = (_ark_start(tendency, state, slope, fraction * span), fraction, jnp.ones_like(span))
        return while_loop(lambda carry: carry[2] > 0, attempt, first, self.max_steps)[0].value

    def _norm(self, x: Array, reference: Array) -> Scalar:
        rtol = max(self.rtol, 4 * float(jnp.finfo(x.dtype).eps))
        scaled = lax.stop_gradient(x / (self.atol + rtol * jnp.abs(reference)))
        return jnp.sqrt(jnp.mean(scaled**2))


def _ark_start(tendency: Tendency, y: Array, slope: Array, step: Scalar) -> _Nordsieck:
    return _Nordsieck(y, step * slope, step * (tendency(y + step * slope) - slope))


def _ark_step(tendency: Tendency, z: _Nordsieck, step: Scalar) -> tuple[_Nordsieck, Array]:
    """One step, and its difference from the embedded third-order solution."""
    y, first, second = z
    f1 = step * tendency(y + first + second / 2)
    f2 = step * tendency(y + 5 / 18 * first + f1 / 18)
    f3 = step * tendency(y - 7 / 18 * first - second / 6 + f1 / 18 + f2)
    change = (first + f1 + 3 * (f2 + f3)) / 8
    f4 = step * tendency(y + change)
    embedded = 0.056 * first + 0.194 * f1 + 0.582 * f2 + 0.168 * f3
    return _Nordsieck(y + change, f4, 1.5 * (f2 - f3 - first) - f1 / 2 + 2 * f4), change - embedded
