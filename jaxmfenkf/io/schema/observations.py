"""The sections that say how to read observations, and where the stations are."""

import re
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import Field, WrapValidator, model_validator

from jaxmfenkf.io.schema.section import Code, Positive, Section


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
