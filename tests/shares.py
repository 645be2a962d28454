"""Which of CI's two stacks runs which file of tests, from the seconds in durations.json.

Tests that are marked `glue` run on both stacks. The rest of each file runs on one.
`.ci/run --record` measures the seconds and ends with `python -m tests.shares`, which stores them.
"""

import json
import sys
from collections import defaultdict
from dataclasses import asdict, dataclass
from pathlib import Path

TESTS = Path(__file__).parent
STORE = TESTS / "durations.json"
STACKS = ("lowest", "newest")

# What a file is taken to cost until it has been timed.
UNTIMED_SECONDS = 10
# The lowest stack is offered these folders first, since they lean most on pandas and xarray.
LOWEST_FIRST = ("model/", "posterior/", "workflows/")


@dataclass
class Durations:
    """Seconds from one run of CI. A file is named by its path within tests/."""

    fixed: dict[str, float]  # by stack: its other stages, their compiling, and the glue
    glue: dict[str, float]  # by file: its glue tests
    rest: dict[str, float]  # by file: its other tests

    @classmethod
    def stored(cls):
        return cls(**json.loads(STORE.read_text("utf-8")))

    def of_rest(self, file):
        return self.rest.get(file, UNTIMED_SECONDS)

    def of_whole(self, file):
        return self.of_rest(file) + self.glue.get(file, 0)


def name_of(path):
    return path.relative_to(TESTS).as_posix()


def all_files():
    return [name_of(path) for path in TESTS.rglob("test_*.py")]


def share_of_lowest(files, durations):
    """The files that the lowest stack runs so that both end together. The newest runs all others.

    It takes, in a fixed order, each file that it still has time for. So a folder, whose files need
    the same compiled code, mostly stays on one stack, and new timings move only a few files.
    """
    total = sum(durations.fixed.values()) + sum(map(durations.of_rest, sorted(files)))
    time_left = total / 2 - durations.fixed["lowest"]
    share = set()
    for file in sorted(files, key=lambda file: (not file.startswith(LOWEST_FIRST), file)):
        if durations.of_rest(file) <= time_left:
            share.add(file)
            time_left -= durations.of_rest(file)
    return share


class Stopwatch:
    """A pytest plug-in that writes the seconds of each file's glue, and of its other tests."""

    def __init__(self, output):
        self.output = output
        self.seconds = {"glue": defaultdict(float), "rest": defaultdict(float)}

    def pytest_runtest_logreport(self, report):
        file = report.nodeid.partition("::")[0].removeprefix("tests/")
        part = "glue" if "glue" in report.keywords else "rest"
        self.seconds[part][file] += report.duration

    def pytest_sessionfinish(self):
        self.output.write_text(json.dumps(self.seconds), "utf-8")


def measured(folder):
    """A run's durations, from each stack's `Stopwatch` in STACK.json and total in STACK.seconds."""
    durations = Durations(fixed={}, glue={}, rest={})
    for stack in STACKS:
        timed = json.loads((folder / f"{stack}.json").read_text("utf-8"))
        if not timed["rest"]:
            raise ValueError(f"The {stack} stack ran no share of the tests, so nothing is stored.")
        total = float((folder / f"{stack}.seconds").read_text("utf-8"))
        durations.fixed[stack] = round(total - sum(timed["rest"].values()))
        for file, seconds in timed["rest"].items():
            durations.rest[file] = round(seconds, 1)
        for file, seconds in timed["glue"].items():
            durations.glue[file] = max(round(seconds, 1), durations.glue.get(file, 0))
            # A file that is all glue must not count as untimed.
            durations.rest.setdefault(file, 0)
    return durations


if __name__ == "__main__":
    text = json.dumps(asdict(measured(Path(sys.argv[1]))), indent=2, sort_keys=True)
    STORE.write_text(text + "\n", "utf-8")
