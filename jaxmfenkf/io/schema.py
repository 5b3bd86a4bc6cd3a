"""Every configuration key, with its type, range and default. The docstrings are the manual's reference."""

import datetime
import re
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, WrapValidator, field_validator, model_validator

Positive = Annotated[float, Field(gt=0)]
Count = Annotated[int, Field(ge=1)]
Members = Annotated[int, Field(ge=2, le=10**6)]
Limits = Annotated[list[Annotated[float, Field(allow_inf_nan=True)]], Field(min_length=2, max_length=2)]
Names = Annotated[list[str], Field(min_length=1)]
Seed = Annotated[int, Field(ge=0, lt=2**31)]
Seeds = Annotated[list[Seed], Field(min_length=1)]
# TOML has no null, so `false` switches an option off.
_OFF = BeforeValidator(lambda value: None if value is False else value)
_AS_TEXT = BeforeValidator(lambda value: value.isoformat() if isinstance(value, datetime.date) else value)


def _or_reference(kind: Any) -> Any:
    """`kind`, or the user's own "module:name"."""

    def validate(value: Any, as_kind: Callable[[Any], Any]) -> Any:
        return value if isinstance(value, str) and ":" in value else as_kind(value)

    return Annotated[kind, WrapValidator(validate)]


def _by_field(value: Any, as_number: Callable[[Any], Any]) -> Any:
    if isinstance(value, dict):
        return {name: as_number(x) for name, x in value.items()}
    return as_number(value)


Fraction = Annotated[float, Field(ge=0, le=1)]
InflationValue: Any = _or_reference(Annotated[Positive, WrapValidator(_by_field)])
KindName: Any = _or_reference(Literal["mfenkf", "enkf", "mlenkf", "shrinkage", "anchored", "level", "enoi", "ienks"])
UpdateName: Any = _or_reference(Literal["perturbed", "deterministic", "transform", "serial", "rank-histogram"])
TaperName: Any = _or_reference(Literal["gaussian", "gaspari-cohn", "correlation"])
TransformName: Any = _or_reference(Literal["log", "logit"])
Code: Any = _or_reference(str)
Displacement: Any = Annotated[Annotated[float, Field(ge=0)] | None, _OFF]
RelaxationValue: Any = _or_reference(Annotated[Fraction | None, _OFF])


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True, defer_build=True)

    # The keys that only some kinds have, and the kinds that have them.
    only_for: ClassVar[dict[str, tuple[str, ...]]] = {}

    def applies(self, name: str) -> bool:
        return name not in self.only_for or getattr(self, "kind", None) in self.only_for[name]

    @model_validator(mode="after")
    def _refuse_foreign_options(self) -> Self:
        for name in sorted(self.model_fields_set):
            if not self.applies(name) and getattr(self, name) not in (None, []):
                kinds = " or ".join(f'"{kind}"' for kind in self.only_for[name])
                raise ValueError(f'{name} is not an option of kind "{vars(self)["kind"]}". Remove it, or use {kinds}.')
        return self

    def options(self) -> dict[str, Any]:
        """The keys that apply and are switched on, defaults included."""
        return {name: value for name, value in self if self.applies(name) and value is not None}

    def dump(self) -> dict[str, Any]:
        """`options` as plain data that validates to the same configuration."""

        def plain(value: Any) -> Any:
            if isinstance(value, Section):
                return value.dump()
            if isinstance(value, dict):
                return {name: plain(entry) for name, entry in value.items()}
            return [plain(entry) for entry in value] if isinstance(value, list) else value

        dumped = {name: plain(value) for name, value in self.options().items()}
        fields = type(self).model_fields
        unset = [name for name, x in dumped.items() if x == {} or x == fields[name].default == []]
        if dumped.get("increments") is False:
            unset.append("increments")
        return {name: x for name, x in dumped.items() if name not in unset}


