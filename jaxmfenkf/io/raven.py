"""Raven's state files, such as solution.rvc, which are text. They are read and changed as NetCDF variables are."""

import dataclasses
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.io.files import check_file

if TYPE_CHECKING:
    import xarray as xr

_WORD = re.compile(r"[^\s,]+")
# The lines of a sub-basin's routing, and how many of their words come before the values.
_ROUTING = {":ChannelStorage": 1, ":RivuletStorage": 1, ":Qout": 2, ":Qlat": 2, ":Qin": 2}
# Every byte is kept as it is.
_ENCODING = "latin-1"


def is_raven_state(path: Path) -> bool:
    return path.suffix.lower() == ".rvc"


@dataclasses.dataclass
class RavenState:
    """`words` has, for each variable, where its numbers stand in the `text`."""

    path: Path
    text: str
    words: dict[str, list[re.Match[str]]] = dataclasses.field(default_factory=dict)
    units: dict[str, str] = dataclasses.field(default_factory=dict)
    time: str | None = None

    @classmethod
    def read(cls, path: Path) -> "RavenState":
        check_file(path)
        state = cls(path, path.read_bytes().decode(_ENCODING))
        columns: list[str] = []
        for line in re.finditer(r"(?m)^[^#\n]+", state.text):
            words = list(_WORD.finditer(state.text, *line.span()))
            texts = [word[0] for word in words] or [""]
            if texts[0] == ":TimeStamp":
                state.time = " ".join(texts[1:3])
            elif texts[0] == ":Attributes":
                columns = texts[1:]
            elif texts[0] == ":Units":
                state.units = dict(zip(columns, texts[1:], strict=False))
            elif texts[0] == ":EndHRUStateVariableTable":
                columns = []
            elif texts[0] in _ROUTING:
                state.words.setdefault(texts[0][1:], []).extend(words[_ROUTING[texts[0]] :])
            elif columns and texts[0].isdigit():
                for name, word in zip(columns, words[1:], strict=False):
                    state.words.setdefault(name, []).append(word)
        if not state.units or ":EndBasinStateVariables" not in state.text:
            raise InputError(f"{path} is not a whole state of Raven. Start from a solution.rvc that Raven wrote.")
        return state

    def values(self, name: str) -> np.ndarray:
        try:
            return np.array([word[0] for word in self.words[name]], float)
        except ValueError as error:
            raise InputError(f"{self.path}: {name} is damaged ({error}).") from None

    def dataset(self) -> "xr.Dataset":
        """The stores lie along `hru`. Each part of the routing has its sub-basins one after another."""
        import xarray as xr

        variables: dict[str, Any] = {}
        for name in self.words:
            if name in self.units:
                variables[name] = ("hru", self.values(name), {"units": self.units[name]})
            else:
                variables[name] = (f"{name}_entry", self.values(name), {"units": "m3 s-1" if name[0] == "Q" else "m3"})
        if self.time is not None:
            variables["TimeStamp"] = ((), self.time)
        return xr.Dataset(variables, attrs={"source": "Raven's state file"})

    def write(self, name: str, values: np.ndarray) -> None:
        pieces = []
        done = 0
        for word, old, new in zip(self.words[name], self.values(name), values, strict=True):
            if new != old:
                pieces += [self.text[done : word.start()], f"{new:.9g}"]
                done = word.end()
        self.path.write_bytes("".join([*pieces, self.text[done:]]).encode(_ENCODING))
