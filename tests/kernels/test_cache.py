"""The kernels' disk cache never hands back machine code for other sources or types."""

import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

from pymc_dlm._kernels.runtime import cache
from pymc_dlm._kernels.runtime.jit import c_function, kernel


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
    shutil.copytree(
        Path(cache.__file__).parent, package / "runtime", ignore=lambda *_: ["__pycache__"]
    )
    (package / "__init__.py").touch()
    (package / "outer.py").write_text(
        "from .inner import inner\nfrom .runtime.jit import kernel\n"
        "@kernel\ndef outer(): return inner()"
    )
    script = "from _kernels.outer import outer; print(outer(), len(outer.code.stats.cache_hits))"

    def result(value):
        source = f"from .runtime.jit import {kind}\n@{kind}\ndef inner(): return {value}"
        (package / "inner.py").write_text(source)
        command = [sys.executable, "-B", "-c", script]
        return subprocess.check_output(command, cwd=tmp_path, text=True).split()

    assert [result(1), result(1), result(22)] == [["1", "0"], ["1", "1"], ["22", "0"]]
