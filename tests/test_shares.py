"""CI's two stacks run every test between them, and only the glue twice."""

import json
import os
import re
import shutil
import subprocess
import sys

import pytest

from tests import shares

SOURCE = """
import pytest

@pytest.mark.glue
def test_both(): pass

def test_one(): pass
"""
FILES = ["test_long.py", "test_short.py", "test_untimed.py", "oddly_named_test.py"]


@pytest.fixture
def project(tmp_path):
    """A project with our conftest.py, in which each file has one glue test and one other."""
    tests = tmp_path / "tests"
    tests.mkdir()
    for name in ("__init__.py", "conftest.py", "shares.py"):
        shutil.copy(shares.TESTS / name, tests)
    for name in FILES:
        (tests / name).write_text(SOURCE)
    rest = {"test_long.py": 50, "test_short.py": 5, "test_deleted.py": 500}
    durations = {"fixed": {"lowest": 100, "newest": 140}, "glue": {}, "rest": rest}
    (tests / "durations.json").write_text(json.dumps(durations))
    (tmp_path / "pytest.ini").write_text("[pytest]\nmarkers = glue")
    return tmp_path


def python(project, *arguments):
    environment = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    command = [sys.executable, *arguments]
    return subprocess.check_output(command, cwd=project, env=environment, text=True)


def passed(project, *options):
    output = python(project, "-m", "pytest", "tests", "-rp", *options)
    return re.findall(r"^PASSED tests/(\S+)", output, re.MULTILINE)


def test_the_stacks_run_every_test_and_only_the_glue_twice(project):
    lowest = set(passed(project, "--stack=lowest"))
    newest = set(passed(project, "--stack=newest"))
    glue = {f"{file}::test_both" for file in FILES}
    assert lowest | newest == glue | {f"{file}::test_one" for file in FILES}
    assert lowest & newest == glue
    assert lowest - glue == {"test_long.py::test_one"}


def test_a_timed_run_replaces_the_stored_durations(project):
    for stack, seconds in (("lowest", "700"), ("newest", "800")):
        passed(project, f"--stack={stack}", f"--time-files={stack}.json")
        (project / f"{stack}.seconds").write_text(seconds)
    python(project, "-m", "tests.shares", ".")
    stored = json.loads((project / "tests/durations.json").read_text())
    assert stored["fixed"] == pytest.approx({"lowest": 700, "newest": 800}, abs=5)
    assert stored["glue"].keys() == stored["rest"].keys() == set(FILES)


def test_a_run_that_stopped_before_its_tests_is_not_stored(tmp_path):
    shares.Stopwatch(tmp_path / "lowest.json").pytest_sessionfinish()
    with pytest.raises(ValueError, match="lowest stack ran no share"):
        shares.measured(tmp_path)


def test_several_cores_get_the_longest_files_first(project):
    order = passed(project, "-p", "xdist", "-n1", "--dist=loadfile", "--no-loadscope-reorder")
    assert order[:2] == ["test_long.py::test_both", "test_long.py::test_one"]
    assert order[-1] == "test_short.py::test_one"


@pytest.mark.parametrize(("lead", "count"), [(0, 10), (60, 13), (-60, 7), (900, 20), (-900, 0)])
def test_a_stack_with_shorter_other_stages_takes_more_files(lead, count):
    rest = {f"test_{k}.py": 10 for k in range(20)}
    durations = shares.Durations(fixed={"lowest": 1000 - lead, "newest": 1000}, glue={}, rest=rest)
    assert len(shares.share_of_lowest(list(rest), durations)) == count
