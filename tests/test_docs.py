"""Every example, and every Python block of the manual, runs, and the manual shows what it prints."""

import re
import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SHOW = runpy.run_path(str(ROOT / "docs" / "show_outputs.py"))
PAGES = SHOW["PAGES"]
NUMBER = re.compile(r"(\d+\.\d+(?:e[+-]\d+)?)")


def check_outputs(page):
    """The last digits of a fit depend on the processor, and with them the widths of its columns."""
    shown, found = (
        NUMBER.split(" ".join(text.split())) for text in (page.read_text("utf-8"), SHOW["with_outputs"](page))
    )
    assert found[::2] == shown[::2], f"run python docs/show_outputs.py {page.relative_to(ROOT)}"
    assert list(map(float, found[1::2])) == pytest.approx(list(map(float, shown[1::2])), rel=1e-4)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("page", SHOW["RUNNABLE"], ids=lambda page: page.name)
def test_the_code_prints_what_the_page_shows(page):
    check_outputs(page)


def test_the_page_on_cupy(cupy):
    check_outputs(SHOW["NEEDS_CUPY"])


@pytest.mark.slow
@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_examples(example, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(example)])
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_reference_is_current():
    maker = runpy.run_path(str(ROOT / "docs" / "make_reference.py"))
    assert maker["PAGE"].read_text(encoding="utf-8") == maker["text"](), "run python docs/make_reference.py"
