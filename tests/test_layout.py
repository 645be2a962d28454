"""The source keeps the shape that docs/architecture.md describes."""

import ast
from collections import defaultdict
from importlib.util import resolve_name
from pathlib import Path

import pymc_dlm

ROOT = Path(pymc_dlm.__file__).parent
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in ROOT.rglob("*.py")
}
LAYERS = ["_kernels", "_graph", "_model", "_steps", "_posterior", "_workflows"]


def imports():
    """Pairs of our modules, of which the first imports from the second."""
    for module, tree in TREES.items():
        package = f"pymc_dlm.{module}".rpartition(".")[0]
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                target = resolve_name("." * node.level + (node.module or ""), package)
                if target.startswith("pymc_dlm."):
                    yield module, target.removeprefix("pymc_dlm.")


def test_a_layer_imports_only_those_below_it():
    pairs = {(source.split(".")[0], target.split(".")[0]) for source, target in imports()}
    between_layers = {pair for pair in pairs if set(pair) <= set(LAYERS)}
    assert ("_steps", "_model") in between_layers
    assert ("_posterior", "_steps") not in between_layers
    assert all(LAYERS.index(source) >= LAYERS.index(target) for source, target in between_layers)


def test_no_code_outside_the_kinds_names_one():
    used = {
        target
        for source, target in imports()
        if target.startswith("_steps.kinds") and not source.startswith("_steps.kinds")
    }
    assert used == {"_steps.kinds.protocol", "_steps.kinds.table"}


def test_no_two_classes_share_a_name():
    modules = defaultdict(list)
    for module, tree in TREES.items():
        # The first recipe is a frozen copy.
        if ".version1." in module:
            continue
        for node in tree.body:
            if isinstance(node, ast.ClassDef):
                modules[node.name.lstrip("_")].append(module)
    assert modules["Kind"] == ["_steps.kinds.protocol"]
    assert {name: found for name, found in modules.items() if len(found) > 1} == {}
