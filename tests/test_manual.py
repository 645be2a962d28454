"""The manual's code blocks, the docstrings' examples and the scripts. They run with `-m manual`."""

import doctest
import logging
import re
import runpy
import sys

import matplotlib.pyplot as plt
import pytest

from docs import run_pages
from docs.run_pages import ROOT
from tests.release.record import public_callables

pytestmark = pytest.mark.manual

API_PAGE = ROOT / "docs" / "api.md"
PAGES_WITH_CODE = [page for page in run_pages.PAGES if run_pages.read_blocks(page)]
SCRIPTS = [x for x in sorted(ROOT.glob("examples/*.py")) if "__main__" in x.read_text("utf-8")]
PUBLIC = {name: x for name, x in public_callables() if "." not in name}


def file_name(path):
    return path.name


def pictures_shown(page):
    links = run_pages.IMAGE.findall(page.read_text("utf-8"))
    return [page.parent / link for link in links]


@pytest.mark.parametrize("page", PAGES_WITH_CODE, ids=file_name)
def test_a_pages_code_runs_in_order_and_prints_where_it_shows_output(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The digits themselves are not compared, since draws differ between processors and versions.
    for block, result in run_pages.run_blocks(page):
        assert bool(result.output) == bool(block.output), block.code


@pytest.mark.parametrize("page", run_pages.PAGES, ids=file_name)
def test_a_pages_pictures_were_drawn_by_its_present_code(page):
    drawn = []
    for block in run_pages.read_blocks(page):
        drawn += block.pictures
    assert pictures_shown(page) == drawn, "Each image must follow the block that draws it."
    for picture in drawn:
        assert run_pages.picture_stamp(picture) == run_pages.code_stamp(page), "Run make pictures."


def test_each_picture_is_shown_once():
    shown = []
    for page in run_pages.PAGES:
        shown += pictures_shown(page)
    assert sorted(shown) == sorted(run_pages.PICTURES.iterdir())


@pytest.mark.parametrize("script", SCRIPTS, ids=file_name)
def test_an_example_runs_and_reports(script, tmp_path, monkeypatch, capsys, caplog):
    """In this process, which has the kernels loaded. `.ci/run` also starts two of them afresh."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.setattr(sys, "argv", [str(script)])
    # The studies silence PyMC's log, and this puts its level back afterwards.
    caplog.set_level(logging.INFO, "pymc")
    runpy.run_path(str(script), run_name="__main__")
    plt.close("all")
    assert re.search(r"\d\.\d", capsys.readouterr().out)


@pytest.fixture(scope="module")
def preamble():
    """The names that the docstrings' examples assume."""
    namespace = {}
    exec(run_pages.read_blocks(API_PAGE)[0].code, namespace)
    return namespace


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_listed_and_has_an_example_that_runs(name, preamble):
    assert re.search(rf"^::: pymc_dlm.*\.{name}$", API_PAGE.read_text("utf-8"), re.MULTILINE)
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, dict(preamble), name, None, 0)
    result = doctest.DocTestRunner().run(test)
    plt.close("all")
    assert result.attempted
    assert not result.failed