class TableFormat(Section):
    """Answers to what a table can leave ambiguous.

    Attributes:
        encoding: the encoding of a text file that is in neither UTF-8, UTF-16 nor cp1252, such as `"shift_jis"`.
        decimal: the decimal mark.
        date_order: the order in dates such as 01/02/2024.
        missing: the codes that stand for no value. `[]` says that a value such as −9999 is a measurement.
        duplicates: what to do with rows of one time and place.
    """

    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["day-first", "month-first"] | None = None
    missing: list[float | str] | None = None
    duplicates: Literal["keep", "first", "mean"] | None = None


class TableKeys(TableFormat):
    """How to read one quantity from a file.

    Attributes:
        path: the file.
        columns: the column or variable for `value`, `error`, `flag`, `time`, `lon`, `lat`, `depth`, `x`, `y` and the
            like, or `false` for none.
        header: the columns' names, if the table has none.
        sheet: the sheet of a workbook.
        where: keeps only such rows, as in `{ station = "A" }`.
        units: the values' units, if the file does not say.
        zone: the time zone, such as `"Europe/Oslo"` or `"UTC-6"`.
        time_format: a format of `strptime`, or `"model"` for numbers in the model's own time.
    """

    path: str
    columns: dict[str, Any] = {}
    header: list[str] | None = None
    sheet: str | None = None
    where: dict[str, Any] = {}
    units: str | None = None
    zone: str | None = None
    time_format: str | None = None


class PredictedConfig(TableKeys):
    """A file of the model's own output. A plain file name is short for `{ path = NAME }`.

    Attributes:
        instructions: a PEST instruction file that reads it.
    """

    instructions: str | None = None


def _as_a_table(value: Any, as_given: Callable[[Any], Any]) -> Any:
    """So that a fault inside the table is reported as that, and not as its being no text."""
    if isinstance(value, dict):
        return PredictedConfig.model_validate(value)
    return as_given(value)


def _or_a_percentage(value: Any, as_number: Callable[[Any], Any]) -> Any:
    if not isinstance(value, str):
        return as_number(value)
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*%\s*", value)
    if match is None or not float(match[1]):
        raise ValueError(f'{value!r} is neither a number nor a share of the value, such as "10%".')
    return value


Predicted: Any = Annotated[str, WrapValidator(_as_a_table)]
Error: Any = Annotated[Positive, WrapValidator(_or_a_percentage)]


class Predictable:
    """For a section with the key `predicted`: a file's name, or a table that says how to read it."""

    @property
    def output(self) -> PredictedConfig | None:
        predicted = vars(self)["predicted"]
        return PredictedConfig(path=predicted) if isinstance(predicted, str) else predicted


class SourceConfig(TableKeys, Predictable):
    """One quantity in one file. Give the other keys only where the file cannot say.

    Attributes:
        name: what reports call the source.
        field: the field that it observes.
        accept: the flags that pass. By default all pass but those that mean bad.
        error: a standard deviation in the file's units, or a share of each value such as `"10%"`.
        least_error: a floor under every error.
        at: the place of a station, as in `{ lon = -70.1, lat = 41.4 }`.
        window: how far from an analysis a row may be: `"3 hours"`, or a number in model time.
        localization: this source's own radius.
        period: the period of an angle, such as 360.
        to_grid: leaves one value for each grid point and cycle.
        use: `false` withholds the source, so that it is only scored.
        direction: the direction of a vector's component.
        operator: a function of the fields that gives the observed quantity, as `"ops.py:speed"`.
        predicted: the file in which the model writes the observed quantity itself.
    """

    name: str | None = None
    field: str | None = None
    accept: list[int | str] | None = None
    error: Error | None = None
    least_error: Positive | None = None
    at: dict[str, float] = {}
    window: Annotated[float, Field(ge=0)] | str | None = None
    localization: Positive | None = None
    period: Positive | None = None
    to_grid: Literal["thin", "average"] | None = None
    use: bool = True
    direction: Literal["eastward", "northward", "grid"] | None = None
    operator: Code | None = None
    predicted: Predicted | None = None

    @model_validator(mode="after")
    def _have_one_prediction(self) -> Self:
        if self.operator and self.predicted:
            raise ValueError("operator and predicted both say what the model expects. Remove one.")
        if self.operator and ":" not in self.operator:
            raise ValueError('operator must name a function, as in "ops.py:speed".')
        return self


