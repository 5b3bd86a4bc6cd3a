"""The paper's method in SciPy: ψ as the state, a sparse factorization, and Arakawa's Jacobian on slices."""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu


class SciPyQG:
    def __init__(self, nx, ny, reynolds=450.0, rossby=0.0036):
        def second_difference(size):
            return sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (size, size))

        self.h, self.reynolds, self.rossby = 1 / (nx + 1), reynolds, rossby
        matrix = sparse.kronsum(second_difference(nx), second_difference(ny)).tocsc() / self.h**2
        # A symmetric ordering without pivoting gives half the fill of the default.
        self.factor = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        self.wind = np.sin(np.pi * (self.h * np.arange(1, ny + 1) - 1))[:, None] / rossby

    def _vorticity_change(self, psi):
        a, b = np.zeros((2, psi.shape[0] + 2, psi.shape[1] + 2))
        a[1:-1, 1:-1] = psi
        an, a_s, ae, aw = a[2:, 1:-1], a[:-2, 1:-1], a[1:-1, 2:], a[1:-1, :-2]
        b[1:-1, 1:-1] = (4 * psi - an - a_s - ae - aw) / self.h**2
        a_x, a_y, b_x, b_y = a[:, 2:] - a[:, :-2], a[2:] - a[:-2], b[:, 2:] - b[:, :-2], b[2:] - b[:-2]
        along_x, along_y = a[1:-1] * b_y - b[1:-1] * a_y, b[:, 1:-1] * a_x - a[:, 1:-1] * b_x
        jacobian = a_x[1:-1] * b_y[:, 1:-1] - a_y[:, 1:-1] * b_x[1:-1]
        jacobian += along_x[:, 2:] - along_x[:, :-2] + along_y[2:] - along_y[:-2]
        diffusion = b[2:, 1:-1] + b[:-2, 1:-1] + b[1:-1, 2:] + b[1:-1, :-2] - 4 * b[1:-1, 1:-1]
        beta = a_x[1:-1] / (2 * self.h * self.rossby)
        return jacobian / (12 * self.h**2) + beta + diffusion / (self.h**2 * self.reynolds) + self.wind

    def tendency(self, members):
        """Stencils member by member, which stays in cache, and one solve for the batch."""
        change = np.stack([self._vorticity_change(psi).ravel() for psi in members])
        return self.factor.solve(change.T).T.reshape(members.shape)

    def advance(self, members, duration, steps, batch):
        step, results = duration / steps, []
        for y in np.split(members, len(members) // batch):
            for _ in range(steps):
                k1 = self.tendency(y)
                k2 = self.tendency(y + step / 2 * k1)
                k3 = self.tendency(y + step / 2 * k2)
                y = y + step / 6 * (k1 + 2 * (k2 + k3) + self.tendency(y + step * k3))
            results.append(y)
        return np.concatenate(results)
