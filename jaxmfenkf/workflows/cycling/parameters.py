"""`[model.parameters]`: numbers that differ between the members, that wander in time, or that the filter estimates.

Each is carried as a standard normal number, so that no update takes it past its bounds.
"""

import dataclasses
import zlib
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from jaxmfenkf.analysis.variate import Ensembles
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.io.calendar import seconds_per_unit
from jaxmfenkf.io.schema.programs import ParameterConfig
from jaxmfenkf.workflows.cycling.timetable import Timetable
from jaxmfenkf.workflows.inverting.priors import own_values, with_dependent
from jaxmfenkf.workflows.offline.analysis import FileAnalysis
from jaxmfenkf.workflows.offline.stations import Estimate

# By name, for each independent ensemble, a number for each member.
Normals = dict[str, list[list[float]]]
Anomalies = Float[np.ndarray, "members columns"]

# Sets these random draws apart from the analysis's.
_STREAM = 0x9A2A
_SEEDS = 2**31 - 1


def seed_for(seed: int, cycle: int, ensemble: int, number: int) -> int:
    """The placeholder {seed}: from 1 to 2³¹ − 1, which any program's generator takes."""
    return int(np.random.default_rng([seed, _STREAM, cycle, ensemble, number]).integers(_SEEDS)) + 1


def pooled(ensembles: Sequence[Float[np.ndarray, " members"]]) -> Estimate:
    """The full model's mean, and the spread of all independent ensembles about their own means."""
    squares = sum(np.sum((own - own.mean()) ** 2) for own in ensembles if len(own))
    freedom = sum(len(own) - 1 for own in ensembles if len(own))
    return Estimate(float(np.mean(ensembles[0])), float(np.sqrt(squares / max(freedom, 1))))


@dataclasses.dataclass(frozen=True)
class MemberParameters:
    by_name: Mapping[str, ParameterConfig]
    timetable: Timetable
    seed: int

    @property
    def drawn(self) -> dict[str, ParameterConfig]:
        return {name: own for name, own in self.by_name.items() if own.is_drawn}

    def memory(self, name: str) -> float:
        """The time over which it forgets all but 1/e, in the timetable's units."""
        memory = self.by_name[name].memory
        if memory is None:
            return np.inf
        if memory and isinstance(memory, str) != self.timetable.is_dated:
            kind = 'a length such as "3 days"' if self.timetable.is_dated else "a number"
            raise InputError(f"model.parameters.{name}.memory must be {kind}, as cycle.interval is.")
        return seconds_per_unit(memory, f"model.parameters.{name}.memory") if isinstance(memory, str) else memory

    def completed(self, normals: Normals, counts: Sequence[int]) -> Normals:
        """With first draws for those that have none. `counts` has the members of each independent ensemble."""
        return {
            name: normals.get(name) or [own.tolist() for own in self._noise(name, 0, counts)] for name in self.drawn
        }

    def _noise(self, name: str, cycle: int, counts: Sequence[int]) -> list[np.ndarray]:
        """Centred, so that a lone member stays in the middle, and no ensemble's mean is moved by chance."""
        generator = np.random.default_rng([self.seed, _STREAM, zlib.crc32(name.encode()), cycle])
        draws = [generator.standard_normal(count) for count in counts]
        return [own - own.mean() for own in draws]

    def words(self, normals: Mapping[str, float]) -> dict[str, float]:
        """One member's placeholders. A parameter that `normals` lacks is at its median."""
        values = {name: own_values(own, np.array(normals.get(name, 0.0))) for name, own in self.drawn.items()}
        return {name: float(value) for name, value in with_dependent(self.by_name, values).items()}

    def estimates(self, normals: Normals) -> dict[str, Estimate]:
        return {
            name: pooled([own_values(self.by_name[name], np.array(own)) for own in ensembles])
            for name, ensembles in normals.items()
        }

    def advanced(self, normals: Normals, cycle: int) -> Normals:
        """For the forecasts after `cycle`: a first-order autoregression, which keeps the prior's spread."""
        length = self.timetable.time(cycle).number - self.timetable.time(cycle - 1).number
        advanced = {}
        for name, ensembles in normals.items():
            memory = self.memory(name)
            kept = np.exp(-length / memory) if memory else 0.0
            noise = self._noise(name, cycle, [len(own) for own in ensembles])
            pairs = zip(ensembles, noise, strict=True)
            advanced[name] = [(kept * np.array(own) + np.sqrt(1 - kept**2) * new).tolist() for own, new in pairs]
        return advanced

    def analysed(self, normals: Normals, analysis: FileAnalysis) -> Normals:
        """Those that are estimated, updated by every value that the analysis used, however far away."""
        names = [name for name in normals if self.by_name[name].estimate]
        feedback = analysis.info.feedback
        is_used = np.asarray(feedback.status) == Status.USED
        if not names or not is_used.any():
            return normals
        ensembles = [np.array(own).T for own in zip(*(normals[name] for name in names), strict=True)]
        for depth, mixing in analysis.mixing.items():
            ensembles[depth] = mixing @ ensembles[depth]

        observation = analysis.record.observation
        error = np.asarray(observation.error)[is_used]
        innovation = (np.asarray(observation.values) - feedback.forecast)[is_used]
        if observation.period is not None:
            period = np.asarray(observation.period)[is_used]
            innovation -= period * np.round(innovation / np.where(period > 0, period, 1))
        predicted = [
            np.asarray(own)[:, is_used] / error for own in Ensembles.of_parts(analysis.info.predicted).independent
        ]
        updated = _square_root_update(ensembles, predicted, innovation / error, float(analysis.info.inflation))
        return normals | {name: [own[:, index].tolist() for own in updated] for index, name in enumerate(names)}


def _square_root_update(
    ensembles: Sequence[Anomalies], predicted: Sequence[Anomalies], innovation: np.ndarray, inflation: float
) -> list[Anomalies]:
    """The ETKF, with the anomalies of all ensembles pooled. Predictions are in units of their errors."""
    freedom = max(sum(len(own) - 1 for own in ensembles), 1)
    anomalies = np.concatenate([own - own.mean(axis=0) for own in ensembles])
    seen = np.concatenate([own - own.mean(axis=0) for own in predicted]) / np.sqrt(freedom)

    # They are inflated as the state is, but never past the prior's spread of 1.
    spread = np.sqrt(np.sum(anomalies**2, axis=0) / freedom)
    anomalies = anomalies * np.minimum(inflation, np.maximum(1 / np.maximum(spread, 1e-30), 1))

    variances, directions = np.linalg.eigh(seen @ seen.T)
    weights = directions @ (directions.T @ seen @ innovation / (1 + variances))
    mean = ensembles[0].mean(axis=0) + weights @ anomalies / np.sqrt(freedom)
    shrunk = directions @ (directions.T @ anomalies / np.sqrt(1 + variances)[:, None])
    return [mean + own for own in np.split(shrunk, np.cumsum([len(own) for own in ensembles])[:-1])]
