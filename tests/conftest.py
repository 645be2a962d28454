import os

# Plots are drawn without a screen.
os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_addoption(parser):
    parser.addoption(
        "--half",
        type=int,
        choices=(0, 1),
        help="run only this half of the tests marked numerical; CI gives each PyMC version one",
    )


def pytest_collection_modifyitems(config, items):
    if (half := config.getoption("--half")) is not None:
        others = set([x for x in items if x.get_closest_marker("numerical")][1 - half :: 2])
        items[:] = [x for x in items if x not in others]
        config.hook.pytest_deselected(items=list(others))
