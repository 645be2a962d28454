"""The kernels' disk cache never hands back machine code for other sources or types."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

from pymc_dlm._kernels.runtime import cache
from pymc_dlm._kernels.runtime.jit import c_function, kernel


def copy_runtime(folder):
    """Make a package `_kernels` that has only the runtime, and an empty cache."""
    package = folder / "_kernels"
    runtime = Path(cache.__file__).parent
    shutil.copytree(runtime, package / "runtime", ignore=lambda *_: ["__pycache__"])
    (package / "__init__.py").touch()


def printed_by(script, folder):
    command = [sys.executable, "-B", "-c", script]
    return subprocess.check_output(command, cwd=folder, text=True).split()


@pytest.mark.glue
@pytest.mark.parametrize("is_c", [False, True], ids=["kernel", "cfunc"])
def test_racing_compilers_keep_their_own_cache_files(is_c, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def double(x):
        return 2 * x

    for value in (1, 1.5):
        kind = numba.typeof(value)
        assert (c_function(double, kind, kind).ctypes if is_c else kernel(double))(
            value
        ) == 2 * value
        # The second compiler has not seen the index that the first wrote.
        next(tmp_path.rglob("*.nbi")).unlink()
    assert len(list(tmp_path.rglob("*.nbc"))) == 2


@pytest.mark.parametrize("kind", ["kernel", "large"])
def test_an_edit_to_one_kernel_reaches_its_callers_in_other_files(kind, tmp_path):
    package = tmp_path / "_kernels"
    copy_runtime(tmp_path)
    (package / "outer.py").write_text(
        "from .inner import inner\nfrom .runtime.jit import kernel\n"
        "@kernel\ndef outer(): return inner()"
    )
    script = "from _kernels.outer import outer; print(outer(), len(outer.code.stats.cache_hits))"

    def result(value):
        source = f"from .runtime.jit import {kind}\n@{kind}\ndef inner(): return {value}"
        (package / "inner.py").write_text(source)
        return printed_by(script, tmp_path)

    assert [result(1), result(1), result(22)] == [["1", "0"], ["1", "1"], ["22", "0"]]


@pytest.mark.glue
@pytest.mark.parametrize("has_own_folder", [True, False])
def test_a_filled_cache_is_read_where_it_cannot_be_written(has_own_folder, tmp_path, monkeypatch):
    source = tmp_path / "image" / "kernels.py"
    source.parent.mkdir()
    source.write_text("def one(): return 1\ndef two(): return 2")
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")

    def run(name):
        namespace = {"__name__": __name__}
        exec(compile(source.read_text(), source, "exec"), namespace)
        compiled = kernel(namespace[name])
        return compiled(), len(compiled.code.stats.cache_hits)

    assert run("one") == (1, 0)

    # Permissions do not stop root, so the two questions about them get the answers of a user.
    def is_writable(path, *_):
        return has_own_folder and "image" not in Path(path).parts

    def ensure(locator):
        if not is_writable(locator.get_cache_path()):
            raise PermissionError
        os.makedirs(locator.get_cache_path(), exist_ok=True)

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "own"))
    monkeypatch.setattr(os, "access", is_writable)
    monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", ensure)
    assert run("one") == (1, 1)
    assert run("two") == (2, 0)


def test_an_edit_to_a_kernel_outside_the_package_takes_effect(tmp_path):
    copy_runtime(tmp_path)

    def result(value):
        source = f"from _kernels.runtime.jit import kernel\n@kernel\ndef one(): return {value}"
        (tmp_path / "outside.py").write_text(source)
        script = "from outside import one; print(one(), len(one.code.stats.cache_hits))"
        return printed_by(script, tmp_path)

    assert [result(2.0), result(2.0), result(3.0)] == [["2.0", "0"], ["2.0", "1"], ["3.0", "0"]]


def test_a_type_that_has_been_removed_does_not_break_the_cache(tmp_path):
    copy_runtime(tmp_path)

    def first_field(module):
        source = tmp_path / f"{module}.py"
        source.write_text("import collections\nPair = collections.namedtuple('Pair', 'a b')")
        script = (
            f"from {module} import Pair; from _kernels.runtime.tasks import pack;"
            "print(pack(Pair(1, 2)).fields.a)"
        )
        printed = printed_by(script, tmp_path)
        source.unlink()
        return printed

    assert [first_field("old"), first_field("new")] == [["1"], ["1"]]
