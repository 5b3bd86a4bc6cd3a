"""The stages that a filter's strings and numbers are short for."""

from collections.abc import Callable
from typing import Any

import equinox as eqx

from jaxmfenkf.core.errors import InputError, check_range
from jaxmfenkf.core.stages import stage_of
from jaxmfenkf.stages.by_field import ByField
from jaxmfenkf.stages.correlation import Correlation
from jaxmfenkf.stages.inflations import FunctionInflation, Inflation, Multiplicative, PriorSpread
from jaxmfenkf.stages.prior_perturbations import PriorPerturbations
from jaxmfenkf.stages.tapers import FunctionTaper, GaspariCohn, Gaussian, Taper
from jaxmfenkf.stages.updates import Deterministic, FunctionUpdate, Perturbed, SquareRoot, Update

UPDATES = {"perturbed": Perturbed(), "deterministic": Deterministic(), "transform": SquareRoot()}
TAPERS = {"gaussian": Gaussian(), "gaspari-cohn": GaspariCohn(), "correlation": Correlation()}
RELAXATIONS = {"spread": PriorSpread, "perturbations": PriorPerturbations}


def update_of(value: Any) -> Update:
    return stage_of("update", value, Update, UPDATES, FunctionUpdate)  # type: ignore[type-abstract]


def taper_of(value: Any) -> Taper:
    return stage_of("taper", value, Taper, TAPERS, FunctionTaper)  # type: ignore[type-abstract]


def inflation_of(value: Any, option: str = "inflation", of_number: Callable = Multiplicative) -> Inflation:
    if isinstance(value, dict) and of_number is Multiplicative:
        return ByField(value)
    if eqx.is_array(value):
        return of_number(value)
    if isinstance(value, str | dict) or value is None:
        raise InputError(f"{option} must be a number, a function or a stages.Inflation, not {value!r}.")
    return stage_of(option, value, Inflation, {}, FunctionInflation)  # type: ignore[type-abstract]


def check_inflation(option: str, value: Any) -> None:
    inflation_of(value, option)
    for factor in value.values() if isinstance(value, dict) else [value] * eqx.is_array(value):
        check_range(option, factor, 0)