class StationConfig(Section, Predictable):
    """A place at which to report the mean and the spread.

    Attributes:
        name: what reports call it.
        field: the field to report, if there are several.
        at: its place, as in `{ x = 300 }`.
        predicted: the file in which the model writes this station's series.
    """

    name: str
    field: str | None = None
    at: dict[str, float] = {}
    predicted: Predicted | None = None

    @model_validator(mode="after")
    def _have_one_origin(self) -> Self:
        if self.predicted and (self.field or self.at):
            raise ValueError("predicted takes the station from the model's own output. Remove field and at.")
        return self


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
    time: Annotated[str | float | None, _AS_TEXT] = None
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

    start: Annotated[str | float, _AS_TEXT]
    end: Annotated[str | float, _AS_TEXT]
    interval: Positive | str
    least_members: Count | None = None
    keep_every: Count | None = None
    free_run: Annotated[bool | None, _OFF] = None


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
    localization: Annotated[Positive | Literal["adaptive"] | None, _OFF] = None
    outlier_threshold: Annotated[Positive | None, _OFF] = None
    start: Annotated[str | float | None, _AS_TEXT] = None
    end: Annotated[str | float | None, _AS_TEXT] = None


class ClusterConfig(Section):
    """A batch queue, through dask-jobqueue.

    Attributes:
        kind: the kind of queue.
        jobs: how many to submit.
        parameters: the arguments of dask-jobqueue's cluster.
    """

    kind: Literal["slurm", "pbs", "sge", "lsf"]
    jobs: Count = 1
    parameters: dict[str, Any] = {}


class ProblemConfig(Section):
    """The model and data of `run`, `sweep`, `tune` and `plan`.

    Attributes:
        model: a preset, which may also be `"sakov-oke"`, `"sqg"`, `"lorenz96"`, `"lorenz63"`, or your own as
            `"module:factory"`.
        cycles: how many to run, by default 350 or the length of the given data.
        spinup: the first cycles, which are not scored. By default they are 50, a factory's own, or a seventh of a short
            run.
        seed: which truth and noise. A double-gyre truth other than 0, or past 350 cycles, is simulated once.
        parameters: arguments of the preset or factory. Physical ones change the filter's model, and not the truth.
        truth: a file of states.
        observations: a plain table. With it and no `truth`, there is no RMSE.
        initial: a file of states to start from.
        snapshots: a file of states, for POD and for a static covariance.
        interval: the model time between cycles.
        error: the error of observations that have none. A twin experiment draws them with it.
        error_scale: a factor on every error that the filter assumes. The observed values stay.
        model_noise: a standard deviation for each square root of time.
        estimate: parameters to estimate, as `{ rho = [mean, deviation] }`.
        bounds: the limits of those parameters, as `{ rho = [0, inf] }`.
        start: the date of time 0.
        time_unit: the length of one unit of model time, such as `"6 hours"`.
        slots: how often in a cycle the forecast is kept, so that each row meets that of its own time.
        table: answers for an ambiguous table.
    """

    model: Code = "double-gyre"
    cycles: Annotated[int, Field(ge=1, le=10**7)] | None = None
    spinup: Annotated[int, Field(ge=0)] | None = None
    seed: Seed = 0
    parameters: dict[str, Any] = {}
    truth: str | None = None
    observations: str | None = None
    initial: str | None = None
    snapshots: str | None = None
    interval: Positive | None = None
    error: Positive | None = None
    error_scale: Positive | None = None
    model_noise: Annotated[Annotated[float, Field(ge=0)] | None, _OFF] = None
    estimate: dict[str, Annotated[list[float], Field(min_length=2, max_length=2)]] = {}
    bounds: dict[str, Limits] = {}
    start: Annotated[str | None, _AS_TEXT] = None
    time_unit: str | None = None
    slots: Count | None = None
    table: TableFormat = Field(default_factory=TableFormat)


