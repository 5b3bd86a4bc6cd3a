"""The sections for a model that is an outside program: its files, its command, `cycle` and `invert`."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from jaxmfenkf.io.schema.section import (
    AS_TEXT,
    OFF,
    Count,
    Displacement,
    InflationValue,
    Limits,
    Members,
    Names,
    Positive,
    Section,
    TransformName,
)


class FilesConfig(Section):
    """What a model's files leave unsaid.

    Attributes:
        grid: files with the coordinates and masks that the members lack.
        mask: the variable that is 1 on water; or a list; or a table by field. `[]` applies none of the file's own.
        coordinates: the variable for each of these, where the file does not say.
        calendar: the calendar, where the file names none.
        time_levels: for each dimension of time levels, the index of the current one from 0, or the variable that holds
            it.
        copies: for a field, the variables that get its increment too.
        derived: for a variable, the function of others that it follows, as `"ops.py:density"`.
    """

    grid: Annotated[list[str], BeforeValidator(lambda x: [x] if isinstance(x, str) else x)] = []
    mask: str | list[str] | dict[str, str] | None = None
    coordinates: dict[Literal["lon", "lat", "x", "y", "depth", "height", "pressure", "time"], str] = {}
    calendar: Literal["standard", "proleptic_gregorian", "noleap", "all_leap", "360_day", "julian"] | None = None
    time_levels: dict[str, Annotated[int, Field(ge=0)] | str] = {}
    copies: dict[str, Annotated[Names, BeforeValidator(lambda x: [x] if isinstance(x, str) else x)]] = {}
    derived: dict[str, str] = {}


class StateLevelConfig(FilesConfig):
    """A cheaper model's files, for `analyse`.

    Attributes:
        control: a pattern for the runs that started from the full members, in their order.
        ancillary: a pattern for its independent members.
        inflation: the inflation of its independent members, by default 1.
        displacement: the factor on the small scales that its anomalies get.
        beside: ties it to the full model, and not to the level before it.
    """

    control: str
    ancillary: str
    inflation: InflationValue | None = None
    displacement: Displacement = None
    beside: bool = False


class PerturbConfig(Section):
    """How `cycle` makes its first members from one restart.

    Attributes:
        size: a standard deviation for each field.
        length: the distance over which perturbations are alike.
        vertical_length: the same in the vertical.
        history: files of past states whose anomalies are taken.
        scale: a factor on those anomalies.
    """

    size: dict[str, Positive] = {}
    length: Annotated[float, Field(ge=0)] | None = None
    vertical_length: Positive | None = None
    history: str | None = None
    scale: Positive = 1.0

    @model_validator(mode="after")
    def _require_a_source(self) -> Self:
        if not self.size and self.history is None:
            raise ValueError("size is missing. Give a standard deviation for each field, or a history.")
        if self.size and self.length is None:
            raise ValueError("length is missing. Give the distance over which perturbations are alike, or 0.")
        return self


class StateConfig(FilesConfig):
    """The restart files of `analyse` and `cycle`. Both need `ensemble`.

    Attributes:
        ensemble: a pattern for the members' files.
        fields: the variables to analyse. By default they are those that differ between the members.
        bounds: the limits of each field, as `{ salt = [0, inf] }`.
        time: the time of the analysis, for `analyse`. By default it is the files' own.
        inflation: the `inflation.nc` that the last call wrote.
        tile: how many values of one member go in each tile.
        transforms: the variable in which each field is updated, or your own pair of functions as `"module:name"`.
        levels: cheaper models, for `analyse`.
        increments: also writes files of increments.
        ignore: the guards to pass over.
        perturb: makes the first members.
    """

    ensemble: str | None = None
    fields: Annotated[list[str], Field(min_length=1)] | None = None
    bounds: dict[str, Limits] = {}
    time: Annotated[str | float | None, AS_TEXT] = None
    inflation: str | None = None
    tile: Count | None = None
    transforms: dict[str, TransformName] | None = None
    levels: list[StateLevelConfig] = []
    increments: bool = False
    ignore: list[Literal["misfit", "wild", "duplicates", "zeros", "dry", "time", "region", "radius", "restart"]] = []
    perturb: PerturbConfig | None = None


class ProgramConfig(Section):
    """An outside program, and the folder that it runs in.

    Attributes:
        command: the program and its arguments, as a list.
        folder: each run starts in its own copy of this.
        restart: the file that the program starts from, or a list whose first file has the fields.
        forecast: what it writes in place of each restart, if that has another name.
        increment: the file from which the program adds the increment itself.
        templates: files with placeholders. A table such as `{ "model.in" = "model.tpl" }` names the file that each
            makes.
        keep: patterns of further files to keep from each run.
        shared: files and folders that runs only read, and that are never copied.
        timeout: the longest that a run may take, in seconds or such as `"5 minutes"`.
        retries: further attempts after a failure.
    """

    command: Annotated[list[str], Field(min_length=1)]
    folder: str | None = None
    restart: str | Names | None = None
    forecast: str | Names | None = None
    increment: str | None = None
    templates: list[str] | dict[str, str] = []
    keep: list[str] = []
    shared: list[str] = []
    timeout: Positive | str | None = None
    retries: Annotated[int, Field(ge=0, le=100)] = 1

    @property
    def restarts(self) -> list[str]:
        """The files from which it starts. The first has the fields."""
        return [self.restart] if isinstance(self.restart, str) else list(self.restart or [])

    @property
    def forecasts(self) -> list[str]:
        """What it writes in place of each of the `restarts`. By default that has the same name."""
        if isinstance(self.forecast, str):
            named = [self.forecast]
        else:
            named = list(self.forecast or [])
        return named + self.restarts[len(named) :]

    @model_validator(mode="after")
    def _pair_the_files(self) -> Self:
        if self.restarts and isinstance(self.forecast, list) and len(self.forecast) not in (1, len(self.restarts)):
            raise ValueError(f"forecast must name one file for each of the {len(self.restarts)} in restart.")
        if len(set(self.restarts)) < len(self.restarts) or len(set(self.forecasts)) < len(self.forecasts):
            raise ValueError("restart or forecast names a file twice. Remove the repeat.")
        return self


class ProgramLevelConfig(ProgramConfig, FilesConfig):
    """A cheaper program.

    Attributes:
        members: the size of its independent ensemble.
        inflation: the inflation of its independent members, by default 1.
        displacement: the factor on the small scales that its anomalies get.
        beside: ties it to the full model, and not to the level before it.
    """

    members: Members = 20
    inflation: InflationValue | None = None
    displacement: Displacement = None
    beside: bool = False


class EmulatorConfig(Section):
    """A level that is learned from the first cycles. Write it as one of `[[model.levels]]`, with `kind = "emulator"`.

    Attributes:
        members: the size of the ensemble, with the one that the program runs.
        cycles: how many cycles the pilot ensemble runs.
        steps: the steps of training.
        inflation: the inflation once the emulator has taken over.
        localization: the radius from then on. By default it is twice the filter's.
    """

    members: Members = 30
    cycles: Annotated[int, Field(ge=20)] = 100
    steps: Count = 2000
    inflation: InflationValue = 1.04
    localization: Positive | None = None


class PriorConfig(Section):
    """One parameter: drawn from a distribution, tied to another, or fixed.

    Attributes:
        distribution: a normal one takes `mean` and `deviation`, a lognormal `median` and `deviation`, and the others
            `low` and `high`.
        mean: the mean of a normal distribution.
        median: the median of a lognormal one.
        deviation: the standard deviation, of the logarithm if it is lognormal.
        low: its lower bound.
        high: its upper bound.
        length: makes it a random field on the restart's variable of that name, alike over this distance.
        vertical_length: the same in the vertical.
        tied: the parameter that it follows.
        factor: its ratio to that parameter, by default 1.
        value: fixes it.
    """

    distribution: Literal["normal", "lognormal", "uniform", "loguniform"] = "normal"
    mean: float | None = None
    median: Positive | None = None
    deviation: Positive | None = None
    low: float | None = None
    high: float | None = None
    length: Annotated[float, Field(ge=0)] | None = None
    vertical_length: Positive | None = None
    tied: str | None = None
    factor: float | None = None
    value: float | None = None

    @property
    def is_drawn(self) -> bool:
        return self.tied is None and self.value is None

    @model_validator(mode="after")
    def _fit_the_distribution(self) -> Self:
        if not self.is_drawn:
            own = {"tied", "factor"} if self.tied else {"value"}
            for name in sorted(set(self.options()) - own - {"distribution"}):
                raise ValueError(f"{name} does not apply to a number that is {'tied' if self.tied else 'fixed'}.")
            return self
        if self.factor is not None:
            raise ValueError("factor goes with tied, which names another parameter.")
        by_distribution = {"normal": ("mean", "deviation"), "lognormal": ("median", "deviation")}
        needed = by_distribution.get(self.distribution, ("low", "high"))
        for name in ("mean", "median", "deviation", *needed):
            if (getattr(self, name) is None) == (name in needed):
                fault = "is missing" if name in needed else "does not apply"
                raise ValueError(f"{name} {fault}: a {self.distribution} distribution takes {' and '.join(needed)}.")
        if self.low is not None and self.high is not None and self.low >= self.high:
            raise ValueError("low must be below high.")
        if self.distribution.startswith("log") and any(end is not None and end <= 0 for end in (self.low, self.high)):
            raise ValueError(f"low and high must be above 0 for a {self.distribution} distribution.")
        return self


class ParameterConfig(PriorConfig):
    """A number that differs between the members of `cycle` and `forecast`. It cannot be a field.

    Attributes:
        memory: the time over which it is drawn anew, such as `"3 days"`. With none, a member keeps its number.
        estimate: lets the filter update it.
    """

    memory: Annotated[float, Field(ge=0)] | str | None = None
    estimate: bool | None = None

    @model_validator(mode="after")
    def _be_a_number(self) -> Self:
        if self.length is not None or self.vertical_length is not None:
            raise ValueError("length does not apply here. Put a field in the restart, and perturb it by state.perturb.")
        return self


class ModelConfig(ProgramConfig):
    """The outside program of `cycle`, `forecast` and `invert`.

    Attributes:
        levels: cheaper programs, from fine to coarse.
        emulator: a learned level.
        parameters: numbers that differ between the members.
        calibration: the folder of `invert`, whose fitted numbers `cycle` then uses.
    """

    levels: list[ProgramLevelConfig] = []
    emulator: EmulatorConfig | None = None
    parameters: dict[str, ParameterConfig] = {}
    calibration: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _with_the_emulator_apart(cls, given: Any) -> Any:
        """It is written as a level of that `kind`, but has no program."""
        levels = given.get("levels") if isinstance(given, dict) else None
        for index, level in enumerate(levels if isinstance(levels, list) else ()):
            if isinstance(level, dict) and level.get("kind") == "emulator":
                own = {name: x for name, x in level.items() if name != "kind"}
                return given | {"levels": [*given["levels"][:index], *given["levels"][index + 1 :]], "emulator": own}
        return given


class CycleConfig(Section):
    """The times of `cycle`: dates with a length, or three numbers in the model's own time.

    Attributes:
        start: the start of the first forecast.
        end: the end of the last one.
        interval: the length of a cycle, such as `"6 hours"` or `"1 month"`.
        least_members: the run stops if fewer forecasts succeed. By default that is half.
        keep_every: keeps the members of every such cycle.
        free_run: adds a run that is never analysed.
    """

    start: Annotated[str | float, AS_TEXT]
    end: Annotated[str | float, AS_TEXT]
    interval: Positive | str
    least_members: Count | None = None
    keep_every: Count | None = None
    free_run: Annotated[bool | None, OFF] = None


class InvertConfig(Section):
    """A calibration by `invert`.

    Attributes:
        priors: the parameters, by name.
        members: the size of the ensemble, by default 100 or the level's.
        rounds: the number of rounds, or a list of each one's factor on the errors' covariance.
        full_runs: the runs of the full model in each round, if there is a level.
        localization: a radius, or `"adaptive"`.
        outlier_threshold: leaves out values that are this many standard deviations from the runs.
        start: the time after which rows are fitted, and the program's `{start}`.
        end: the time up to which they are, and the program's `{end}`.
    """

    priors: Annotated[dict[str, PriorConfig], Field(min_length=1)]
    members: Members | None = None
    rounds: Annotated[int, Field(ge=1, le=1000)] | Annotated[list[Positive], Field(min_length=1)] = 4
    full_runs: Members = 5
    localization: Annotated[Positive | Literal["adaptive"] | None, OFF] = None
    outlier_threshold: Annotated[Positive | None, OFF] = None
    start: Annotated[str | float | None, AS_TEXT] = None
    end: Annotated[str | float | None, AS_TEXT] = None
