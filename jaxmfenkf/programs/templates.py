"""Placeholders such as {start:%Y%m%d}, in a program's command, its file names and its input files."""

import codecs
import dataclasses
import functools
import json
import re
import stat
from collections.abc import Collection, Mapping
from pathlib import Path

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.programs.pest import PestTemplate

# What each placeholder stands for. A value's own `__format__` applies the format.
Words = Mapping[str, object]

_PLACEHOLDER = re.compile(
    r"""
    (?<!\$)                       # ${name} belongs to a shell.
    \{ (?P<name> [A-Za-z_]\w* )
    (?: : (?P<format>
        (?!\s) [^{}\n]*           # With a space after the colon, it is a table of Python or YAML,
        | \ + %[^{}\n]*           # unless a date's format follows,
        | \ [\d.]*\d[defg]        # or a number's.
    ) )? \}
    """,
    re.VERBOSE,
)


@dataclasses.dataclass(frozen=True)
class MemberName:
    """Fills `{member}` with the name, and `{member:d}` or `{member:04}` with the number, from 1."""

    name: str
    number: int

    def __format__(self, form: str) -> str:
        if form.endswith("d") or form.startswith("0"):
            return format(self.number, form)
        return format(self.name, form)


def placeholders_in(text: str) -> set[str]:
    """The names that `fill` would look for."""
    return {match["name"] for match in _PLACEHOLDER.finditer(text)}


def whole_placeholder(word: str) -> str | None:
    """The name, if a word of a command is just `{name}` or `--flag={name}`."""
    match = _PLACEHOLDER.fullmatch(re.sub(r"^-[\w-]*=", "", word))
    return match["name"] if match else None


def fill(text: str, words: Words) -> str:
    """Replace the placeholders, in one pass so that a value stays text. Other braces stay as they are."""

    def replacement(match: re.Match[str]) -> str:
        if match["name"] not in words:
            return match[0]
        value = words[match["name"]]
        try:
            return format(value, match["format"] or "")
        except (ValueError, TypeError) as error:
            raise InputError(
                f"{match[0]} cannot be filled in with {value} ({error}). "
                "If these braces are the file's own, put a space after the colon."
            ) from None

    return _PLACEHOLDER.sub(replacement, text)


@dataclasses.dataclass(frozen=True)
class Template:
    """An input file with placeholders. Every other byte of it is kept, whatever its encoding, and so is its `mode`."""

    text: str
    encoding: str
    mode: int

    @classmethod
    def read(cls, path: Path) -> "Template":
        data = path.read_bytes()
        # Python would write "utf-16" back in this machine's byte order.
        encoding = "utf-16-be" if data.startswith(codecs.BOM_UTF16_BE) else json.detect_encoding(data)
        try:
            return cls(data.decode(encoding, "surrogateescape"), encoding, path.stat().st_mode | stat.S_IWUSR)
        except UnicodeDecodeError:
            raise InputError(f"{path} is a template, but is not whole {encoding} text. Save it as UTF-8.") from None

    @functools.cached_property
    def pest(self) -> PestTemplate | None:
        return PestTemplate.of(self.text)

    def placeholders(self, words: Collection[str]) -> set[str]:
        """Its names. Those of PEST are spelled as in `words`, since their case does not count."""
        if self.pest is None:
            return placeholders_in(self.text)
        spellings = {word.lower(): word for word in words}
        return {spellings.get(name, name) for name in self.pest.widths()}

    def filled(self, words: Words) -> bytes:
        if self.pest is None:
            text = fill(self.text, words)
        else:
            numbers = {name.lower(): value for name, value in words.items() if isinstance(value, int | float)}
            for name in self.pest.widths().keys() - numbers.keys():
                raise InputError(f"{name} has no value. Give it a prior, or fix it, as in {name} = {{ value = 1.0 }}.")
            text = self.pest.filled(numbers)
        return text.encode(self.encoding, "surrogateescape")
