"""Every snippet in the docs, every example and every notebook runs."""

import inspect
import re
import runpy
import sys

import matplotlib.pyplot as plt
import pytest

import jaxfish as jf
from jaxfish.cli.app import app
from jaxfish.core.results import Result
from jaxfish.io.example import FILE

from support import ROOT

RESULTS = Result, jf.Observations, jf.CatchAtAge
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
    assert not re.search(r"\bnan\b|too_fast|status=(?!ok|collapsed|emptied)", output)


@pytest.mark.parametrize("page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda p: p.name)
def test_snippets(page, capsys):
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), {"__name__": "snippet"})
    assert_sound(capsys.readouterr().out)


@pytest.mark.parametrize(
    "script",
    [
        *sorted(ROOT.glob("examples/*.py")),
        *(pytest.param(notebook, marks=pytest.mark.slow) for notebook in sorted(ROOT.glob("notebooks/*.py"))),
    ],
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


def test_the_reference_describes_what_each_function_returns():
    names = [getattr(jf, name) for name in jf.__all__]
    names += [getattr(topic, name) for topic in names if inspect.ismodule(topic) for name in topic.__all__]
    returned = {inspect.signature(one).return_annotation for one in names if inspect.isfunction(one)}
    paths = {f"{one.__module__}.{one.__name__}" for one in returned - set(names) if inspect.isclass(one)}
    ours = {path for path in paths if path.startswith("jaxfish.")}
    described = set(re.findall(r"::: (.*)", (ROOT / "docs" / "api-results.md").read_text()))
    assert ours and not ours - described


def public():
    """A line for each public name, method and flag."""

    def described(name, value):
        assert value.__doc__, name
        if inspect.ismodule(value):
            return [line for inner in value.__all__ for line in described(f"{name}.{inner}", getattr(value, inner))]
        lines = [f"{name}({arguments(value)})"]
        members = sorted(set(dir(value)) - set(dir(Exception)) if inspect.isclass(value) else ())
        return lines + [
            f"{name}.{member}" for member in members if not member.startswith("_") and issubclass(value, RESULTS)
        ]

    def arguments(function):
        if inspect.isclass(function) and issubclass(function, (Exception, Result)):
            return ""
        found = inspect.signature(function).parameters.values()
        shown = ", ".join(str(one.replace(annotation=one.empty)) for one in found if not one.name.startswith("_"))
        return re.sub("=<.*?>", "=...", shown)

    lines = [line for name in jf.__all__ for line in described(name, getattr(jf, name))]
    for command in ("assess", "demo", "deplete", "evaluate", "info", "optimize", "read", "simulate", "sweep"):
        flags = (name for one in app[command].assemble_argument_collection() for name in one.names if one.show)
        lines.append(f"jaxfish {command} {' '.join(flags)}".strip())
    return lines


def test_the_public_names_signatures_and_flags_are_pinned():
    """They are promised to users. A line may be added or gain a keyword, but none may go."""
    assert public() == (ROOT / "tests" / "public.txt").read_text().splitlines()
