"""The compile cache saves time, and can cost nothing else."""

import shutil
from pathlib import Path

import pytest

import lensmass

MISFIT = "import lensmass; print(lensmass.misfit([[0, 0]] * 2, [[2, 2]] * 2, [[0, 0]] * 2))"
CALLER = """
from ._callee import ANSWER
from ._runtime.compiled import compiled

@compiled
def answer():
    return ANSWER
"""
CALL = "from lensmass._caller import answer; print(answer(), len(answer.stats.cache_hits))"


def test_an_edit_to_a_callees_file_is_noticed(python, tmp_path):
    library = tmp_path / "lensmass"
    shutil.copytree(Path(lensmass.__file__).parent, library, ignore=lambda *_: ["__pycache__"])
    (library / "_caller.py").write_text(CALLER)
    said = []
    for answer in (1, 1, 22):
        (library / "_callee.py").write_text(f"ANSWER = {answer}")
        said.append(python(CALL, PYTHONPATH=tmp_path))
    assert said == ["1 0", "1 1", "22 0"]  # the answer, and the hits in the cache


def zeroed(data):
    start = max(data.find(b"\x7fELF"), 0) + 64  # inside the machine code, where no pickle objects
    return data[:start] + bytes(4096) + data[start + 4096 :]


@pytest.mark.parametrize("damage", [zeroed, lambda data: data[:100]], ids=["zeroed", "cut short"])
def test_a_damaged_file_is_replaced(python, tmp_path, damage):
    assert python(MISFIT, NUMBA_CACHE_DIR=tmp_path) == "4.0"
    file, *_ = tmp_path.rglob("*.nbc")
    file.write_bytes(broken := damage(file.read_bytes()))
    assert python(MISFIT, NUMBA_CACHE_DIR=tmp_path) == "4.0"
    assert file.read_bytes() != broken


@pytest.mark.parametrize(
    "change",
    ["del c.CompileResultCacheImpl, c.FunctionCache", "del c.CompileResultCacheImpl.reduce"],
)
def test_a_change_inside_numba_leaves_plain_compilation(python, tmp_path, change):
    code = f"import numba.core.ccallback, numba.core.caching as c; {change}; {MISFIT}"
    assert python(code, NUMBA_CACHE_DIR=tmp_path) == "4.0"
