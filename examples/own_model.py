"""Your own model with a POD level: the MFEnKF against an EnKF with as many full-order members.

python examples/own_model.py
jaxmfenkf run examples/own_model.toml
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmfenkf as mf

SIZE, LENGTH, INTERVAL = 96, 50.0, 0.5
SPACING = LENGTH / SIZE


def kuramoto_sivashinsky(u):
    """u_t = −u u_x − u_xx − u_xxxx on a ring. It is quadratic, so its Galerkin model is exact."""

    def second_derivative(v):
        return (jnp.roll(v, 1) - 2 * v + jnp.roll(v, -1)) / SPACING**2

    west, east = jnp.roll(u, 1), jnp.roll(u, -1)
    return -(west + u + east) * (east - west) / (6 * SPACING) - second_derivative(u + second_derivative(u))


def make_problem(cycles=200):
    ring = mf.Grid(SIZE, spacing=SPACING, boundary="periodic")
    model = mf.models.ODE(kuramoto_sivashinsky, ring, integrator=mf.integrators.RK4(step=0.01))
    starts = np.random.default_rng(0).normal(size=(2, SIZE))
    truth, climate = (mf.trajectory(model, start - start.mean(), INTERVAL, 2200)[200:] for start in starts)
    observations = mf.observe(model, truth[: cycles + 1], indices=np.arange(0, SIZE, 3), error=0.3)
    return mf.Problem(model, observations, interval=INTERVAL, snapshots=climate[::4], truth=truth, spinup=cycles // 4)


def main():
    problem = make_problem()
    rom = mf.pod_level(problem.model, problem.snapshots, rank=36, members=50, inflation=1.05)
    filters = {"EnKF": mf.EnKF(members=5, inflation=1.05), "MFEnKF": mf.MFEnKF(members=5, inflation=1.05, levels=[rom])}
    results = {name: mf.assimilate(filter, problem, jax.random.key(0)) for name, filter in filters.items()}
    for name, result in results.items():
        print(f"{name:7}{result}")
    return results


if __name__ == "__main__":
    main()
