"""Estimating Lorenz-63's ρ, which is 28, along with its state.

python examples/estimate_parameter.py
"""

import jax

import jaxmfenkf as mf


def main():
    problem = mf.estimate_parameters(mf.presets.lorenz63(), {"rho": (22.0, 4.0)})
    result = mf.assimilate(mf.EnKF(members=60, inflation=1.04), problem, jax.random.key(0))
    rho, deviation = (problem.model.split(field[-1])[1]["rho"] for field in (result.mean, result.uncertainty))
    print(f"ρ = {rho:.2f} ± {deviation:.2f}, from a first guess of 22 ± 4")
    return rho, deviation


if __name__ == "__main__":
    main()
