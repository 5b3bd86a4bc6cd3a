"""Write configuration.md from the schema: python docs/make_reference.py"""

import inspect
import json
import re
import typing
from pathlib import Path

from jaxmfenkf.io.config import validate
from jaxmfenkf.io.schema import SECTIONS
from jaxmfenkf.io.schema.section import Section
from jaxmfenkf.workflows.offline.settings import with_defaults

INTRODUCTION = """<!-- make_reference.py writes this page from jaxmfenkf/io/schema/. -->
# Configuration

A configuration is a TOML file, or in Python the same as a dictionary. Paths are relative to the file.
`--set KEY=VALUE` changes one dotted key, in which numbers index lists. `false` switches an option off.

`run` needs no key at all, and then repeats the paper's experiment:

```toml
[problem]
model = "double-gyre"
cycles = 350

[filter]
members = 4
inflation = 1.1
levels = [{ kind = "pod", rank = 50, members = 40, inflation = 1.1 }]
```

| command | needs |
| --- | --- |
| `analyse` | `state.ensemble` and `[[observations]]` |
| `cycle`, `forecast`, `score` | `state.ensemble`, `[model]` with its `restart`, and `[cycle]` |
| `invert` | `[model]`, `[invert.priors]` and `[[observations]]` |
| `sweep` | `[sweep]`, which gives [a list for each dotted key](sweeps.md) |
"""
OTHER_DEFAULTS = """## Defaults that depend on the command or the kind

The tables below have the defaults of `run`. `analyse` and `cycle` count the members from the files. Their kind of
filter is `"enkf"`. With levels it is `"mfenkf"`, or with levels and one full member `"anchored"`.

| with | these defaults differ |
| --- | --- |"""
LISTS = {"observations", "stations", "levels"}
BY_NAME = {"priors", "parameters"}


def meanings(section):
    """By key, from the Attributes of its docstring."""
    attributes = inspect.cleandoc(section.__doc__).partition("Attributes:\n")[2]
    entries = re.findall(r"^    (\w+): (.*(?:\n        .*)*)", attributes, re.M)
    return {key: " ".join(text.split()) for key, text in entries}


def choices(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return list(typing.get_args(annotation))
    return [choice for inner in typing.get_args(annotation) for choice in choices(inner)]


def heading(path):
    name = ".".join(path)
    if path[-1] in LISTS:
        return f"`[[{name}]]`"
    return f"`[{name}.NAME]`" if path[-1] in BY_NAME else f"`[{name}]`"


def row(section, key, meaning):
    field = section.model_fields[key]
    if field.is_required():
        default = "needed"
    elif field.default_factory or field.default in (None, [], {}):
        default = ""
    else:
        default = f"`{json.dumps(field.default)}`"
    if len(options := choices(field.annotation)) > 1:
        meaning += f" The choices are {', '.join(f'`{json.dumps(option)}`' for option in options)}."
    if key in section.only_for:
        meaning += f" Only for the kind {' or '.join(section.only_for[key])}."
    return f"| `{key}` | {default} | {meaning[0].upper()}{meaning[1:]} |"


def reference():
    parts = [INTRODUCTION, OTHER_DEFAULTS]
    usual = validate({}).dump()
    offline = {"state": {"ensemble": "x"}, "observations": [{"path": "x"}]}
    variants = {"`analyse` and `cycle`": with_defaults(offline, [usual["filter"]["members"]])}
    for kind in ("anchored", "level", "enoi", "ienks"):
        variants[f'`kind = "{kind}"`'] = validate({"filter": {"kind": kind}})
    for label, config in variants.items():
        own = config.dump()
        changed = [
            f"`{table}.{key} = {json.dumps(value)}`"
            for table in ("filter", "run")
            for key, value in own[table].items()
            if key not in ("kind", "levels") and value != usual[table].get(key)
        ]
        if any(level["inflation"] == 1 for level in own["filter"].get("levels", [])):
            changed.append("each level's `inflation = 1.0`")
        parts.append(f"| {label} | {', '.join(changed)} |")

    # Where the keys of each class were first listed.
    homes = {}
    for path, section in SECTIONS.items():
        if not path:
            continue
        parts += ["", f"## {heading(path)}", "", " ".join(section.__doc__.partition("Attributes:")[0].split())]
        classes = [own for own in reversed(section.__mro__) if issubclass(own, Section) and own is not Section]
        listed = dict.fromkeys(homes[own] for own in classes if own in homes)
        if section in homes:
            parts.append(f"It has the keys of {homes[section]}.")
            continue
        for home in listed:
            keys = [f"`{key}`" for own in classes if homes.get(own) == home for key in meanings(own)]
            parts.append(f"It also takes {', '.join(keys)}, as {home} does.")
        parts += ["", "| key | default | meaning |", "| --- | --- | --- |"]
        for own in classes:
            if own not in homes:
                homes[own] = heading(path)
                parts += [row(section, key, meaning) for key, meaning in meanings(own).items()]
    return "\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("configuration.md").write_text(reference())
