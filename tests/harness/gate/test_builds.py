"""Each side runs its own code: installed copies, builds and dependencies."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from lensbench._gate.sides import builds, packaging
from lensbench._gate.sides.sources import Side
from projects import git

OWN = ("--methods", "mine.solver:make", "--sizes", 12)
EXTENSION = """#include <Python.h>
static PyModuleDef module = {PyModuleDef_HEAD_INIT, "_cost", 0, -1, 0};
PyMODINIT_FUNC PyInit__cost(void) {
    PyObject *made = PyModule_Create(&module);
    PyModule_AddIntConstant(made, "STEPS", 5);
    return made;
}
"""


@pytest.fixture
def site(tmp_path_factory):
    return tmp_path_factory.mktemp("site")


def test_an_installed_head_does_not_stand_in_for_a_lazily_imported_module(project, site):
    project.package()
    project.write("src/cost.py", "SECONDS = 0.05")
    project.edit("spend(COST)", "spend(__import__('cost').SECONDS)")
    project.write("adapter.py", "from mine.solver import make")
    project.commit()
    project.write("src/cost.py", "SECONDS = 0.1")
    project.install(site)
    report = project.check("--methods", "adapter:make", "--sizes", 12)
    assert report["status"] == 1
    assert report["note"] == ""
    assert "cost.py" in [Path(file).name for file in report["loaded"]["base"]]
    assert not any(str(site) in file for files in report["loaded"].values() for file in files)


def test_code_taken_from_the_working_tree_by_path_is_refused(project):
    project.write("data/cost.py", "SECONDS = 0.05")
    project.edit(
        "COST = 0.05", "import sys; sys.path.append('data')\nfrom cost import SECONDS as COST"
    )
    project.commit()
    project.write("data/cost.py", "SECONDS = 0.5")
    report = project.check(*OWN)
    assert report["status"] == 2
    assert "base: ModuleNotFoundError" in report["said"]


def test_a_generated_file_is_built_for_each_side_once(project, monkeypatch):
    project.package()
    project.write(".gitignore", "_cost.py")
    project.write("src/mine/_cost.in", "COST = 0.05")
    project.edit("COST = 0.05", "from ._cost import COST")
    project.commit()
    project.write("src/mine/_cost.py", "COST = 0.05  # left by an earlier build")
    project.write("src/mine/_cost.in", "COST = 0.1")
    report = project.check(*OWN)
    assert report["status"] == 1
    assert "were built" in report["note"]
    assert project.check(*OWN, "--no-build")["status"] == 2

    project.commit()  # the same content, now as a revision
    monkeypatch.setattr(builds.Builder, "install", None)
    assert project.check(*OWN, "--head", "main", "--build", base="main~1")["status"] == 1


def test_a_layout_that_only_the_packaging_knows_is_not_taken_for_new(project):
    project.package()
    Path("src").rename("lib")
    project.commit()
    Path("lib").rename("src")
    project.edit("0.05", "0.1")
    assert project.check(*OWN)["verdicts"] == ["regression"]


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="needs a C compiler")
def test_an_extension_with_a_fallback_is_still_built(project, site):
    suffix = sysconfig.get_config_var("EXT_SUFFIX")
    compiler = f"cc -shared -fPIC -I{sysconfig.get_path('include')} cost.c -o src/_cost{suffix}"
    project.package()
    project.edit(
        "    with zipfile",
        f"    __import__('os').system({compiler!r})\n    with zipfile",
        "back_end.py",
    )
    project.edit('rglob("*.py")', 'rglob("*.[ps][yo]")', "back_end.py")
    project.write(".gitignore", "*.so")
    project.write("cost.c", EXTENSION)
    optional = (
        "try:\n    from _cost import STEPS\nexcept ImportError:\n    STEPS = 5\nCOST = STEPS / 100"
    )
    project.edit("COST = 0.05", optional)
    project.commit()
    subprocess.run(compiler.split(), check=True)  # in place, and stale after the edit
    project.edit('"STEPS", 5', '"STEPS", 9', "cost.c")
    report = project.check(*OWN)
    assert report["status"] == 1
    assert report["cases"][0]["ratio"] == pytest.approx(1.8)


def test_a_failed_build_names_its_side(project):
    project.package()
    project.commit()
    project.write("back_end.py", "raise SystemExit('error: no compiler')")
    report = project.check(*OWN, "--build")
    assert report["status"] == 2
    assert "head: the build failed" in report["said"]


def test_a_submodule_is_exported_too(project, site):
    shutil.move("src/mine", site / "mine")
    for step in (("init", "-q"), ("add", "."), ("commit", "-qm", "first")):
        git("-C", site / "mine", *step)
    git("-c", "protocol.file.allow=always", "submodule", "add", "-q", site / "mine", "src/mine")
    project.commit()
    project.edit("0.05", "0.1")
    assert project.check(*OWN)["verdicts"] == ["regression"]


def test_different_dependencies_are_named_and_can_be_isolated(project, monkeypatch):
    def install(builder, python, *arguments, place):
        """In place of the package index: `cost==N` costs N, and the rest is what we have."""
        if "--target" in arguments:
            return real(builder, python, *arguments, place=place)
        (library,) = python.parents[1].glob("lib/*/site-packages")
        version = arguments[1].read_text().partition("cost==")[2].split()[0]
        (library / "cost.py").write_text(f"COST = {version}")
        paths = [*os.environ["PYTHONPATH"].split(os.pathsep), sysconfig.get_path("purelib")]
        return (library / "ours.pth").write_text("\n".join(paths))

    real = builds.Builder.install
    monkeypatch.setattr(builds.Builder, "install", install)
    project.package()
    project.edit(
        "COST = 0.05", "try:\n    from cost import COST\nexcept ImportError:\n    COST = 1"
    )
    project.edit("dependencies = []", 'dependencies = ["cost==1"]', "pyproject.toml")
    project.commit()
    project.edit("cost==1", "cost==2", "pyproject.toml")
    shared = project.check(*OWN)
    assert shared["status"] == 0
    assert "base has cost==1; head has cost==2" in shared["note"]
    assert "--isolate" in shared["note"]
    assert project.check(*OWN, "--isolate")["cases"][0]["ratio"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("requirements.txt", "# pinned\nnumpy=={}  # why\n"),
        ("setup.py", "setup(install_requires=['numpy=={}'])"),
        ("setup.cfg", "[options]\ninstall_requires =\n    numpy == {}\n"),
        ("uv.lock", '[[package]]\nname = "numpy"\nversion = "{}"\n'),
    ],
)
def test_dependencies_wherever_they_are_declared(tmp_path, name, text):
    sides = [Side(version, tmp_path / version) for version in "12"]
    for side, encoding in zip(sides, ("utf-8", "utf-8-sig"), strict=True):
        side.top.mkdir()
        (side.top / name).write_text(text.format(side.name), encoding)
    assert packaging.difference(*sides) == "base has numpy==1; head has numpy==2"
    assert packaging.difference(sides[0], sides[0]) == ""
