"""Every configuration key, with its type, range and default. The docstrings are the manual's reference."""

from typing import Any

from pydantic import Field, field_validator

from jaxmfenkf.io.schema.experiments import ClusterConfig, PlanConfig, ProblemConfig, RunConfig, TuneConfig
from jaxmfenkf.io.schema.filters import FilterConfig, LevelConfig
from jaxmfenkf.io.schema.observations import PredictedConfig, SourceConfig, StationConfig, TableFormat
from jaxmfenkf.io.schema.programs import (
    CycleConfig,
    EmulatorConfig,
    InvertConfig,
    ModelConfig,
    ParameterConfig,
    PerturbConfig,
    PriorConfig,
    ProgramLevelConfig,
    StateConfig,
    StateLevelConfig,
)
from jaxmfenkf.io.schema.section import Section


class Config(Section):
    problem: ProblemConfig = Field(default_factory=ProblemConfig)
    filter: FilterConfig = Field(default_factory=FilterConfig)
    run: RunConfig = Field(default_factory=RunConfig)
    observations: list[SourceConfig] = []
    stations: list[StationConfig] = []
    state: StateConfig = Field(default_factory=StateConfig)
    sweep: dict[str, Any] = {}
    tune: TuneConfig = Field(default_factory=TuneConfig)
    plan: PlanConfig = Field(default_factory=PlanConfig)
    model: ModelConfig | None = None
    cycle: CycleConfig | None = None
    cluster: ClusterConfig | None = None
    invert: InvertConfig | None = None

    @field_validator("stations")
    @classmethod
    def _refuse_twins(cls, stations: list[StationConfig]) -> list[StationConfig]:
        names = [station.name for station in stations]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"name = {name!r} is given to two stations. Rename one.")
        return stations


SECTIONS: dict[tuple[str, ...], type[Section]] = {
    (): Config,
    ("problem",): ProblemConfig,
    ("problem", "table"): TableFormat,
    ("filter",): FilterConfig,
    ("filter", "levels"): LevelConfig,
    ("run",): RunConfig,
    ("observations",): SourceConfig,
    ("observations", "predicted"): PredictedConfig,
    ("stations",): StationConfig,
    ("stations", "predicted"): PredictedConfig,
    ("state",): StateConfig,
    ("state", "levels"): StateLevelConfig,
    ("state", "perturb"): PerturbConfig,
    ("model",): ModelConfig,
    ("model", "levels"): ProgramLevelConfig,
    ("model", "emulator"): EmulatorConfig,
    ("cycle",): CycleConfig,
    ("invert",): InvertConfig,
    ("invert", "priors"): PriorConfig,
    ("model", "parameters"): ParameterConfig,
    ("cluster",): ClusterConfig,
    ("tune",): TuneConfig,
    ("plan",): PlanConfig,
}
