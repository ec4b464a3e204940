"""Every snippet in the docs, every example and every notebook runs."""

import re
import runpy
import sys

import matplotlib.pyplot as plt
import pytest

import jaxfish as jf
from jaxfish.io.example import FILE

from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def _as_a_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXFISH_QUICK", "1")
    monkeypatch.setattr(sys, "argv", ["script"])
    yield
    plt.close("all")


def assert_sound(output):
    assert output
    assert not re.search(r"\bnan\b|status=(?!ok|collapsed|emptied)", output)


@pytest.mark.parametrize("page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda p: p.name)
def test_snippets(page, capsys):
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), {"__name__": "snippet"})
    assert_sound(capsys.readouterr().out)


@pytest.mark.parametrize(
    "script",
    sorted([*ROOT.glob("examples/*.py"), *ROOT.glob("notebooks/*.py")]),
    ids=lambda p: f"{p.parent.name}/{p.name}",
)
def test_scripts(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    output = capsys.readouterr().out
    assert_sound(output)
    if script.name == "make_simulated_stock.py":
        assert output == FILE.read_text()


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_every_public_name_loads_and_is_documented():
    assert all(getattr(jf, name).__doc__ for name in jf.__all__)