class LevelConfig(Section):
    """A cheaper model in JAX. With `analyse` and `cycle`, levels are named in `[state]` or `[model]` instead.

    Attributes:
        kind: a reduced-order model, a coarser grid, a saved level, your own, or a learned one.
        members: the size of its independent ensemble.
        inflation: the inflation of that ensemble.
        rank: the number of modes.
        inner_product: the inner product of the modes, which for the QG model is `"vorticity"`, `"energy"` or
            `"euclidean"`.
        method: how the reduced equations are found.
        coarsen: the ratio of the grid spacings, which need not be whole.
        cfl: each step times the flow's fastest rate, if the model chooses its steps.
        path: a file that `save_level` wrote.
        factory: a `"module:function"` that takes the problem and returns a `Level`.
        cycles: how many cycles the pilot ensemble runs.
        pilot: keys of `[filter]` for it. By default it is a deterministic EnKF of 4 members, with an inflation of 1.05.
        learned: adds a trained correction.
        beside: ties it to the full model, and not to the level before it.
        displacement: the factor on the small scales that its anomalies get. Try 1 to 1.5.
        step_factor: makes this level's time steps so many times as long.
        pace: runs this level for so many times the length of each forecast. Try 1.1 for coarse finite differences.
    """

    kind: Literal["pod", "grid", "file", "custom", "emulator"] = "pod"
    members: Members = 40
    inflation: InflationValue = 1.1
    rank: Count = 50
    inner_product: str | None = None
    method: Literal["galerkin", "inference"] = "galerkin"
    coarsen: Annotated[float, Field(gt=1)] = 2.0
    cfl: Annotated[Positive | None, _OFF] = None
    path: str | None = None
    factory: Code | None = None
    cycles: Count = 100
    pilot: dict[str, Any] = {}
    learned: bool = False
    beside: Annotated[bool | None, _OFF] = None
    displacement: Displacement = None
    step_factor: Annotated[Positive | None, _OFF] = None
    pace: Annotated[Positive | None, _OFF] = None

    only_for: ClassVar = dict.fromkeys(("rank", "inner_product", "method"), ("pod",)) | {
        "coarsen": ("grid",),
        "cfl": ("grid",),
        "path": ("file",),
        "cycles": ("emulator",),
        "pilot": ("emulator",),
        "factory": ("custom",),
    }

    @model_validator(mode="after")
    def _require_source(self) -> Self:
        for name in ("path", "factory"):
            if self.applies(name) and getattr(self, name) is None:
                raise ValueError(f'{name} is missing, and kind "{self.kind}" needs it.')
        return self


