"""Calling the user's own code by name."""

import importlib
import importlib.util
import inspect
import sys
from pathlib import Path
from typing import Any

from jaxmfenkf.core.errors import InputError, suggest
from jaxmfenkf.experiments.cache import digest
from jaxmfenkf.io.config import Reference, Settings, code_references


def load_reference(reference: str) -> Any:
    """The user's `module:name` or `file.py:name`."""
    if isinstance(reference, Reference):
        return reference.target
    location, _, name = reference.rpartition(":")
    try:
        if location.endswith(".py") and Path(location).is_file():
            sys.path.append(str(Path(location).parent))
            module_name = f"jaxmfenkf_user_{digest([location, Path(location).read_bytes()])}"
            if module_name not in sys.modules:
                spec: Any = importlib.util.spec_from_file_location(module_name, location)
                sys.modules[module_name] = importlib.util.module_from_spec(spec)
                try:
                    spec.loader.exec_module(sys.modules[module_name])
                except BaseException:
                    del sys.modules[module_name]
                    raise
            location = module_name
        module = importlib.import_module(location)
    except Exception as error:
        raise InputError(
            f"{reference} cannot be imported ({type(error).__name__}: {error}). "
            "The module must lie beside the configuration or in this folder, or be installed."
        ) from error
    if not hasattr(module, name):
        functions = [key for key, value in vars(module).items() if inspect.isfunction(value)]
        raise InputError(f"{reference}: the module has no function {name!r}. {suggest(name, functions)}")
    return getattr(module, name)


def named_stage(value: Any) -> Any:
    """A configuration's value, or the stage that it names as "module:name". A class is made with its defaults."""
    if not isinstance(value, str) or ":" not in value:
        return value
    stage = load_reference(value)
    return call_factory(value) if isinstance(stage, type) else stage


def import_references(settings: Settings) -> None:
    """So that objects of the user's own classes can be unpickled."""
    for reference in code_references(settings).values():
        load_reference(reference)


def call_factory(reference: str, *arguments: Any, **options: Any) -> Any:
    factory = load_reference(reference)
    try:
        return factory(*arguments, **options)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{reference} raised {type(error).__name__}: {error}") from error
