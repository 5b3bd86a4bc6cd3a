"""The two Lorenz systems that filters are usually tried on."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Scalar

from jaxmfenkf.core.errors import check_count
from jaxmfenkf.core.numerics import materialize
from jaxmfenkf.geometry.grid import Grid
from jaxmfenkf.integrators import RK4, Integrator
from jaxmfenkf.models.functions import ODE


def lorenz63(
    sigma: ArrayLike = 10.0, rho: ArrayLike = 28.0, beta: ArrayLike = 8 / 3, *, integrator: Integrator | None = None
) -> ODE:
    """Lorenz (1963), by default with RK4 steps of 0.01.

    Args:
        sigma, rho, beta: its three parameters.
        integrator: another one.
    """
    parameters = {"sigma": sigma, "rho": rho, "beta": beta}
    return ODE(_lorenz63, 3, integrator=integrator or RK4(step=0.01), parameters=parameters)


def lorenz96(size: int = 40, forcing: ArrayLike = 8.0, *, integrator: Integrator | None = None) -> ODE:
    """Lorenz (1996) on a ring of `size` variables, by default with RK4 steps of 0.05.

    Args:
        size: the number of variables.
        forcing: F.
        integrator: another one.
    """
    check_count("size", size, 4)
    ring = Grid(size, boundary="periodic")
    return ODE(_lorenz96, ring, integrator=integrator or RK4(step=0.05), parameters={"forcing": forcing})


def _lorenz63(state: Float[Array, "3"], sigma: Scalar, rho: Scalar, beta: Scalar) -> Float[Array, "3"]:
    x, y, z = state
    return jnp.stack([sigma * (y - x), x * (rho - z) - y, x * y - beta * z])


def _lorenz96(x: Float[Array, " size"], forcing: Scalar) -> Float[Array, " size"]:
    ring = jnp.concatenate([x[-2:], x, x[:1]])
    return materialize((ring[3:] - ring[:-3]) * ring[1:-2] - x + forcing)
