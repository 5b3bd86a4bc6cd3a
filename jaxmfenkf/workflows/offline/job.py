"""What an offline analysis is given, and what it gives, whether it is done in memory or tile by tile."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxmfenkf.analysis.report import Feedback
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.geometry.domain import Domain
from jaxmfenkf.io.restarts import Restarts
from jaxmfenkf.io.schema import Config
from jaxmfenkf.models.functions import StepModel
from jaxmfenkf.observations.records import Observation


@dataclasses.dataclass
class Job:
    """
    Attributes:
        parts: the files of X, Û₁, U₁, ...
        targets: where each file's analysed copy goes.
        memory: the logarithm of the adaptive inflation and the calibration's sums, from the last analysis.
    """

    config: Config
    parts: list[Restarts]
    targets: dict[Path, Path]
    domain: Domain
    observation: Observation
    key: PRNGKeyArray
    memory: tuple[np.ndarray, np.ndarray] | None


class Outcome(NamedTuple):
    """
    Attributes:
        estimate: the wet values of a field's "mean", "spread", "increment" or "inflation".
        factor, calibration: what the next analysis starts from.
        clipped: for each file written, how many values of each field its packing could not hold.
    """

    estimate: Callable[[str, str], np.ndarray]
    feedback: Feedback
    factor: float
    calibration: np.ndarray
    clipped: list[dict[str, int]]


def _unchanged(state: Any, duration: Any) -> Any:
    return state


def no_model(grid: Geometry) -> StepModel:
    return StepModel(_unchanged, grid)
