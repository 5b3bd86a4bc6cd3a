"""PEST's template files, in which each parameter has a space of a fixed width."""

import dataclasses
import re

from jaxmfenkf.core.errors import InputError

_MOST_DIGITS = 17


@dataclasses.dataclass(frozen=True)
class PestTemplate:
    """`body` is the file after its first line. A parameter's name stands between two `delimiter`s, in any case."""

    body: str
    delimiter: str

    @classmethod
    def of(cls, text: str) -> "PestTemplate | None":
        """None if it does not start as one does."""
        header = re.match(r"\ufeff?[ \t]*[pj]tf[ \t]+([^\w\s])[ \t]*\r?\n", text, re.I)
        if header is None:
            return None
        for number, line in enumerate(text.split("\n")[1:], start=2):
            if line.count(header[1]) % 2:
                raise InputError(f"line {number} has an odd number of {header[1]}, so a parameter's space has no end.")
        return cls(text[header.end() :], header[1])

    @property
    def _space(self) -> re.Pattern[str]:
        delimiter = re.escape(self.delimiter)
        return re.compile(f"{delimiter}([^{delimiter}]*){delimiter}")

    def widths(self) -> dict[str, int]:
        """Each parameter's narrowest space, by its name in lower case."""
        widths: dict[str, int] = {}
        for space in self._space.finditer(self.body):
            name = space[1].strip().lower()
            widths[name] = min(len(space[0]), widths.get(name, len(space[0])))
        return widths

    def filled(self, numbers: dict[str, float]) -> str:
        """A parameter is written alike everywhere, as PEST does, and so with the digits of its narrowest space."""
        texts = {name: written_in(numbers[name], width, name) for name, width in self.widths().items()}
        return self._space.sub(lambda space: texts[space[1].strip().lower()].rjust(len(space[0])), self.body)


def written_in(number: float, width: int, name: str) -> str:
    """The most exact spelling that fits. A real number keeps its point, or a Fortran format would imply one."""
    if isinstance(number, int):
        spellings = [str(number)]
    else:
        spellings = [f"{number:#.{digits}{kind}}" for digits in range(_MOST_DIGITS) for kind in "fe"]
        spellings = [re.sub(r"e(-?)\+?0*(?=\d)", r"e\1", text) for text in spellings]
        spellings += [re.sub(r"^(-?)0\.(?=\d)", r"\1.", text) for text in spellings]
    fitting = [text for text in spellings if len(text) <= width and (float(text) or not number)]
    if not fitting:
        raise InputError(f"{name} = {number:g} does not fit its space of {width} characters. Widen that.")
    return min(fitting, key=lambda text: abs(float(text) - number))
