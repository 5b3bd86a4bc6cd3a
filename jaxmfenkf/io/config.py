"""Reading a configuration, changing it by dotted key, and explaining what is wrong with it."""

import abc
import dataclasses
import os
import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from jaxmfenkf.core.errors import InputError, suggest
from jaxmfenkf.io.files import read_text, without_paths
from jaxmfenkf.io.schema import SECTIONS, Config
from jaxmfenkf.io.schema.filters import FilterConfig, LevelConfig

# Settings are a configuration as written: nested dictionaries that hold only what the user gave.
Settings = dict[str, Any]
Source = str | os.PathLike | Mapping[str, Any] | None

PATH_KEYS = {"truth", "observations", "initial", "snapshots", "path", "ensemble", "control", "ancillary"}
PATH_KEYS |= {"grid", "predicted", "folder", "history", "instructions", "calibration"}
_CODE_KEYS = re.compile(
    r"\b(model|factory|operator|(transforms|derived)\..*|"
    r"filter\..*(kind|update|taper|inflation|relaxation)|levels\..*inflation)$"
)
_DEEPEST = 32


class Reference(str, abc.ABC):
    """Stands, as "module:name" does, for an object of the user's. This one is at hand, as `target`."""

    target: Any

    @abc.abstractmethod
    def with_part(self, words: Sequence[str], value: Any, key: str) -> "Reference":
        """For a copy of the object with another value at the last `words` of the dotted `key`."""


def load_settings(source: Source = None, overrides: Iterable[str] = ()) -> Settings:
    """Settings from a TOML file or a mapping, then `KEY=VALUE` overrides. Paths become absolute."""
    folder = Path.cwd()
    given = source or {}
    if not isinstance(given, Mapping):
        folder = Path(given).absolute().parent
        try:
            given = tomllib.loads(read_text(Path(given), limit=10**7))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{source} is not valid TOML: {error}.") from None
        except RecursionError:
            raise _too_deep(source) from None
    settings: Settings = {}
    for key, value in given.items():
        settings = with_value(settings, key, _anchor(key, _plain(value, key), folder))
    for override in overrides:
        key, equals, text = (part.strip() for part in override.partition("="))
        if not equals or not key:
            raise InputError(f"--set {override}: expected KEY=VALUE, such as filter.members=8.")
        settings = with_value(settings, key, _anchor(key, _plain(_parse_value(key, text), key), Path.cwd()))
    return _with_instructions_found(settings, folder)


def _with_instructions_found(settings: Settings, folder: Path) -> Settings:
    """PEST's instruction files may lie beside the configuration, or in the program's folder."""
    keys = flatten_keys(settings)
    for key, name in keys.items():
        if key.endswith(".predicted.instructions") and isinstance(name, str) and not Path(name).exists():
            inside = Path(str(keys.get("model.folder", folder)), os.path.relpath(name, folder))
            if inside.exists():
                settings = with_value(settings, key, str(inside))
    return settings


