"""The manual's code and the example programs run, and its links lead somewhere."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from kit import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(text_of(p))], ids=lambda p: p.name
)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    """A block that starts with `# NAME.py` is also saved under that name."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    shutil.copy(ROOT / "docs" / "board.msh", tmp_path)
    names = {"__name__": "page"}
    for language, code in BLOCK.findall(text_of(page)):
        if language == "python":
            if saved := re.match(r"# (\w+\.py)\n", code):
                Path(saved[1]).write_text(code, encoding="utf-8")
            exec(compile(code, page.name, "exec"), names)
        elif page.name == "tutorial.md":
            for command in re.findall(r"^\$ (.*)", code, re.MULTILINE):
                subprocess.run([sys.executable, "-m", *shlex.split(command)], check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", BLOCK.sub("", text_of(page))
    ):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(page.parent / (target or page.name)), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.fixture
def program(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "online")
    return lambda name: runpy.run_path(str(ROOT / "online" / f"{name}.py"))


def test_the_fit_recovers_its_parameters(program):
    names = program("fit_parameters")
    assert [names["k"], names["biot"]] == pytest.approx(names["TRUE"], rel=0.02)


def test_the_monte_carlo_brackets_its_probability(program):
    names = program("monte_carlo")
    assert 0 < names["surely"] <= names["possibly"] < names["surely"] + 1e-4


def test_the_control_loop_holds_its_set_point(program):
    names = program("control_loop")
    assert names["temperatures"][-1000:].mean() == pytest.approx(names["TARGET"], rel=0.02)
    assert names["state"].certified


@pytest.mark.slow
def test_the_optimised_plate_meets_its_stress_limit_in_a_full_solve(program):
    names = program("optimise_shape")
    assert names["found"].success and names["best"][0] > 0.03
    assert names["full"] == pytest.approx(names["LIMIT"], rel=2e-4)
    assert abs(names["full"] - names["peak"]) <= names["error"]
