"""Follow the tutorials as a reader would, and keep the pictures that they draw."""

import contextlib
import io
import re
import shlex
import shutil
import tempfile
from pathlib import Path
from typing import NamedTuple

import matplotlib

from experiments._output import read_arguments
from torchwot._cli import main as command

TUTORIALS = Path(__file__).parent.parent / "docs" / "tutorials"

_BLOCK = re.compile(r"(?:Save this as `([^`]+)`[^`]*)?^```(\w*)\n(.*?)^```", re.M | re.S)


class Step(NamedTuple):
    kind: str  # the language of the block
    text: str
    names: dict  # those that the page's Python has defined so far
    printed: str  # if the block was a command


def follow(page):
    """Do what each block of a page says, in the current folder, and yield it afterwards."""
    matplotlib.use("agg")
    for sample in page.parent.glob("*.xlsx"):
        shutil.copy(sample, ".")
    names, has_files = {"__name__": "example"}, page.parent == TUTORIALS
    for file, kind, text in _BLOCK.findall(page.read_text(encoding="utf-8")):
        screen = io.StringIO()
        if file:
            Path(file).write_text(text, encoding="utf-8")
            has_files = True
        elif kind == "python":
            exec(compile(text, page.name, "exec"), names)
        elif kind == "sh" and has_files and re.fullmatch(r"torchwot .*\n", text):
            with contextlib.redirect_stdout(screen), contextlib.redirect_stderr(screen):
                command(shlex.split(text)[1:])
        yield Step(kind, text, names, screen.getvalue())


def pictures(page):
    """The files that a page's steps drew, by the names that it shows: a/b.png is a-b.png."""
    drawn = {"-".join(path.parts): path for path in Path().rglob("*.png")}
    shown = re.findall(r"!\[.*\]\(\.\./images/(.*)\)", page.read_text(encoding="utf-8"))
    return {name: drawn[name] for name in shown}


def main(argv=None):
    out = read_arguments(__doc__, argv).out.absolute()
    for page in sorted(TUTORIALS.glob("*.md")):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            list(follow(page))
            for name, path in pictures(page).items():
                print(f"wrote {shutil.copy(path, out / name)}")


if __name__ == "__main__":
    main()