class FilterConfig(Section):
    """The filter. `kind`, `update`, `taper`, `inflation` and `relaxation` also take your own, as `"module:name"`.

    Attributes:
        kind: the kind of filter.
        update: how the anomalies are updated.
        members: the members of the full model. Only an anchored filter or an EnOI can have 1.
        inflation: a factor on the anomalies, or a table by field. In Python the default is 1.
        inflate: which ensemble is inflated.
        localization: the distance at which the taper is about exp(−½): kilometres on the sphere, and spacings on a
            `Grid`.
        localization_ramp: the number of first cycles over which that distance grows from a quarter. Try 20.
        taper: the shape of the localization.
        rotate: mixes the members at random after each analysis.
        adaptive: learns the inflation, or with `"local"` one for each variable. `"recovery"` adds to it only while the
            filter has lost the state.
        vertical_localization: a radius in the units of the vertical coordinate.
        inflation_cap: inflation gives back at most this share of the spread that the analysis took.
        relaxation: how far, from 0 to 1, the analysis's anomalies go back toward the forecast's.
        relax_to: what is relaxed, by default the spread.
        outlier_threshold: rejects values that are this many standard deviations from the forecast.
        lag: the lag of the smoother, in cycles.
        calibrate: scales the reported uncertainty to fit the innovations.
        hybrid: the multiple of the snapshots' covariance to add.
        neighbours: how many observations each local analysis takes.
        patch: the side of the patch that shares one local analysis.
        gain_weight: the weight of the control variate.
        noise: the paper's two ways to perturb the observations.
        noise_scale: the size of the ancillary's perturbations, with `noise = "control"`.
        recentre: what the ancillary ensemble is centred on.
        step_factor: makes the model's time steps so many times as long.
        conserve: keeps the horizontal mean of each layer of a `Grid`, for a model that conserves it.
        unresolved: gives an error to what the level cannot hold. It is on by default.
        analyse_on: the grid on which a coarse level is localized, by default its own.
        displace: what a level's `displacement` applies to, by default all members.
        rerun: the share of the small scales that comes from a second run of the full model. Try 0.5 to 1.
        iterations: the most steps in a cycle, by default 10.
        tolerance: the step at which they stop, by default 0.01.
        levels: the cheaper models, from fine to coarse. By default there is one, with its own defaults.
        parameters: the arguments of your own kind.
    """

    kind: KindName = "mfenkf"
    update: UpdateName = "perturbed"
    members: Annotated[int, Field(ge=1, le=10**6)] = 4
    inflation: InflationValue = 1.1
    inflate: Literal["forecast", "analysis"] = "forecast"
    localization: Annotated[Positive | None, _OFF] = None
    localization_ramp: Annotated[Annotated[float, Field(ge=0)] | None, _OFF] = None
    taper: TaperName = "gaussian"
    rotate: bool = False
    adaptive: bool | Literal["local", "recovery"] = False
    vertical_localization: Annotated[Positive | None, _OFF] = None
    inflation_cap: Annotated[Annotated[float, Field(ge=0, le=1)] | None, _OFF] = None
    relaxation: RelaxationValue = None
    relax_to: Literal["spread", "perturbations"] | None = None
    outlier_threshold: Annotated[Positive | None, _OFF] = None
    lag: Annotated[int, Field(ge=0)] = 0
    calibrate: bool = False
    hybrid: Annotated[Annotated[float, Field(ge=0)] | None, _OFF] = None
    neighbours: Annotated[Count | None, _OFF] = None
    patch: Count = 1
    gain_weight: Annotated[float, Field(gt=0, le=1)] = 0.5
    noise: Literal["total", "control"] = "total"
    noise_scale: Positive = 1.0
    recentre: Literal["total", "control"] = "total"
    step_factor: Annotated[Positive | None, _OFF] = None
    conserve: Annotated[bool | None, _OFF] = None
    unresolved: bool | None = None
    analyse_on: Literal["level", "full"] | None = None
    displace: Literal["members", "mean"] | None = None
    rerun: Annotated[Annotated[float, Field(ge=0, le=1)] | None, _OFF] = None
    iterations: Count | None = None
    tolerance: Annotated[float, Field(ge=0)] | None = None
    levels: list[LevelConfig] = Field(default_factory=lambda: [LevelConfig()])
    parameters: dict[str, Any] | None = None

    only_for: ClassVar = (
        dict.fromkeys(("hybrid", "neighbours", "patch"), ("enkf", "mfenkf", "anchored", "level", "enoi"))
        | dict.fromkeys(("gain_weight", "noise", "noise_scale", "recentre"), ("mfenkf",))
        | dict.fromkeys(("iterations", "tolerance"), ("ienks",))
        | dict.fromkeys(("unresolved", "analyse_on", "displace"), ("anchored", "level"))
        | {"rerun": ("anchored",)}
        | {"levels": ("mfenkf", "mlenkf", "anchored", "level")}
    )

    def applies(self, name: str) -> bool:
        """The user's own kind of filter has its own defaults, and gets only the keys that are set."""
        if ":" in self.kind:
            return name in ("kind", "members", *self.model_fields_set)
        return super().applies(name)

    @model_validator(mode="before")
    @classmethod
    def _with_the_kinds_own_defaults(cls, given: Any) -> Any:
        if isinstance(given, dict) and given.get("kind") == "enoi":
            return {"members": 1, "update": "deterministic", "inflation": 1.0, "hybrid": 0.1} | given
        if isinstance(given, dict) and given.get("kind") == "ienks":
            return {"update": "transform", "inflate": "analysis", "lag": 1} | given
        if not isinstance(given, dict) or given.get("kind") not in ("anchored", "level"):
            return given
        levels = given.get("levels", [{}])
        if isinstance(levels, list):
            levels = [{"inflation": 1.0} | level if isinstance(level, dict) else level for level in levels]
        return {"members": 1, "update": "deterministic"} | given | {"levels": levels}

    @model_validator(mode="after")
    def _require_a_spread(self) -> Self:
        if self.members < 2 and self.kind not in ("anchored", "level", "enoi") and ":" not in self.kind:
            raise ValueError('members = 1: it should be at least 2, unless the kind is "anchored" or "enoi".')
        if self.parameters is not None and ":" not in self.kind:
            raise ValueError('parameters are the arguments of your own kind of filter, "module:name". Remove them.')
        return self


