"""The double gyre's truth, observations and snapshots."""

import numpy as np
from jaxtyping import Float, Int
from tqdm.auto import tqdm

from jaxmfenkf.experiments.cache import cached
from jaxmfenkf.models.qg.model import DAY, QG
from jaxmfenkf.models.qg.transfer import resample, restrict

Frames = Float[np.ndarray, "time y x"]

MODEL_SHAPE = (127, 63)
COARSE_SPINUP_DAYS = 1500
FINE_SPINUP_DAYS = 200
SNAPSHOT_START, SNAPSHOT_SPACING = 10.0, 0.1


def simulate_truth(seed: int, cycles: int, refinement: int = 4, *, progress: bool = False) -> Frames:
    """Daily frames of a run on a grid `refinement` times finer, restricted to the model's grid.

    The run starts from noise drawn with `seed`, so it is unrelated to the snapshots and to other seeds.
    It reaches the attractor on the model's grid, then has time to grow the fine scales.
    """

    def compute() -> dict[str, Frames]:
        noise = resample(np.random.default_rng(seed).normal(size=(15, 7)), MODEL_SHAPE)
        coarse = QG().advance(noise.astype(np.float32), COARSE_SPINUP_DAYS * DAY)
        fine = QG().resized(tuple(refinement * (size + 1) - 1 for size in MODEL_SHAPE))
        psi = resample(np.asarray(coarse), fine.shape).astype(np.float32)
        frames = []
        for day in tqdm(range(-FINE_SPINUP_DAYS, cycles + 1), desc="truth", unit="day", disable=not progress):
            psi = np.asarray(fine.advance(psi, DAY))
            if day >= 0:
                frames.append(restrict(psi, MODEL_SHAPE).astype(np.float32))
        return {"psi": np.stack(frames)}

    return cached("truth", [seed, cycles, refinement], compute)["psi"]


def simulate_snapshots(count: int = 700, seed: int = 0, *, progress: bool = False) -> Frames:
    """States of the model from rest, 0.1 time units apart after t = 10.

    `seed` draws a disturbance of 1e-8, which chaos turns into another trajectory.
    """

    def compute() -> dict[str, Frames]:
        model = QG()
        rest = 1e-8 * np.random.default_rng([seed, 2]).normal(size=MODEL_SHAPE)
        frames = [np.asarray(model.advance(rest.astype(np.float32), SNAPSHOT_START))]
        for _ in tqdm(range(count), desc="snapshots", disable=not progress):
            frames.append(np.asarray(model.advance(frames[-1], SNAPSHOT_SPACING)))
        return {"psi": np.stack(frames[1:])}

    return cached("snapshots", [count, seed], compute)["psi"]


def observed_indices(size: int, count: int = 150) -> Int[np.ndarray, " count"]:
    """The paper's network: evenly spaced flat indices, with halves rounded up as MATLAB does."""
    return np.floor(np.linspace(0, size - 1, min(count, size)) + 0.5).astype(np.int32)