def _parse_value(key: str, text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError as error:
        if text[:1] in ("[", "{", '"', "'", ""):
            raise InputError(f"--set {key}: {text!r} is not a TOML value ({error}). Quote it for your shell.") from None
        return text  # The shell has eaten the quotes.
    except RecursionError:
        raise _too_deep(f"--set {key}") from None


def _too_deep(what: object) -> InputError:
    return InputError(f"{str(what)[:200]} nests lists or tables more than {_DEEPEST} deep. No setting needs that.")


def _plain(value: Any, name: str, depth: int = 0) -> Any:
    if depth + name.count(".") > _DEEPEST:
        raise _too_deep(name)
    if isinstance(value, Mapping):
        return {key: _plain(entry, name, depth + 1) for key, entry in value.items()}
    if isinstance(value, list | tuple | range) and not hasattr(value, "_fields"):
        return [_plain(entry, name, depth + 1) for entry in value]
    if hasattr(value, "__array__"):
        return np.asarray(value).tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def names_code(key: str) -> bool:
    """Whether a dotted key may hold "module:name"."""
    return _CODE_KEYS.search(key.replace('"', "")) is not None


def code_references(settings: Settings) -> dict[str, str]:
    """Each "module:name" in the settings, by its dotted key."""
    texts = {key: value for key, value in flatten_keys(settings).items() if type(value) is str}
    return {key: text for key, text in texts.items() if ":" in text and names_code(key)}


def _anchor(key: str, value: Any, folder: Path) -> Any:
    """Resolve file names, and modules that lie in `folder`, so that the settings work from anywhere."""
    name = re.sub(r"\.\d+$", "", key.replace('"', "")).rpartition(".")[2]
    if isinstance(value, dict):
        return {inner: _anchor(f"{key}.{inner}", entry, folder) for inner, entry in value.items()}
    if isinstance(value, list):
        return [_anchor(key, entry, folder) for entry in value]
    if not isinstance(value, str) or {"parameters", "columns", "where", "copies", "templates"} & set(key.split(".")):
        return value
    if {"mask", "coordinates"} & set(key.split(".")):
        return str(folder / Path(value).expanduser()) if "#" in value else value
    if key == "model":
        return value
    if name in PATH_KEYS or key == "state.inflation":
        return str(folder / Path(value).expanduser())
    if names_code(key) and ":" in value:
        module, _, function = value.rpartition(":")
        for place in (folder, Path.cwd()):
            if (file := place / (module if module.endswith(".py") else f"{module}.py")).is_file():
                return f"{file}:{function}"
    return value


def with_value(settings: Settings, key: str, value: Any) -> Settings:
    """A copy of `settings` with the dotted `key` set. Numbers index lists, and a key may lead on into an object."""
    words = key.replace('"', "").replace("'", "").split(".")
    if words[0] == "sweep" and len(words) > 1:
        words = ["sweep", ".".join(words[1:])]
    if _is_own_option(settings, words):
        words.insert(1, "parameters")

    def changed(node: Any, depth: int) -> Any:
        if depth == len(words):
            return value
        where = ".".join(words[:depth])
        word = words[depth]
        if isinstance(node, Reference):
            return node.with_part(words[depth:], value, key)
        if isinstance(node, dict):
            return node | {word: changed(node.get(word, _empty(words[: depth + 1])), depth + 1)}
        if not isinstance(node, list):
            if dataclasses.is_dataclass(node):
                raise InputError(f"{key}: {where} is an object. Set that in it yourself, with its `replace`.")
            raise InputError(f"{key}: {where} is a single value, with no keys inside it.")
        if not word.isdigit() or int(word) > len(node):
            raise InputError(f"{key}: {where} has {len(node)} entries, numbered from 0; there is no {word!r}.")
        index = int(word)
        entry = node[index] if index < len(node) else {}
        return [*node[:index], changed(entry, depth + 1), *node[index + 1 :]]

    return changed(_copied(settings), 0)


def _copied(tree: Any) -> Any:
    """Its tables and lists, but not the user's objects in them."""
    if isinstance(tree, dict):
        return {key: _copied(entry) for key, entry in tree.items()}
    return [_copied(entry) for entry in tree] if isinstance(tree, list) else tree


def _empty(words: list[str]) -> Any:
    """What a key holds before anything is set inside it."""
    if words in (["observations"], ["state", "levels"], ["model", "levels"]):
        return []
    if words == ["filter", "levels"]:
        return [LevelConfig().model_dump(include={"kind"})]
    return {}


def _is_own_option(settings: Settings, words: list[str]) -> bool:
    """Whether "filter.NAME" is an argument of the user's own kind of filter, which [filter.parameters] holds."""
    table = settings.get("filter")
    if words[0] != "filter" or len(words) < 2 or not isinstance(table, dict):
        return False
    return ":" in str(table.get("kind")) and words[1] not in FilterConfig.model_fields


def validate(settings: Settings) -> Config:
    try:
        return Config.model_validate(settings)
    except ValidationError as error:
        raise InputError(_explain(error.errors()[0])) from None


def _explain(fault: Any) -> str:
    # The last part may only say which of several types was tried.
    location = [
        str(part) for part in fault["loc"] if not re.match(r"(bool|int|str|float|constrained-.*|\w*\[.*)$", str(part))
    ]
    key = ".".join(location)
    if fault["type"] == "extra_forbidden":
        section = tuple(part for part in location[:-1] if not part.isdigit())
        if section[:2] in (("invert", "priors"), ("model", "parameters")):
            section = section[:2]
        name = location[-1]
        known = SECTIONS[section].model_fields
        homes = [".".join(path) for path, other in SECTIONS.items() if name in other.model_fields and path != section]
        if homes:
            return f"Unknown key {key}. Did you mean {homes[0].replace('levels', 'levels.0')}.{name}?".replace(
                " .", " "
            )
        return f"Unknown key {key}. {suggest(name, known, prefix=key.removesuffix(name))}"
    if fault["type"] == "value_error":
        reason = str(fault["ctx"]["error"])
        return f"{key}.{reason}" if reason[0].isalpha() else f"{key} = {reason}"
    if fault["type"] == "literal_error":
        choices = fault["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        return f"{key} = {fault['input']!r} is not known. {suggest(fault['input'], choices)}"
    if fault["type"] == "too_short" and not fault["input"]:
        return f"{key} is an empty list. Give at least one value."
    if fault["type"] == "missing":
        return f"{key} is missing."
    if fault["type"] == "list_type" and key in ("observations", "stations", "state.levels", "model.levels"):
        return f"{key} must be a list of tables. Start each with [[{key}]]."
    if fault["type"] == "list_type" and key.endswith("command"):
        return f'{key} must be a list of words, such as ["./model", "{{start}}"]. No shell is used.'
    if fault["type"] == "model_type":
        return f"{key} = {fault['input']!r}: it should be a table of keys."
    message = fault["msg"].replace("Input should", "it should").replace("greater than or equal to", "at least")
    return f"{key} = {fault['input']!r}: {message.replace('less than or equal to', 'at most')}."


def flatten_keys(tree: Any, prefix: str = "") -> dict[str, Any]:
    """Dotted keys for the values in nested tables and lists of tables."""
    if isinstance(tree, list) and tree and all(isinstance(entry, dict) for entry in tree):
        tree = dict(enumerate(tree))
    if not isinstance(tree, dict):
        return {prefix[:-1]: tree}
    return {key: x for name, entry in tree.items() for key, x in flatten_keys(entry, f"{prefix}{name}.").items()}


def without_folders(settings: Settings) -> dict[str, Any]:
    """Dotted keys, with files by name alone, so that a project can be moved. Compare their contents separately."""
    keys = flatten_keys(settings)
    located = [key for key in keys if key.rpartition(".")[2] in PATH_KEYS or names_code(key)]
    return keys | {key: Path(keys[key]).name for key in located if isinstance(keys[key], str)}


def differences(stored: Settings, current: Settings, ignore: Iterable[str] = ()) -> dict[str, str]:
    """By dotted key, a phrase for each difference between two configurations, outside the keys to `ignore`."""
    before, now = (without_folders(without_paths(settings)) for settings in (stored, current))
    skipped = tuple(f"{key}." for key in ignore)
    return {
        key: f"{key} was {before.get(key, 'not set')} and is now {now.get(key, 'not set')}"
        for key in before | now
        if not f"{key}.".startswith(skipped) and before.get(key) != now.get(key)
    }


def first_difference(stored: Settings, current: Settings, ignore: Iterable[str] = ()) -> str | None:
    return next(iter(differences(stored, current, ignore).values()), None)


def relative_to(folder: Path, tree: Any) -> Any:
    """For a configuration that is to be written to `folder`."""
    if isinstance(tree, dict):
        return {key: entry if key == "parameters" else relative_to(folder, entry) for key, entry in tree.items()}
    if isinstance(tree, list):
        return [relative_to(folder, entry) for entry in tree]
    if isinstance(tree, str) and os.path.isabs(tree):
        return os.path.relpath(os.path.realpath(tree), folder.resolve())
    return tree