class RunConfig(Section):
    """How a run is made.

    Attributes:
        seeds: each draws its own first ensembles and perturbations.
        precision: the type of the numbers.
        ranks: keeps rank histograms and the CRPS.
        ensembles: keeps the full model's members of every cycle.
        checkpoint_every: the cycles between writes. By default that depends on the state's size.
        devices: how many to use. By default a sweep uses all, a QG run a CPU's cores, and one run several GPUs only if
            each gets two million values.
        padding: `false` stops a sweep from running small ensembles inside larger ones.
    """

    seeds: Seeds = [0]
    precision: Literal["float32", "float64"] = "float32"
    ranks: bool = False
    ensembles: bool = False
    checkpoint_every: Count | None = None
    devices: Count | None = None
    padding: bool | None = None

    @model_validator(mode="after")
    def _refuse_repeated_seeds(self) -> Self:
        if len(set(self.seeds)) < len(self.seeds):
            raise ValueError("seeds lists a seed twice. Remove the repeat.")
        return self


class TuneConfig(Section):
    """For `tune`.

    Attributes:
        parameters: dotted keys. By default they are every inflation.
        objective: what is made least, by default the RMSE. With no truth it is the misfit, or for an error the
            likelihood.
        horizon: the cycles in each derivative.
        passes: how often to go through the observations.
        learning_rate: about the largest relative step.
        seeds: how many runs go side by side.
        check_seeds: the seeds for the scores before and after. By default they are the two after `run.seeds`.
    """

    parameters: Annotated[list[str], Field(min_length=1)] | None = None
    objective: Literal["rmse", "misfit", "likelihood"] | None = None
    horizon: Count = 25
    passes: Count = 2
    learning_rate: Positive = 0.2
    seeds: Count = 3
    check_seeds: Seeds | None = None


class PlanConfig(Section):
    """For `plan`.

    Attributes:
        costs: the cost of one member of each level, in forecasts of the full model. With them nothing is timed.
        trials: the most runs that the search makes, by default 100.
        cycles: the cycles in each, by default the spin-up and 300.
        seconds: no further run starts after this long.
    """

    costs: list[Positive] | None = None
    trials: Count | None = None
    cycles: Count | None = None
    seconds: Positive | None = None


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
