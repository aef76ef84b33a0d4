"""Follow each guide as a reader would, and redraw the pictures of the manual.

    python docs/guides.py

A guide's files are its fenced blocks with a title, and its commands are its `console` blocks. Its `text` block is what
the first command prints, with [...] for what is left out. tests/test_docs.py holds each guide to that.
"""

import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import dgsim

DOCS = Path(__file__).parent
GUIDES = sorted((DOCS / "guides").glob("*.md"))


def follow(guide: Path, folder: Path) -> list[subprocess.CompletedProcess]:
    """Write a guide's files into a folder, and run its commands there."""
    text = guide.read_text(encoding="utf-8")
    for name, content in re.findall(r'(?s)```\w+ title="([^"]+)"\n(.*?)```', text):
        (folder / name).write_text(content, encoding="utf-8")
    commands = [shlex.split(line) for line in re.findall(r"```console\n(.*)\n```", text)]
    lines = [[sys.executable, *(["-m", *words] if words[0] == "dgsim" else words[1:])] for words in commands]
    return [subprocess.run(line, cwd=folder, capture_output=True, text=True) for line in lines]


def draw(folder: Path, prefix: str, page: Path) -> None:
    """Save the figures that a page shows, from the one result in a folder."""
    figures = dgsim.figures(dgsim.load_result(next(folder.glob("*/result.json")).parent))
    for name in re.findall(rf"images/{prefix}-(\w+)\.png", page.read_text(encoding="utf-8")):
        figures[name].savefig(DOCS / "images" / f"{prefix}-{name}.png", dpi=120)


if __name__ == "__main__":
    for guide in (each for each in GUIDES if each.stem in sys.argv or not sys.argv[1:]):
        with tempfile.TemporaryDirectory() as scratch:
            print(f"{guide.name}\n{follow(guide, Path(scratch))[0].stdout}")
            draw(Path(scratch), guide.stem, guide)
