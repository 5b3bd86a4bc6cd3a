"""A program's predictions meet the right rows, or are refused."""

import numpy as np
import pytest

import jaxmfenkf as mf
from jaxmfenkf.io.observations.formats import read_table
from jaxmfenkf.io.observations.predictions import PredictionReader
from jaxmfenkf.io.observations.readings import readings_of
from jaxmfenkf.io.schema.observations import SourceConfig

WELLS = "well,value\nA1,0\nB2,0\nC3,0\n"
DAYS = "date,value\n2001-01-01,0\n2001-01-02,0\n2001-01-03,0\n"
BOTH = "well,date,value\nA,2001-01-01,0\nB,2001-01-01,0\nA,2001-01-02,0\n"
PLACES = "x,value\n10,0\n20,0\n30,0\n"
nan = np.nan


def joined(folder, observed, predicted):
    (folder / "seen.csv").write_text(observed)
    (folder / "out.csv").write_text(predicted)
    readings = readings_of(read_table(SourceConfig(path=str(folder / "seen.csv"), predicted="out.csv")))
    return PredictionReader(readings).read(folder / "out.csv", np.arange(3)).to_numpy()


@pytest.mark.parametrize(
    ("observed", "predicted", "expected"),
    [
        (WELLS, "value\n1\n2\n3\n\n\n", [1, 2, 3]),
        (WELLS, "1\n2\n3\n", [1, 2, 3]),
        (WELLS, "value\n\n2\n3\n", [nan, 2, 3]),
        (WELLS, "well,value\nA1,\nB2,2\nC3,3\n", [nan, 2, 3]),
        (WELLS, "well,value\nC3,3\nA1,1\nB2,2\n", [1, 2, 3]),
        (WELLS, "WELL;Value\nc3;3,5\nd4;4\na1;1\nb2;2\n", [1, 2, 3.5]),
        (WELLS, "site,value\nB2,2\nA1,1\nC3,3\n", [1, 2, 3]),
        (WELLS, "value\n0.1234-100\n0.2D+01\n-1e30\n", [0.1234e-100, 2, nan]),
        (DAYS, "date,value\n2000-12-31,0\n2001-01-01,1\n2001-01-02,2\n2001-01-03,3\n", [1, 2, 3]),
        (DAYS, "time,value\n2001-01-03T00:00Z,3\n2001-01-02T00:00Z,2\n2001-01-01T00:00Z,1\n", [1, 2, 3]),
        (BOTH, "well,date,value\nA,2001-01-01,1\nA,2001-01-02,3\nB,2001-01-01,2\nB,2001-01-02,9\n", [1, 2, 3]),
        (PLACES, "x,value\n30,3\n20,2\n10,1\n", [1, 2, 3]),
        (PLACES, "x,value\n12.5,1\n17.5,2\n32.5,3\n", [1, 2, 3]),
    ],
)
def test_joined(tmp_path, observed, predicted, expected):
    np.testing.assert_array_equal(joined(tmp_path, observed, predicted), expected)


@pytest.mark.parametrize(
    ("observed", "predicted", "message"),
    [
        (WELLS, "value\n1\n2\n", "it has 2 values"),
        (WELLS, "well,value\nA1,1\nB2,2\nD4,3\n", "no value for row 4 .* C3"),
        (WELLS, "well,value\nA1,1\nA1,5\nB2,2\nC3,3\n", "tell them apart"),
        (WELLS, "well,head,flow\nA1,1,1\nB2,2,2\nC3,3,3\n", "value"),
        (DAYS, "date,value\n2000-12-31,0\n2001-01-01,1\n2001-01-02,2\n", "no value for .*2001-01-03"),
        (PLACES, "x,value\n32.5,3\n17.5,2\n12.5,1\n", "row for row"),
    ],
)
def test_refused(tmp_path, observed, predicted, message):
    with pytest.raises(mf.InputError, match=message):
        joined(tmp_path, observed, predicted)
