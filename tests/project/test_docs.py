"""The manual's examples run, its links lead somewhere, and its table of options is the code's."""

import dataclasses
import inspect
import re
import shutil
import tomllib
from pathlib import Path

import pytest

import sisqo_pde as sp

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    """The tutorial's have tests of their own."""
    blocks = re.findall(r"```py(?:thon)?\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    return [] if page.stem == "tutorial" else blocks


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.stem)
def test_examples_run_and_assert(page, tmp_path, monkeypatch):
    """Those of a page run one after another, among the data of the built-in problems."""
    shutil.copytree(ROOT / "problems" / "data", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for code in examples(page):
        assert re.search(r"^ *assert ", code, re.M), code
        exec(code, names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text("utf-8")):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_options_are_listed_with_their_defaults():
    rows = re.findall(r"^\| `(\w+)` \|(.*)\|$", (ROOT / "docs/options.md").read_text("utf-8"), re.M)
    listed = {name: [cell.strip() for cell in cells.split("|")][-3] for name, cells in rows}
    assert sorted(listed) == sorted(field.name for field in dataclasses.fields(sp.Options))
    assert sp.Options(**listed) == sp.Options()


@pytest.mark.parametrize("name", sp.__all__)
def test_the_reference_has_each_public_name_with_its_arguments(name):
    thing = getattr(sp, name)
    file = thing.__module__.replace(".", "/")
    assert f"[`{name}`](../{file}.py)" in (ROOT / "docs/reference.md").read_text("utf-8")
    if name not in ("InputError", "Options"):  # the options have a page of their own
        arguments = [a for a in inspect.signature(thing).parameters if not a.startswith("_")]
        assert [a for a in arguments if not re.search(rf"^ +{a}: ", thing.__doc__, re.M)] == []
        assert name == "Result" or "Raises:" in thing.__doc__


def test_the_version_is_the_same_everywhere():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert project["version"] == sp.__version__
    for file in ("CITATION.cff", "README.md", "docs/install.md"):
        assert sp.__version__ in (ROOT / file).read_text("utf-8"), file


@pytest.mark.slow
def test_cells_fold_without_the_barrier_of_the_manual():
    [code] = [code for code in examples(ROOT / "docs/bounds.md") if "ln(volume)" in code]
    names = {}
    with pytest.raises(AssertionError):
        exec(code.replace(" + weight * (volume - 1 - ln(volume))", ""), names)
    assert names["result"].converged and names["ratios"].min() < -0.1
