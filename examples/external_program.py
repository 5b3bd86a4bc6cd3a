"""A model that is another program: here heat_solver.py, but it could be compiled Fortran.

python examples/external_program.py
"""

import sys
from pathlib import Path

import jax
import numpy as np

import jaxmfenkf as mf


def main():
    solver = Path(__file__).with_name("heat_solver.py")
    command = [sys.executable, "-S", solver, "{input}", "{output}", "{duration}"]
    model = mf.models.ProgramModel(command, 20, file_format="text", workers=2, timeout=60)

    rng = np.random.default_rng(0)
    profiles = rng.normal(size=(9, 3)) @ np.sin(np.outer([1, 2, 3], np.linspace(0, np.pi, 20)))
    truth = mf.trajectory(model, profiles[0], 0.5, cycles=5)
    thermometers = mf.observe(model, truth, indices=[3, 9, 15], error=0.05)
    problem = mf.Problem(model, thermometers, interval=0.5, initial=profiles[1:], truth=truth)

    result = mf.assimilate(mf.EnKF(members=8, update="transform"), problem, jax.random.key(0))
    print(f"RMSE: {result.history.forecast_error[0]:.3f} at first, {result.history.error[-1]:.3f} at last")
    return result


if __name__ == "__main__":
    main()
