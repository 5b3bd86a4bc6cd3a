"""A few steps of a learned equation: linear terms, advection, and products, each through learned filters.

A filter is a sum of short stencils and of smoothings at many scales, so it can act at a distance, as inverting
vorticity does. Advection follows the flow back, so a step may cross many cells.
"""

import functools
import itertools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from jaxmfenkf.core.numerics import Frozen, einsum

Images = Float[Array, "channels ..."]

_STEPS = 3
# By the number of dimensions.
_PRODUCTS = {1: 16, 2: 4, 3: 4}


@functools.lru_cache(maxsize=8)
def filter_bank(space: tuple[int, ...]) -> np.ndarray:
    """Each filter's factor on each wave, (filters, *waves). The first is the identity."""
    axes = [*map(np.fft.fftfreq, space[:-1]), np.fft.rfftfreq(space[-1])]
    waves = np.stack(np.meshgrid(*(2 * np.pi * x for x in axes), indexing="ij"))
    reach = 4 if len(space) == 1 else 1
    shifts = [x for x in itertools.product(range(-reach, reach + 1), repeat=len(space)) if np.count_nonzero(x) == 1]
    bank = [np.ones(waves.shape[1:]), *(np.exp(1j * np.tensordot(x, waves, 1)) - 1 for x in shifts)]
    squared = np.sum(waves**2, axis=0)
    for width in 2.0 ** np.arange(0, np.log2(max(space) / 4) + 0.1)[:6]:
        smooth = np.exp(-squared * width**2 / 2)
        bank += [smooth, *(1j * width * np.sin(x) * smooth for x in waves)]
    return np.stack(bank)


class Network(Frozen):
    """It starts as persistence.

    Attributes:
        reading: filters from the state and its context to what is advected, its displacements, and the factors.
        writing: filters from the state, the advection and the products to the change.
        offsets: added to what is read.
        forcing: added in each step.
    """

    reading: Float[Array, "read inputs filters"]
    writing: Float[Array, "channels terms filters"]
    offsets: Float[Array, " read"]
    forcing: Images
    steps: int = eqx.field(static=True)

    @classmethod
    def of(cls, channels: int, context: int, space: tuple[int, ...], key: PRNGKeyArray) -> "Network":
        filters = len(filter_bank(space))
        products = max(_PRODUCTS[len(space)], channels)
        # The first rows that are read are what is advected, and then its displacements. The factors follow.
        advective = channels * (1 + len(space))
        each = np.arange(channels)

        random = jax.random.normal(key, (advective + 2 * products, channels + context, filters))
        reading = 0.5 * random / np.sqrt(channels * filters)
        reading = reading.at[:advective].set(0).at[:, channels:].set(0)
        reading = reading.at[each, each, 0].set(1)
        writing = jnp.zeros((channels, 2 * channels + products, filters)).at[each, channels + each, 0].set(1)
        return cls(reading, writing, jnp.zeros(len(reading)), jnp.zeros((channels, *space)), _STEPS)

    def stepper(self, context: Images) -> Callable[[Images, Array, Scalar], Images]:
        """A function of one state, its mask and a fraction of an interval. What members have in common is done here."""
        channels, *space = self.forcing.shape
        axes = tuple(range(-len(space), 0))
        bank = filter_bank(tuple(space))

        def on_waves(weights: Float[Array, "outputs inputs filters"]) -> Array:
            real = einsum("oif,f...->oi...", weights, bank.real.astype(weights.dtype))
            imaginary = einsum("oif,f...->oi...", weights, bank.imag.astype(weights.dtype))
            return jax.lax.complex(real, imaginary)

        reading = on_waves(self.reading)
        writing = on_waves(self.writing)

        def filtered(factors: Array, waves: Array) -> Array:
            return jnp.fft.irfftn(sum(factors[:, i] * x[None] for i, x in enumerate(waves)), space, axes)

        fixed = self.offsets.reshape(-1, *(1,) * len(space))
        fixed = fixed + filtered(reading[:, channels:], jnp.fft.rfftn(context, axes=axes))
        nodes = jnp.indices(space, self.forcing.dtype)

        def upstream(image: Array, displacement: Array) -> Array:
            return map_coordinates(image, list(nodes - displacement), order=1, mode="wrap")

        def advance(state: Images, wet: Array, fraction: Scalar) -> Images:
            for _ in range(self.steps):
                waves = jnp.fft.rfftn(state, axes=axes)
                read = filtered(reading[:, :channels], waves) + fixed
                carried, flow, factors = jnp.split(read, [channels, channels * (1 + len(space))])
                advection = jax.vmap(upstream)(carried, flow.reshape(channels, len(space), *space)) - carried
                first, second = jnp.split(factors, 2)
                terms = jnp.fft.rfftn(jnp.concatenate([advection, first * jnp.tanh(second)]), axes=axes)
                change = filtered(writing, jnp.concatenate([waves, terms])) + 0.1 * self.forcing
                state = state + jnp.where(wet, fraction * change, 0)
            return state

        return advance
