"""What has changed, what base takes from head, and what is cached. Workers have a fake clock."""

import random
import shutil
from pathlib import Path

import pytest

from lensbench._gate import cores
from lensbench._gate.sides import packaging
from lensbench._gate.sides.roles import Both
from lensbench._gate.sides.sharing import shared_files, with_pytest_section
from lensbench._gate.sides.sources import Side, changed_files, find_base, find_head
from projects import SUITE, git, workspace_of

# The cost is a sum over some folders, of all that git records about each of their files.
READER = """import os, pathlib, time
TOP = pathlib.Path(__file__).parents[2]
def cost(file):
    digits = [int(char) for char in file.read_text() if char.isdigit()]
    return sum(digits) + 9 * os.access(file, os.X_OK) + 9 * ("slow" in file.name)
def files(folder):
    for inner, _, names in os.walk(TOP / folder, followlinks=True):
        yield from (pathlib.Path(inner, name) for name in names if name.startswith("x_"))
def double(x):
    found = [file for folder in {folders} for file in files(folder)]
    time.spend(0.01 * (sum(map(cost, found)) + 9 * max(0, {count} - len(found))))
    return 2 * x
"""
FOLDERS = ["src/mine/parts", "data", "docs", "vendor"]
CONTENTS = {
    "code": (".py", "LEVEL = {}"),
    "data": (".txt", "{}"),
    "settings": (".toml", "level = {}"),
}
KINDS = ["edit", "add", "delete", "rename", "mode", "link", "submodule"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("content", CONTENTS)
def test_no_slowing_change_that_git_knows_passes(suite, tmp_path_factory, kind, content):
    chance = random.Random(f"{kind} {content}")
    suffix, text = CONTENTS[content]
    folder = Path(chance.choice(FOLDERS), "inner")
    file = folder / f"x_{chance.choice(['test', 'level', 'README'])}{suffix}"
    slower = text.format(chance.randint(5, 9))
    suite.write("src/mine/work.py", READER.format(folders=FOLDERS, count=1))
    if kind == "submodule":
        library = tmp_path_factory.mktemp("library")
        suite.write(library / file.name, text.format(1))
        for step in (("init", "-q"), ("add", "."), ("commit", "-qm", "first")):
            git("-C", library, *step)
        git("-c", "protocol.file.allow=always", "submodule", "add", "-q", library, folder)
    elif kind == "link":
        suite.write(f"versions/old/{file.name}", text.format(1))
        suite.write(f"versions/new/{file.name}", slower)
        folder.parent.mkdir(parents=True)
        folder.symlink_to("../" * len(folder.parent.parts) + "versions/old")
    else:
        suite.write(file, text.format(1))
    suite.commit()

    if kind in ("edit", "submodule"):
        suite.write(file, slower)
    elif kind == "add":
        suite.write(file.with_stem("x_more"), slower)
    elif kind == "delete":
        file.unlink()
    elif kind == "rename":
        file.rename(file.with_stem("x_slow"))
    elif kind == "mode":
        file.chmod(0o755)
    else:
        target = folder.readlink().with_name("new")
        folder.unlink()
        folder.symlink_to(target)
    if chance.random() < 0.5:  # the change may be committed, or only in the working tree
        git("checkout", "-qb", "change")
        if kind == "submodule":
            git("-C", folder, "commit", "-qam", "second")
        suite.commit()

    report = suite.check("--pytest", chance.choice(["tests", "."]), always_time=False)

    assert report["verdicts"] == ["regression"], report["said"]


def test_a_file_is_unchanged_if_git_would_store_the_same(project):
    project.write(".gitattributes", "*.txt text eol=crlf")
    project.write("a.txt", "one\n")
    project.write("b.txt", "one\n")
    project.commit()
    Path("a.txt").write_bytes(b"one\n")  # base's export has the other line ending
    git("update-index", "--assume-unchanged", "b.txt")
    project.write("b.txt", "two\n")
    head = find_head(None)
    assert changed_files(Both(find_base("main", head), head)) == [Path("b.txt")]


def test_a_submodule_that_lacks_its_commit_is_named_with_the_remedy(cli, suite):
    suite.write("vendor/level.py", "")
    for step in (("init", "-q"), ("add", "."), ("commit", "-qm", "first")):
        git("-C", "vendor", *step)
    suite.commit()
    shutil.rmtree("vendor/.git")
    git("-C", "vendor", "init", "-q")
    assert "/vendor fetch origin " in cli("check", "--pytest", "tests").err


FILES = {
    "pyproject.toml": "",
    "conftest.py": "",
    "flat.py": "",
    "sample.txt": "",
    "test_top.py": "",
    "pack/__init__.py": "",
    "pack/ab_test.py": "",
    "pack/bench_it.py": "",
    "pack/testing/__init__.py": "",
    "pack/tests/helper.py": "",
    "speed/test_it.py": "",
    "speed/sample.txt": "",
    "timing/test_it.py": "",
    "timing/helper.py": "",
    "tests/unit/test_other.py": "",
    "tests/speed/data.bin": "",
}


@pytest.mark.parametrize(
    ("path", "modules", "more"),
    [
        ("tests/speed", [], ["tests/speed/data.bin"]),
        ("speed/test_it.py::test", ["speed/test_it.py"], ["speed/sample.txt"]),
        ("timing", ["timing/test_it.py"], []),
        ("pack", ["pack/bench_it.py"], []),
        ("pack/testing", [], []),
        ("pack/tests", [], ["pack/tests/helper.py"]),
        (".", ["test_top.py", "pack/bench_it.py"], []),
    ],
)
def test_base_takes_only_the_suite(tmp_path, path, modules, more):
    for name, text in FILES.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    workspace = workspace_of(Side("base", tmp_path), Side("head", tmp_path))
    shared = shared_files(workspace, [path], list(map(Path, modules)))
    assert set(map(str, shared.files)) == {*modules, *more, "conftest.py"}


@pytest.mark.parametrize(
    ("name", "header", "other"),
    [
        ("pyproject.toml", "[tool.pytest.ini_options]", "[tool.app]"),
        ("setup.cfg", "[tool:pytest]", "[app]"),
        ("tox.ini", "[pytest]", "[app]"),
    ],
)
def test_only_pytests_section_of_the_settings_is_taken(name, header, other):
    base, head = (f"{header}\r\nmarkers = {n}\r\n{other}\r\nlevel = {n}" for n in (1, 2))
    assert with_pytest_section(name, base, head) == f"{other}\nlevel = 1\n{header}\nmarkers = 2\n"


def test_code_with_a_parameter_named_benchmark_and_a_setting_stay_each_sides_own(suite):
    code = (
        "import time, tomllib\n"
        "LEVEL = tomllib.load(open('pyproject.toml', 'rb'))['tool']['app']['level']\n"
        "def beta(returns, benchmark): ...\n"
        "def double(x):\n    time.spend(0.05 * LEVEL)\n    return 2 * x\n"
    )
    suite.write("src/mine/work.py", code)
    suite.write("pyproject.toml", "[tool.app]\nlevel = 1\n")
    suite.commit()
    suite.edit("0.05", "0.1", "src/mine/work.py")
    suite.write("pyproject.toml", "[tool.app]\nlevel = 3\n[tool.pytest.ini_options]\nmarkers = []")
    report = suite.check("--pytest", ".")
    assert report["cases"][0]["ratio"] == pytest.approx(6)
    assert report["proof"]["shared"] == ["pytest's section of pyproject.toml"]


@pytest.mark.parametrize(
    ("line", "is_plain"),
    [
        ("numpy", True),
        ("dask[array, distributed] >=2024.8,<2026 ; python_version > '3.9'", True),
        ("./wheels/dep-1-py3-none-any.whl", False),
        ("dep-1-py3-none-any.whl", False),
        ("libs/dep", False),
        ("-e .", False),
        ("--requirement=more.txt", False),
        ("dep @ git+https://example.invalid/dep", False),
    ],
)
def test_only_plain_requirements_may_be_cached(line, is_plain):
    assert packaging.is_plain_requirement(line) == is_plain


PLAIN_PYTEST = """
import sys, time
from pytest_benchmark import plugin

def test_stats(benchmark):
    calls = []
    benchmark(lambda: calls.append(time.spend(0.05 if calls else 3)) or double(0))
    assert benchmark.stats.stats.max == pytest.approx(0.1)
    assert benchmark.stats.stats.rounds >= 5

def test_argv(benchmark):
    assert sys.argv[1:] == ["tests/test_speed.py", "-k", "test"]
    benchmark(double, 1)

@pytest.fixture
def renamed(request):
    yield from plugin.benchmark.__wrapped__(request)

def test_renamed(renamed):
    renamed(double, 1)

class Finished:
    def __await__(self):
        yield

def test_awaitable(benchmark):
    benchmark(lambda: double(1) and Finished())
"""


def test_a_test_sees_what_it_would_under_plain_pytest(suite):
    suite.write("tests/test_speed.py", SUITE + PLAIN_PYTEST)
    suite.write("profile.py", "raise SystemExit('a script, and not the standard module')")
    suite.commit()
    report = suite.check("--pytest", "tests/test_speed.py", "-k", "test")
    assert report["verdicts"] == ["pass"] * 5, report["said"]


def test_a_fault_of_both_sides_is_not_heads(suite):
    suite.write("tests/conftest.py", "def pytest_ignore_collect(no_such_argument): ...")
    suite.commit()
    assert suite.check("--pytest", "tests")["said"].startswith("both sides")


def test_a_parameter_that_head_dropped_is_heads(suite):
    test = "@pytest.mark.parametrize('x', [1, 2])\ndef test_x(benchmark, x): benchmark(double, x)"
    suite.write("tests/test_speed.py", SUITE + test)
    suite.commit()
    suite.edit("[1, 2]", "[1]", "tests/test_speed.py")
    assert suite.check("--pytest", "tests")["said"] == "head: no such benchmark"


@pytest.mark.parametrize(
    ("quota", "expected"), [("max 100000", [0, 2, 4]), ("250000 100000", [0, 2]), ("1 100000", [0])]
)
def test_lanes_keep_to_physical_cores_and_to_a_parents_quota(project, monkeypatch, quota, expected):
    for processor in range(6):
        project.write(f"cpu/cpu{processor}/topology/thread_siblings_list", str(processor // 2))
    project.write("cgroup/job/cpu.max", quota)
    project.write("own", "0::/job/step")
    for name, path in (("_PROCESSORS", "cpu"), ("_CGROUPS", "cgroup"), ("_OWN_CGROUP", "own")):
        monkeypatch.setattr(cores, name, Path(path))
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(6)), raising=False)
    assert cores.usable_physical_cores() == expected
