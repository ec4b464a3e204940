"""For mkdocs: fills in the reference, and shows a link to a file in the repository as that file's path."""

import inspect
import re
import textwrap
from collections.abc import Callable

import jaxfish as jf
from jaxfish.core.results import Result


def signature(name: str, value: Callable[..., object]) -> str:
    """The call without its types. mkdocstrings reads only the source, where an Equinox module has no signature."""
    if inspect.isclass(value) and issubclass(value, (Exception, Result)):
        return ""
    parameters = inspect.signature(value).parameters.values()
    public = [one.replace(annotation=one.empty) for one in parameters if not one.name.startswith("_")]
    call = re.sub("=<.*?>", "=...", f"jf.{name}{inspect.Signature(public)}")
    return f"```python\n{textwrap.fill(call, 100, subsequent_indent='    ', break_on_hyphens=False)}\n```\n\n"


def description(name: str, value: Callable[..., object]) -> str:
    """Nor can mkdocstrings see the docstring of a function that another function made."""
    return f"{inspect.getdoc(value)}" if "<locals>" in value.__qualname__ else f"::: jaxfish.{name}"


def reference(topics: bool) -> str:
    """A heading, a signature and a docstring for each public name of the package, or of its topics."""
    names = {name: getattr(jf, name) for name in jf.__all__}
    modules = {name: names.pop(name) for name in jf.__all__ if inspect.ismodule(names[name])}
    if topics:
        names = {f"{topic}.{name}": getattr(one, name) for topic, one in modules.items() for name in one.__all__}
    return "\n".join(
        f"## `{name}` {{#{name}}}\n\n{signature(name, names[name])}{description(name, names[name])}\n"
        for name in sorted(names, key=str.lower)
    )


def on_page_content(html: str, **_: object) -> str:
    """The types beside arguments and attributes are for type checkers, and would bury their descriptions."""
    return re.sub(r"(</code></b>)\s*\(<code>.*</code>(, default:\s*<code>.*</code>\s*)?\)", r"\1", html)


def on_page_markdown(markdown: str, **_: object) -> str:
    markdown = re.sub(r"<!-- reference: (main|topics) -->", lambda mark: reference(mark[1] == "topics"), markdown)
    return re.sub(r"\[([^\]]+)\]\(\.\./([^)]+)\)", r"\1 (`\2`)", markdown)
