"""Jobs that compile at the same time into one cache must not be handed each other's code."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fpsolve

PROGRAM = Path(__file__).parent / "programs" / "cached.py"


def compiled_by(cache, who, *unlike, **variables):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache), **variables}
    done = subprocess.run([sys.executable, PROGRAM, str(who), *unlike], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr
    return int(done.stdout)


def raced(first, second):
    """Both found the cache empty. The first was last to write an index, and the second to write data."""
    for index in first.rglob("*.nbi"):
        shutil.copy(index, second / index.relative_to(first))
    for data in first.rglob("*.nbc"):
        if not (second / data.relative_to(first)).exists():
            shutil.copy(data, second / data.relative_to(first))
    return second


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    cache = tmp_path_factory.mktemp("first")
    assert compiled_by(cache, 1) == 1
    return cache


def test_numbas_own_cache_loses_that_race(tmp_path):
    compiled_by(tmp_path / "first", 1, "plain")
    compiled_by(tmp_path / "second", 2, "plain", NUMBA_CPU_NAME="generic")
    assert compiled_by(raced(tmp_path / "first", tmp_path / "second"), 3, "plain") == 2


@pytest.mark.parametrize(
    "unlike, variables",
    [
        ("processor", {"NUMBA_CPU_NAME": "generic"}),
        ("features", {"NUMBA_CPU_FEATURES": ""}),
        *((unlike, {}) for unlike in ("signature", "version", "closure", "options")),
    ],
)
def test_a_job_gets_the_code_of_its_own_kind(first, tmp_path, unlike, variables):
    assert compiled_by(tmp_path, 2, unlike, **variables) == 2
    assert compiled_by(raced(first, tmp_path), 3) == 1


@pytest.mark.parametrize("kind", ["nbi", "nbc"])
def test_a_damaged_file_is_replaced(first, tmp_path, kind):
    shutil.copytree(first, tmp_path, dirs_exist_ok=True)
    next(tmp_path.rglob(f"*.{kind}")).write_bytes(b"")
    assert [compiled_by(tmp_path, who) for who in (2, 3)] == [2, 2]


def test_a_cache_that_cannot_be_written_is_done_without(first, tmp_path):
    shutil.copytree(first, tmp_path, dirs_exist_ok=True)
    (data := next(tmp_path.rglob("*.nbc"))).unlink()
    data.mkdir()  # stops root too, as permissions would not
    assert compiled_by(tmp_path, 2) == 2


def test_no_function_uses_numbas_own_cache():
    trees = {path: ast.parse(path.read_bytes()) for path in Path(fpsolve.__file__).parent.rglob("*.py")}
    keywords = [(path, node) for path in trees for node in ast.walk(trees[path]) if type(node) is ast.keyword]
    assert not [path for path, keyword in keywords if keyword.arg == "cache"]
