"""Run the code of a page of the manual, and compare what it prints with what the page shows.

A block that starts with the comment `# NAME.py` or `/* NAME.c */` is also saved under that name. A
`text` block right after a Python block shows what that prints. In a tutorial the commands of
`console` blocks run too, and the lines under each show what it prints.

    python tests/manual_kit.py docs/tutorial.md

rewrites the printed results of a page, and those of its pictures that its code saves.
"""

import io
import math
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from decimal import Decimal
from pathlib import Path

import matplotlib
from PIL import Image

DOCS = Path(__file__).resolve().parents[1] / "docs"
BLOCK = re.compile(
    r"^```(?P<language>python|console|c)\n(?P<code>.*?)^```\n(?:\n```text\n(?P<shown>.*?)^```)?",
    re.MULTILINE | re.DOTALL,
)
COMMAND = re.compile(r"^\$ (?P<command>.*)\n(?P<shown>(?:(?!\$ ).*\n)*)", re.MULTILINE)
NUMBER = re.compile(r"((?<![\w.])-?\d+(?:\.\d+)?(?:e[-+]\d+)?)")

# Round-off can change which snapshots a build takes. The first tutorial states these tolerances.
ERROR_FIGURE, ERROR_FACTOR = re.compile(r"\d\.\de[-+]\d+"), 5
SIZE, SIZE_SHARE = (" basis functions", " interpolation points", " full solves"), 0.25


def _command(line):
    words = shlex.split(line)
    if words[0] == "rbeim":
        words = [sys.executable, "-m", *words]
    return subprocess.run(words, check=True, stdout=subprocess.PIPE, encoding="utf-8").stdout


def run(page):
    """Run a page in the working directory. Gives (start, end, printed) for each result it shows."""
    matplotlib.use("agg")
    shutil.copy(DOCS / "board.msh", ".")
    text, names, results = page.read_text(encoding="utf-8"), {"__name__": "page"}, []
    for block in BLOCK.finditer(text):
        if saved := re.match(r"(?:#|/\*) (\w+\.(?:py|c))\b", block["code"]):
            Path(saved[1]).write_text(block["code"], encoding="utf-8")
        if block["language"] == "python":
            with redirect_stdout(io.StringIO()) as printed:
                exec(compile(block["code"], page.name, "exec"), names)
            if block["shown"] is not None:
                results.append((*block.span("shown"), printed.getvalue()))
        elif block["language"] == "console" and page.name.startswith("tutorial"):
            for each in COMMAND.finditer(text, *block.span("code")):
                printed = _command(each["command"])
                if each["shown"]:
                    results.append((*each.span("shown"), printed))
    return results


def _same_number(shown, printed, following):
    a, b = float(shown), float(printed)
    if ERROR_FIGURE.fullmatch(shown):
        return a / ERROR_FACTOR <= b <= a * ERROR_FACTOR
    if following.startswith(SIZE):
        return abs(a - b) <= math.ceil(SIZE_SHARE * a)
    last_digit = 0 if shown.lstrip("-").isdigit() else 10.0 ** Decimal(shown).as_tuple().exponent
    return abs(a - b) <= 1.001 * last_digit


def agree(shown, printed):
    """Whether the words are the same, and each number is within its tolerance."""
    ours, theirs = (NUMBER.split(" ".join(each.split())) for each in (shown, printed))
    return ours[::2] == theirs[::2] and all(map(_same_number, ours[1::2], theirs[1::2], ours[2::2]))


def rewrite(page):
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for start, end, printed in reversed(run(page)):
            text = text[:start] + printed + text[end:]
        for name in re.findall(r"\]\(images/([\w-]+)\.webp\)", text):
            if Path(f"{name}.png").exists():
                Image.open(f"{name}.png").convert("RGB").save(DOCS / "images" / f"{name}.webp")
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        rewrite(Path(argument).resolve())
