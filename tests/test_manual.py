"""The notebooks, and the code in the README and the docs, run."""

import collections
import re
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


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook(path, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMFENKF_SHORT", "1")
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=400, resources={"metadata": {"path": tmp_path}}).execute()
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))


def test_every_configuration_key_is_listed_with_its_default():
    text = (ROOT / "docs/configuration.md").read_text()
    sections = [x for x in vars(schema).values() if isinstance(x, type) and issubclass(x, schema.Section)]
    defaults = collections.defaultdict(list)
    for section in set(sections) - {schema.Config}:
        for name, field in section.model_fields.items():
            assert f"`{name}`" in text, name
            defaults[name].append(field.default)
    stated = re.findall(r'^\| `(\w+)` \| `?([\d.]+|"[\w-]+"|false|\[0\])`? \|', text, re.M)
    assert len(stated) > 25
    for name, value in stated:
        settled_later = None in defaults[name]
        assert settled_later or tomllib.loads(f"x = {value}")["x"] in defaults[name], name
