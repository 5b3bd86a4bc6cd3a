"""PEST's two formats, a model's own tables, relative errors, and `invert` with them."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from jobs import line_job, run

from jaxmfenkf import InputError
from jaxmfenkf.io.observations.formats import read_table
from jaxmfenkf.io.observations.instructions import Instructions
from jaxmfenkf.io.observations.predictions import PredictionReader
from jaxmfenkf.io.observations.readings import readings_of
from jaxmfenkf.io.observations.sources import errors_of
from jaxmfenkf.io.raven import RavenState
from jaxmfenkf.io.schema.observations import SourceConfig
from jaxmfenkf.programs.pest import PestTemplate, written_in

pytestmark = pytest.mark.usefixtures("cli")

OUTPUT = """MODEL RUN
STEP 1 HEADS
 w1  10.5  11.5
STEP 2 HEADS
 w1  20.5  2.15E+01
 w2  -3.0, 4.0
FLUX=7.25 m3/s OUT
12345.6789-42.125
"""
INSTRUCTIONS = """pif @
@STEP 2@ @HEADS@
l1 w w !a! !b!
l1 @w2@ !dum! !c!
@FLUX=@ !d! @m3@
l1 [e]1:10 [f]11:17
"""
VALUES = {"a": 20.5, "b": 21.5, "c": 4, "d": 7.25, "e": 12345.6789, "f": -42.125}
TEMPLATE = "ptf ~\nk = ~K         ~, again ~k         ~\nn = ~ n     ~ {braces}\n"


def read(instructions, output=OUTPUT):
    Path("o.ins").write_text(instructions)
    Path("o.out").write_text(output)
    return Instructions.read(Path("o.ins")).values(Path("o.out"))


def test_every_kind_of_instruction():
    assert read(INSTRUCTIONS) == VALUES
    assert read("pif %\n%STEP% %2%\nl1 (a)7:8\n& t10 !b!\n", OUTPUT.replace("E+01", "D+01")) == {"a": 20.5, "b": 21.5}
    assert read("pif @\n@FLUX=@ !d! @m3@\n", "FLUX=7.25m3/s") == {"d": 7.25}


@pytest.mark.parametrize(
    ("instructions", "words"),
    [
        ("l1 !a!", "first line"),
        ("pif @\n!a!", "must start with"),
        ("pif @\nl1 !a! !A!", "read twice"),
        ("pif @\nl1 x3", "no instruction"),
        ("pif @\n@STEP 3@ !a!", "not found"),
        ("pif @\nl1 !a!", "'MODEL', which is no number"),
        ("pif @\nl40 !a!", "the file ends"),
    ],
)
def test_a_fault_in_the_instructions_or_the_output_is_named(instructions, words):
    with pytest.raises(InputError, match=words):
        read(instructions)


def test_a_template_keeps_its_columns():
    filled = PestTemplate.of(TEMPLATE).filled({"k": 1 / 3, "n": -1.23456789e-12})
    assert filled == "k = .33333333333, again .33333333333\nn = -1.23e-12 {braces}\n"


@given(st.floats(1e-90, 1e90), st.sampled_from([-1, 1]), st.integers(8, 25))
def test_a_number_fills_its_space_with_as_many_digits_as_fit(size, sign, width):
    text = written_in(sign * size, width, "k")
    assert len(text) <= width and "." in text
    assert float(text) == pytest.approx(sign * size, rel=max(10.0 ** (7 - width), 1e-15), abs=0)


def test_pyemu_reads_and_writes_the_same():
    utilities = pytest.importorskip("pyemu").pst_utils
    ours = read(INSTRUCTIONS)
    assert utilities.InstructionFile("o.ins").read_output_file("o.out")["obsval"].to_dict() == ours

    import pandas as pd

    numbers = {"k": 0.123456789, "n": 1234.5}
    Path("t.tpl").write_text(TEMPLATE)
    Path("ours.in").write_text(PestTemplate.of(TEMPLATE).filled(numbers))
    utilities.write_to_template(pd.Series(numbers), "t.tpl", "theirs.in")
    assert sorted(utilities.parse_tpl_file("t.tpl")) == sorted(PestTemplate.of(TEMPLATE).widths())
    for own, theirs in zip(*(Path(name).read_text().splitlines() for name in ("ours.in", "theirs.in")), strict=True):
        assert len(own) == len(theirs)
        assert float(own[4:16].split()[0]) == pytest.approx(float(theirs[4:16].split()[0]), rel=1e-3)


def test_invert_takes_a_pest_set_up_with_a_tied_and_a_fixed_parameter_and_rejects_an_outlier():
    line_job('k2, c = map(float, open("in.txt")); open("o.out", "w").write(f"H {k} {k2} {c * k}\\nH {k} {k}\\n")')
    Path("run/in.txt.tpl").write_text("ptf #\n#DOUBLE        #\n#c   #\n")
    Path("run/o.ins").write_text("pif @\n@H@ !w1! !w2! !w3!\n@H@ !w4! !w5!\n")
    Path("wells.csv").write_text("name,value\nW3,4.5\nW1,1.5\nW2,3\nW4,1.5\nW5,40\n")
    summary = run(
        'model.templates=["in.txt.tpl"]',
        'observations.0.predicted={path="o.out", instructions="o.ins"}',
        'invert.priors.double={tied="k", factor=2}',
        "invert.priors.c={value=3}",
        "invert.outlier_threshold=4",
    )
    assert summary["parameters"]["k"]["mean"] == pytest.approx(1.5, abs=0.05) and summary["outliers"] == 1
    posterior = xr.load_dataset("out/posterior.nc")
    np.testing.assert_allclose(posterior["double_members"], 2 * posterior["k_members"])


def predicted(observed, output, **keys):
    Path("o.csv").write_text(observed)
    if isinstance(output, str):
        Path("p.csv").write_text(output)
    else:
        output.to_netcdf("p.csv")
    readings = readings_of(read_table(SourceConfig(path="o.csv", predicted={"path": "p.csv", **keys})))
    return PredictionReader(readings).read(Path("p.csv"), np.arange(len(readings.values))).tolist()


def test_a_models_table_is_joined_by_time_in_the_sources_units():
    raven = (
        "time,date,hour,precip [mm/day],outlet [l/s]\n0,2001-01-01,00:00:00.00,---,0\n1,2001-01-02,00:00:00.00,3,500\n"
    )
    assert predicted("date,flow (m3/s)\n2001-01-02,1\n", raven, columns={"value": "outlet [l/s]"}) == pytest.approx(
        [0.5]
    )


def test_a_column_for_each_site_and_a_station_file_are_joined_by_label():
    observed = "time,well,value\n2001-01-02,B,0\n2001-01-01,A,0\n"
    assert predicted(observed, "date,a,b\n2001-01-01,1,2\n2001-01-02,3,4\n") == [4, 1]
    stations = xr.Dataset(
        {"head": (("time", "n"), [[1.0, 2], [3, 4]]), "label": ("n", ["A", "B"], {"cf_role": "timeseries_id"})},
        {"time": ("time", [0, 1], {"units": "days since 2001-01-01"})},
    )
    assert predicted(observed, stations, columns={"value": "head"}) == [4, 1]


def test_a_relative_error_has_a_floor():
    Path("o.csv").write_text("x,value\n1,-20\n2,0\n3,1\n")
    readings = readings_of(read_table(SourceConfig(path="o.csv", error="10%", least_error=0.5)))
    np.testing.assert_allclose(errors_of(readings), [2, 0.5, 0.5])
    with pytest.raises(InputError, match=r"row 3.*least_error"):
        errors_of(readings_of(read_table(SourceConfig(path="o.csv", error="10 %"))))


def test_ravens_state_is_changed_in_place_and_only_where_it_differs():
    text = (
        ":TimeStamp 1956-03-15 00:00:00.00\r\n:HRUStateVariableTable\r\n  :Attributes,ATMOSPHERE,SOIL[0]\r\n"
        "  :Units,mm,mm\r\n  1,0.57400,10.00000\r\n  2,0.57400,20.00000\r\n:EndHRUStateVariableTable\r\n"
        ":BasinStateVariables\r\n  :BasinIndex 1,outlet\r\n    :Qout,1,5.5,4.5\r\n:EndBasinStateVariables\r\n"
    )
    Path("s.rvc").write_bytes(text.encode())
    state = RavenState.read(Path("s.rvc"))
    assert state.dataset()["Qout"].values.tolist() == [5.5, 4.5]
    state.write("SOIL[0]", np.array([10, 21.25]))
    assert Path("s.rvc").read_bytes() == text.replace("20.00000", "21.25").encode()
    Path("s.rvc").write_text(text[:150])
    with pytest.raises(InputError, match="not a whole state"):
        RavenState.read(Path("s.rvc"))
