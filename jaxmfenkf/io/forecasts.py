"""`forecast.nc`: each field's mean and spread at every step of a forecast, and the stations' series."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxmfenkf.io.cycles import CycleRecord, add_series
from jaxmfenkf.io.netcdf import create_netcdf, open_netcdf
from jaxmfenkf.io.time import Time, clock_attributes

# Of the analyses before it, the fan charts show this many times the forecast's length.
_LOOKING_BACK = 3


def write_forecast(
    path: Path,
    steps: Sequence[Path],
    times: Sequence[Time],
    history: Sequence[CycleRecord],
    attributes: Mapping[str, Any],
) -> None:
    """
    Args:
        steps: an `analysis.nc` for each step. They are read one at a time.
        times, history: the start and the end of every cycle, and their records. The steps are the last ones.
    """
    clock = clock_attributes(times[0].calendar)
    first = len(history) - len(steps)
    past = range(max(0, first - _LOOKING_BACK * len(steps)), first)
    with create_netcdf(path) as file, open_netcdf(steps[-1], decode_coords=False, mask_and_scale=False) as last:
        stored = json.loads(last.attrs["names"])
        names = {key: name for key, name in stored.items() if not key.startswith("increment:")}
        file.attrs.update({**attributes, "names": json.dumps(names), "start": times[first].stored})
        file.dimensions = {"time": len(steps), **last.sizes}
        numbers = np.array([time.number for time in times], float)
        file.create_variable("time", ("time",), data=numbers[first + 1 :]).attrs.update(clock)
        leads = np.arange(1, len(steps) + 1, dtype=np.int32)
        file.create_variable("lead", ("time",), data=leads).attrs["long_name"] = "cycles since the analysis"

        for name, variable in last.variables.items():
            notes = {key: value for key, value in variable.attrs.items() if key != "_FillValue"}
            if name in names.values():
                fill = variable.dtype.type(np.nan)
                notes["long_name"] = notes["long_name"].replace("the analysis", "the forecast")
                file.create_variable(name, ("time", *variable.dims), variable.dtype, fillvalue=fill).attrs.update(notes)
            elif name not in stored.values():
                file.create_variable(name, variable.dims, data=variable.values).attrs.update(notes)
        for number, step in enumerate(steps):
            with open_netcdf(step) as own:
                # A field in which the members came to differ only later is not in the first steps.
                for name in set(names.values()) & set(map(str, own.variables)):
                    file[name][number] = own[name].values

        add_series(file, "station", "time", [record.stations for record in history[first:]])
        analyses = {times[cycle + 1].number: history[cycle].stations for cycle in past}
        file.attrs["analysed_stations"] = json.dumps(analyses)
