"""One round of `invert` against iterative_ensemble_smoother's, with 10⁶ parameters, 10⁴ values and 100 members."""

import importlib.util
import logging
import os

import jax
import numpy as np
from timing import in_new_process, peak_gigabytes, row, side_by_side

PARAMETERS, VALUES, MEMBERS = 10**6, 10**4, 100


def one_round(whose):
    """The whole call, in float64, with a forward model that costs nothing. Each keeps the user's prior as it is."""
    generator = np.random.default_rng(0)
    shape = (MEMBERS, PARAMETERS) if whose == "ours" else (PARAMETERS, MEMBERS)
    prior, values = generator.standard_normal(shape), generator.standard_normal(VALUES)

    def ours():
        import jaxmfenkf as mf

        logging.disable(logging.WARNING)

        return mf.invert(lambda x: x[:VALUES], prior, values, jax.random.key(0), error=1.0, rounds=1).ensemble[0, 0]

    def theirs():
        from iterative_ensemble_smoother import ESMDA

        smoother = ESMDA(np.ones(VALUES), values, alpha=1, seed=0)
        smoother.prepare_assimilation(Y=prior[:VALUES], truncation=1.0)
        return smoother.assimilate_batch(X=prior)[0, 0]

    return side_by_side({"round": ours if whose == "ours" else theirs}, repeats=5)["round"], peak_gigabytes()


def measure():
    if not importlib.util.find_spec("iterative_ensemble_smoother"):
        return
    ours, our_peak = in_new_process("inversion", "one_round('ours')")
    os.environ.pop("OPENBLAS_NUM_THREADS", None)  # The peer multiplies with NumPy, and gets every core for it.
    theirs, their_peak = in_new_process("inversion", "one_round('theirs')")
    work = "iterative_ensemble_smoother over `invert`, 10⁶ parameters, 10⁴ values, 100 members"
    yield row(f"{work}: time", theirs / ours, detail=f"{theirs:.2f} s against {ours:.2f}")
    yield row("The same: peak memory", their_peak / our_peak, detail=f"{their_peak:.2f} GB against {our_peak:.2f}")
