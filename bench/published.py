"""Five set-ups whose scores DAPPER 1.7.1 states, and which the slow tests reproduce. `peers.py` times them."""

from typing import NamedTuple

import numpy as np

import jaxmfenkf as mf


class SetUp(NamedTuple):
    """Every variable is observed. `theirs` names DAPPER's module of the model, and its method with the arguments."""

    filter: mf.Filter
    model: str
    interval: float
    error_variance: float
    published: float
    theirs: tuple[str, str, dict]

    def problem(self, cycles):
        start = getattr(mf.presets, self.model)(cycles=2, spinup=0)
        truth = mf.trajectory(start.model, start.truth[0], self.interval, cycles)
        observations = mf.observe(start.model, truth, seed=0, error=np.sqrt(self.error_variance))
        return mf.Problem(
            start.model, observations, interval=self.interval, initial=start.initial, truth=truth, spinup=cycles // 20
        )


SET_UPS = {
    "Lorenz-96, serial local EAKF, N = 7": SetUp(
        mf.EnKF(
            members=7,
            update="serial",
            inflation=1.07,
            inflate="analysis",
            rotate=True,
            localization=6.0,
            taper="gaspari-cohn",
        ),
        "lorenz96",
        interval=0.05,
        error_variance=1,
        published=0.23,
        theirs=("Lorenz96.sakov2008", "SL_EAKF", {"N": 7, "rot": True, "infl": 1.07, "loc_rad": 6}),
    ),
    "Lorenz-96 every 0.6, IEnKS, N = 25": SetUp(
        mf.IEnKS(members=25, inflation=1.2, rotate=True),
        "lorenz96",
        interval=0.6,
        error_variance=1,
        published=0.46,
        theirs=(
            "Lorenz96.sakov2008",
            "iEnKS",
            {"upd_a": "Sqrt", "N": 25, "Lag": 1, "nIter": 10, "infl": 1.2, "rot": True},
        ),
    ),
    "Lorenz-63 every 0.25, IEnKS, N = 10": SetUp(
        mf.IEnKS(members=10, inflation=1.02, rotate=True),
        "lorenz63",
        interval=0.25,
        error_variance=2,
        published=0.31,
        theirs=("Lorenz63.sakov2012", "iEnKS", {"upd_a": "Sqrt", "N": 10, "infl": 1.02, "rot": True}),
    ),
    "Lorenz-63 every 0.12, EAKF, N = 20": SetUp(
        mf.EnKF(members=20, update="serial", inflation=1.01, inflate="analysis", rotate=True),
        "lorenz63",
        interval=0.12,
        error_variance=8,
        published=0.87,
        # DAPPER's SL_EAKF needs a localizer, which this model lacks. With no localization it is the serial EnKF.
        theirs=("Lorenz63.anderson2010rhf", "EnKF", {"upd_a": "Serial", "N": 20, "infl": 1.01, "rot": True}),
    ),
    "Lorenz-63 every 0.12, rank histogram filter, N = 50": SetUp(
        # DAPPER's update widens 50 members by 4% even if an observation says nothing, and its 0.95 offsets that.
        mf.EnKF(members=50, update="rank-histogram", inflation=0.95 * 1.04, inflate="analysis", rotate=True),
        "lorenz63",
        interval=0.12,
        error_variance=8,
        published=0.94,
        theirs=("Lorenz63.anderson2010rhf", "RHF", {"N": 50, "infl": 0.95, "rot": True}),
    ),
}
