"""Python objects in a configuration: filters, levels, stages, networks and functions."""

import dataclasses
import datetime
import uuid
from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx

from jaxmfenkf.core.fingerprints import Fingerprint, Fingerprinter
from jaxmfenkf.experiments.keys import parts_of, with_key
from jaxmfenkf.filters.base import Filter
from jaxmfenkf.io.config import Reference
from jaxmfenkf.levels.level import Level

_PLAIN = (type(None), bool, int, float, str, datetime.date, datetime.time)


class Given(Reference):
    """An object, where a configuration could also have "module:name". Its text says what its content is."""

    fingerprinter: Fingerprinter

    def __new__(cls, target: Any, fingerprinter: Fingerprinter) -> Self:
        given = super().__new__(cls, f"{label_of(target)}:{name_of(fingerprinter(target))}")
        given.target = target
        given.fingerprinter = fingerprinter
        return given

    def with_part(self, words: Sequence[str], value: Any, key: str) -> "Given":
        return Given(with_key(self.target, words, targets_of(value), key), self.fingerprinter)


def name_of(content: Fingerprint) -> str:
    """What is not wholly known gets a name that nothing stored can have."""
    return f"unknown{uuid.uuid4().hex}" if content.unknown else content.digest


def label_of(thing: Any) -> str:
    while hasattr(thing, "func"):  # A partial.
        thing = thing.func
    return getattr(thing, "__name__", type(thing).__name__)


def with_objects_wrapped(tree: Any, fingerprinter: Fingerprinter) -> Any:
    if isinstance(tree, dict):
        return {key: with_objects_wrapped(entry, fingerprinter) for key, entry in tree.items()}
    if isinstance(tree, list):
        return [with_objects_wrapped(entry, fingerprinter) for entry in tree]
    return tree if isinstance(tree, _PLAIN) else Given(tree, fingerprinter)


def targets_of(tree: Any) -> Any:
    """With every object unwrapped."""
    if isinstance(tree, dict):
        return {key: targets_of(entry) for key, entry in tree.items()}
    if isinstance(tree, list):
        return [targets_of(entry) for entry in tree]
    return tree.target if isinstance(tree, Given) else tree


def described(thing: Any, fingerprinter: Fingerprinter) -> Any:
    """As plain data, for the record. A filter or a level is a table, so that a change can be told by its key."""
    if isinstance(thing, Given):
        thing = thing.target
    if isinstance(thing, _PLAIN):
        return thing
    if eqx.is_array(thing) and thing.ndim == 0 and thing.dtype.kind in "biuf":
        return thing.item()
    if isinstance(thing, Mapping):
        return {str(key): described(entry, fingerprinter) for key, entry in thing.items()}
    if isinstance(thing, list | tuple):
        return [described(entry, fingerprinter) for entry in thing]
    if not isinstance(thing, Filter | Level):
        return f"{label_of(thing)}:{fingerprinter(thing).digest}"
    defaults = {field.name: field.default for field in dataclasses.fields(thing)}
    table = {str(name): described(part, fingerprinter) for name, part in parts_of(thing).items()}
    # Defaults are left out, so that an option that a later release adds does not count as a change.
    chosen = {name: part for name, part in table.items() if part != defaults[name]}
    return {"kind": described(type(thing), fingerprinter)} | chosen
