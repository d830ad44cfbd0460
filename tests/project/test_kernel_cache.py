"""Numba's cache, in a copy of the kernels' package whose sources change."""

import shutil
import sys

from launch import launch

from braidpde._kernels import compiler

HELPER = """
from .compiler import REAL, compiled

OFFSET = {offset}

@compiled(REAL)
def scaled(x):
    return {factor} * x
"""
KERNEL = """
from .compiler import REAL, compiled
from .helper import OFFSET, scaled

@compiled(REAL)
def kernel(x):
    return scaled(x) + OFFSET
"""
PROGRAM = """
from kernels.outer import kernel
print(kernel(1.0), "compiled" if kernel.load().stats.cache_misses else "cached")
"""


def test_a_kernel_follows_a_helper_and_a_constant_in_another_file(tmp_path):
    package = tmp_path / "kernels"
    package.mkdir()
    shutil.copy(compiler.__file__, package)
    (package / "outer.py").write_text(KERNEL)

    def run(factor, offset):
        (package / "helper.py").write_text(HELPER.format(factor=factor, offset=offset))
        done = launch([sys.executable, "-B", "-c", PROGRAM], cwd=tmp_path, env=settings)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    cache = tmp_path / "cache"
    settings = {"NUMBA_CACHE_DIR": str(cache)}
    assert run(2, 10) == "12.0 compiled"
    files = len(list(cache.rglob("*.nb?")))
    assert run(2, 10) == "12.0 cached"
    (index, *_) = cache.rglob("outer.*.nbi")
    another_pythons = index.with_name(index.name.replace(".py3", ".py2"))
    another_pythons.touch()
    assert run(3, 10) == "13.0 compiled"
    another_pythons.unlink()  # which must still be there
    assert run(3, 20) == "23.0 compiled"
    assert len(list(cache.rglob("*.nb?"))) == files > 0
