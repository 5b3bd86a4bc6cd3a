import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmfenkf as mf
from jaxmfenkf.programs.templates import MemberName, Template, fill, placeholders_in

WORDS = {"start": 0, "end": 6, "seconds": 21600, "k": 0.125, "member": MemberName("north", 7)}


@pytest.mark.parametrize(
    ("text", "filled"),
    [
        ("dt = {seconds}", "dt = 21600"),
        ("{k:.1e} {k: .2f}", "1.2e-01  0.12"),
        ("{member} {member:04d} {member:03} {member:>6}", "north 0007 007  north"),
        ("window = {end: 1}", None),
        ("window: {start: 0, end: 10}", None),
        ('{"end": {end}}', '{"end": 6}'),
        ("echo ${k} {k}", "echo ${k} 0.125"),
        ("awk '{print}' {}", None),
    ],
)
def test_only_placeholders_are_filled(text, filled):
    assert fill(text, WORDS) == (filled or text)
    assert placeholders_in(text).isdisjoint(WORDS) == (filled is None)


@given(st.text())
def test_a_value_stays_text(value):
    value += "{b}"
    assert fill("{a}{b}", {"a": value, "b": 1}) == value + "1"


def test_a_format_that_does_not_fit_is_named():
    with pytest.raises(mf.InputError, match=r"\{k:04d\} cannot be filled"):
        fill("{k:04d}", WORDS)


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "cp1252"])
def test_every_other_byte_of_a_template_is_kept(tmp_path, mark, encoding):
    text = mark + "T = 4 °C\r\ndt = {seconds}\r\n"
    (tmp_path / "in").write_bytes(text.encode(encoding, "ignore"))
    expected = text.replace("{seconds}", "21600").encode(encoding, "ignore")
    assert Template.read(tmp_path / "in").filled(WORDS) == expected
