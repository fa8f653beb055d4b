"""The manual's code and the example programs run, and its links lead somewhere."""

import re
import runpy
import shutil

import manual_kit
import pytest
from kit import ROOT
from manual_kit import BLOCK, agree

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW_PAGES = {"tutorial-solid.md", "tutorial-flow.md", "tutorial-export.md"}


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW_PAGES))
        for page in PAGES
        if BLOCK.search(text_of(page))
    ],
)
def test_the_code_of_a_page_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch):
    text = text_of(page)
    if "$ cc " in text and page.name.startswith("tutorial") and not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    results = manual_kit.run(page)
    for start, end, printed in results:
        assert agree(text[start:end], printed), f"shown:\n{text[start:end]}printed:\n{printed}"
    if page.name.startswith("tutorial"):
        pictures = re.findall(r"\]\(images/([\w-]+)\.webp\)", text)
        assert results and pictures and all((tmp_path / f"{n}.png").exists() for n in pictures)


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        ("12 basis functions, 425 dofs: T = -24.31 ± 1.2e-05", True),
        ("14 basis functions, 425 dofs:  T = -24.32 ± 4.0e-05", True),
        ("16 basis functions, 425 dofs: T = -24.31 ± 1.2e-05", False),
        ("12 basis functions, 426 dofs: T = -24.31 ± 1.2e-05", False),
        ("12 basis functions, 425 dofs: T = -24.33 ± 1.2e-05", False),
        ("12 basis functions, 425 dofs: T = 24.31 ± 1.2e-05", False),
        ("12 basis functions, 425 dofs: T = -24.31 ± 1.2e-04", False),
        ("12 basis functions, 425 dofs: T = -24.31 ± nan", False),
        ("12 basis functions, 425 dofs: u = -24.31 ± 1.2e-05", False),
    ],
)
def test_printed_results_are_held_to_their_tolerances(printed, expected):
    assert agree("12 basis functions, 425 dofs: T = -24.31 ± 1.2e-05", printed) is expected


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


def test_the_gallery_states_every_problem():
    text = text_of(ROOT / "docs" / "gallery.md")
    names = sorted(path.stem for path in (ROOT / "problems").glob("[!_]*.py"))
    entry = r"^### (\w+)\n\n[^#]*?(?:#\w[^#]*?)?/\1\.py\)\.\n\n    .*=.*\n\n<!-- \1 -->"
    assert sorted(re.findall(entry, text, re.MULTILINE)) == names
