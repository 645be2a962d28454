"""The pages of results say where they came from, and `make bench-all` can write each again."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov

from benchmarks import pages
from benchmarks.columns.models import factor_invariants

ROOT = Path(__file__).parent.parent
PAGES = sorted(ROOT.glob("docs/results/*.md"))
TABLE = ("The method.", ["x"], [["1"]])


def stamp_of(page: Path) -> str:
    """Return the paragraph under the title, on one line."""
    return " ".join(page.read_text("utf-8").split("\n\n")[1].split())


def commands_of_bench_all() -> list[str]:
    """Return the recipes of `bench-all` and of `bench`, on which it depends."""
    makefile = (ROOT / "Makefile").read_text("utf-8").replace("$(RUN)", "python")
    assert re.search(r"^bench-all: bench\s", makefile, re.MULTILINE)
    recipes = re.findall(r"^bench(?:-all)?:.*\n((?:\t.*\n)+)", makefile, re.MULTILINE)
    return [line.strip() for line in "".join(recipes).splitlines()]


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_a_page_names_its_commit_and_a_command_of_bench_all(page):
    stamp = re.match(r"Written by `([^`]+)`.* commit `[0-9a-f]{7,}`", stamp_of(page))
    assert stamp
    # A stamp leaves out the options that only say where a peer is installed.
    commands = [re.sub(r" --(peer|extras)\b.*", "", line) for line in commands_of_bench_all()]
    assert stamp[1] in commands


def test_a_page_keeps_its_tables_unless_told_otherwise(tmp_path, monkeypatch):
    monkeypatch.setattr(pages, "REFUSED", tmp_path / "refused")
    page = tmp_path / "trial.md"
    pages.publish("trial", "Title", TABLE, TABLE, folder=tmp_path)
    whole = page.read_text("utf-8")

    with pytest.raises(SystemExit, match="has 2 tables and this run made 1"):
        pages.publish("trial", "Title", "A paragraph.", TABLE, folder=tmp_path)
    assert page.read_text("utf-8") == whole
    assert "A paragraph." in (tmp_path / "refused" / "trial.md").read_text("utf-8")

    pages.publish("trial", "Title", TABLE, folder=tmp_path, may_drop_tables=True)
    assert pages.count_tables(page.read_text("utf-8")) == 1


def test_the_invariants_of_a_factor_model_do_not_depend_on_the_basis():
    rng = np.random.default_rng(0)
    F, phi, M = rng.normal(size=(5, 2)), 0.3 * rng.normal(size=(2, 2, 2)), rng.normal(size=(2, 2))
    G = np.block([[phi[0], phi[1]], [np.eye(2), np.zeros((2, 2))]])
    C = solve_discrete_lyapunov(G, np.diag([1.0, 1.0, 0.0, 0.0]))[:2, :2]
    inverse = np.linalg.inv(M)
    changed = {"loadings": F @ inverse, "phi": M @ phi @ inverse, "W": M @ M.T}

    for draw in ({"loadings": F, "phi": phi}, changed):
        found = factor_invariants({name: x[None, None] for name, x in draw.items()})
        np.testing.assert_allclose(found["common variance"][0, 0], np.diag(F @ C @ F.T))
        np.testing.assert_allclose(found["trace"], np.trace(G))
        np.testing.assert_allclose(found["determinant"], np.linalg.det(G))
