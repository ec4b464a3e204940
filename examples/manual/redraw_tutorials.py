"""Run the manual's tutorials as a reader would, and put the real output and figures back into their pages.

    python examples/manual/redraw_tutorials.py [docs/PAGE.md ...]

Each page runs in an empty folder. Its fenced blocks are taken in order:

- A block that follows a sentence ending in "as `NAME`:" is saved as that file.
- A block of Python is run. A block of `jaxfish` commands is run if a `text` block comes straight after it.
- That `text` block receives the output. If it has a line "...", it keeps its present number of lines on each side.

Each picture `figures/NAME.png` that the page shows is then copied from the folder. The prose quotes some of the
numbers, so read the difference before you commit it.
"""

import contextlib
import io
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parents[2] / "docs"
TUTORIALS = ["assess-a-stock.md", "assess-from-ages.md", "manage-a-community.md", "test-a-rule.md"]
BLOCK = re.compile(
    r"(?:as\s`(?P<file>[\w.]+)`:\n\n)?```(?P<language>\w+)\n(?P<code>.*?)```\n(?:\n```text\n(?P<output>.*?)```\n)?",
    re.DOTALL,
)
WIDEST = 1000  # pixels


def run_commands(code):
    commands = [shlex.split(line) for line in code.replace("\\\n", " ").splitlines()]
    return "".join(
        subprocess.run([sys.executable, "-m", *words], stdout=subprocess.PIPE, text=True, check=True).stdout
        for words in commands
    )


def run_python(code, names):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(code, names)
    return printed.getvalue()


def shortened(output, before):
    lines, old = [line.rstrip() for line in output.rstrip().splitlines()], before.splitlines()
    if "..." in old:
        head, tail = old.index("..."), old[::-1].index("...")
        lines = [*lines[:head], "...", *lines[len(lines) - tail :]]
    return "\n".join(lines) + "\n"


def rerun(block, names):
    """The block as it should now stand in the page."""
    if block["file"]:
        Path(block["file"]).write_text(block["code"])
        return block[0]
    if block["language"] in ("py", "python"):
        output = run_python(block["code"], names)
    elif block["language"] == "sh" and block["output"] is not None:
        output = run_commands(block["code"])
    else:
        return block[0]
    if block["output"] is None:
        return block[0]
    return block.string[block.start() : block.start("output")] + shortened(output, block["output"]) + "```\n"


def copy_small(source, target):
    """A palette makes a plot's file about a quarter of the size."""
    with Image.open(source) as picture:
        picture.thumbnail((WIDEST, 2 * WIDEST), Image.Resampling.LANCZOS)
        picture.convert("RGB").quantize(96, Image.Quantize.FASTOCTREE).save(target, optimize=True)


def redraw(page):
    names = {"__name__": "tutorial"}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = BLOCK.sub(lambda block: rerun(block, names), page.read_text())
        for name in re.findall(r"\]\(figures/([\w-]+\.png)\)", text):
            copy_small(name, DOCS / "figures" / name)
    page.write_text(text)
    print(f"Rewrote {page.name}")


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or [DOCS / name for name in TUTORIALS]:
        redraw(page)
