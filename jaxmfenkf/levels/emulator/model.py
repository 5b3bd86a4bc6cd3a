"""The network as a model."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxmfenkf.core.numerics import Ensemble, cast, flatten
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.levels.emulator.canvas import Canvas
from jaxmfenkf.levels.emulator.network import Images, Network
from jaxmfenkf.levels.level import Level
from jaxmfenkf.models.base import Model
from jaxmfenkf.models.drivers import Drivers, Needs


class Emulator(Model):
    """It is made to carry anomalies over one cycle, and is no model to run freely.

    Attributes:
        centre, scale: of each transformed variable, the same throughout a channel.
        scenery: the mask, and the mean state.
        inputs: their names, with each one's mean and deviation in `input_scales`.
        base: its forecast is what the network starts from.
        spare: anomalies of the pilot's forecasts, to fall back on.
        widest: for each cycle, the spread in units of `scale` that a sound ensemble stays below. The last holds on.
    """

    grid: Geometry
    canvas: Canvas
    network: Network
    centre: Float[Array, " state"]
    scale: Float[Array, " state"]
    scenery: Images
    inputs: tuple[str, ...] = eqx.field(static=True)
    input_scales: Float[Array, "inputs 2"]
    base: Level | None
    spare: Float[Array, "count state"]
    widest: Float[Array, " cycles"]
    interval: float = eqx.field(static=True)

    @property
    def needs(self) -> Needs:
        needs = dict.fromkeys(self.inputs, True)
        if self.base is None:
            return needs
        return self.base.model.needs | needs

    def standardized(self, states: Ensemble) -> Float[Array, "members state"]:
        return (flatten(self.grid.transformed(states)) - self.centre[None]) / self.scale[None]

    def first_guess(self, states: Ensemble, duration: ArrayLike, drivers: Drivers) -> Ensemble:
        """What the base does not resolve stays as it is."""
        if self.base is None:
            return states
        coarse = self.base.project(states)
        moved = self.base.model.drive(coarse, duration, drivers)
        return self.grid.constrain(states + self.base.lift(moved) - self.base.lift(coarse))

    def emulate(self, guesses: Float[Array, "members state"], duration: ArrayLike, drivers: Drivers) -> Array:
        """In standardized variables."""
        given = [
            self.canvas.channels_of(name, (jnp.asarray(drivers[name], guesses.dtype) - mean) / deviation)
            for name, (mean, deviation) in zip(self.inputs, self.input_scales, strict=True)
        ]
        advance = self.network.stepper(jnp.concatenate([self.scenery, *given]))
        fraction = jnp.asarray(duration / self.interval, guesses.dtype)

        def one(guess: Array) -> Array:
            images = self.canvas.painted(guess)
            return guess + self.canvas.read(advance(images, self.canvas.wet, fraction) - images)

        return jax.vmap(one)(guesses)

    def advance(self, states: Float[ArrayLike, "..."], duration: ArrayLike, **drivers: Array) -> Float[Array, "..."]:
        states = self._checked(states)
        emulator = cast(self, states.dtype)
        if "key" in drivers:
            drivers["key"] = drivers["key"].reshape(-1)
        guesses = emulator.first_guess(states.reshape(-1, *self.shape), duration, drivers)
        moved = emulator.emulate(emulator.standardized(guesses), duration, drivers)
        transformed = emulator.centre[None] + emulator.scale[None] * moved
        return emulator.grid.untransformed(transformed.reshape(states.shape))
