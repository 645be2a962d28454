"""The manual's code blocks, the docstrings' examples and the scripts. They run with `-m manual`."""

import doctest
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from tests.release.record import public_callables

pytestmark = pytest.mark.manual

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    x
    for x in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(x.read_text("utf-8"))
]
SCRIPTS = [x for x in sorted(ROOT.glob("examples/*.py")) if "__main__" in x.read_text("utf-8")]


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_a_pages_code_runs_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(block, page.name, "exec"), namespace)
    plt.close("all")


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.name)
def test_an_example_runs_and_reports(script, tmp_path):
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert re.search(r"\d\.\d", done.stdout)


@pytest.fixture(scope="module")
def preamble():
    namespace = {}
    exec(BLOCK.search((ROOT / "docs/api.md").read_text("utf-8"))[1], namespace)
    return namespace


PUBLIC = {name: x for name, x in public_callables() if "." not in name}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_listed_and_has_an_example_that_runs(name, preamble):
    assert re.search(rf"^::: pymc_dlm.*\.{name}$", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, dict(preamble), name, None, 0)
    result = doctest.DocTestRunner().run(test)
    plt.close("all")
    assert result.attempted and not result.failed
