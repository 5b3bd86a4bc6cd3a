"""What all sections of a configuration share, and the types of their values."""

import datetime
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, WrapValidator, model_validator

Positive = Annotated[float, Field(gt=0)]
Count = Annotated[int, Field(ge=1)]
Members = Annotated[int, Field(ge=2, le=10**6)]
Limits = Annotated[list[Annotated[float, Field(allow_inf_nan=True)]], Field(min_length=2, max_length=2)]
Names = Annotated[list[str], Field(min_length=1)]
Seed = Annotated[int, Field(ge=0, lt=2**31)]
Seeds = Annotated[list[Seed], Field(min_length=1)]
# TOML has no null, so `false` switches an option off.
OFF = BeforeValidator(lambda value: None if value is False else value)
AS_TEXT = BeforeValidator(lambda value: value.isoformat() if isinstance(value, datetime.date) else value)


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
Displacement: Any = Annotated[Annotated[float, Field(ge=0)] | None, OFF]
RelaxationValue: Any = _or_reference(Annotated[Fraction | None, OFF])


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
