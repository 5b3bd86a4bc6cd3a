"""The notebooks, and the code in the README and the docs, run."""

import re
import runpy
import shlex
import tomllib

import nbformat
import pytest
from nbclient import NotebookClient
from support import PAGES, ROOT, blocks

from jaxmfenkf.io import schema
from jaxmfenkf.io.config import load_settings, validate

pytestmark = pytest.mark.manual


@pytest.mark.parametrize("page", PAGES.values(), ids=lambda page: page.name)
def test_a_page(page, cli):
    exec("\n".join(blocks(page, "python")), {})
    for block in blocks(page, "toml"):
        validate(load_settings(tomllib.loads(block)))
    # Commands take minutes, so here they are only parsed. test_snippets.py runs them.
    for line in re.findall(r"^jaxmfenkf (.*)", "\n".join(blocks(page, "sh")), re.M):
        words = shlex.split(line, comments=True)
        assert cli(*words, "--help").exit_code == 0
        if words[0] == "inspect":
            continue
        file = next((ROOT / word for word in words if word.startswith("examples/")), None)
        validate(load_settings(file, [words[i + 1] for i, word in enumerate(words) if word == "--set"]))
    for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
        assert (page.parent / link).exists(), link


NOTEBOOKS = [
    pytest.param(path, id=path.stem, marks=[] if path.stem == "1_double_gyre" else pytest.mark.slow)
    for path in sorted((ROOT / "notebooks").glob("*.ipynb"))
]


@pytest.mark.parametrize("path", NOTEBOOKS)
def test_a_notebook(path, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMFENKF_SHORT", "1")
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=400, resources={"metadata": {"path": tmp_path}}).execute()
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))


def test_the_reference_is_the_schemas_and_has_every_key():
    maker = runpy.run_path(str(ROOT / "docs/make_reference.py"))
    assert (ROOT / "docs/configuration.md").read_text() == maker["reference"](), "Run docs/make_reference.py."
    for section in set(schema.SECTIONS.values()) - {schema.Config}:
        explained = {key for own in section.__mro__ if own.__doc__ for key in maker["meanings"](own)}
        assert set(section.model_fields) <= explained, section
