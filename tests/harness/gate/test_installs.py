"""How the sides are got and installed: a project's own command, environments, git and the cache."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from lensbench._gate.sides import builds, cache, packaging
from lensbench._gate.sides.roles import Both, Role, SideError
from lensbench._gate.sides.sources import Side, find_base, find_head
from lensbench._gate.sides.usage import Usage, reason_to_build, require_own_code
from projects import CODE, SUITE, git, workspace_of

WORK = "src/mine/work.py"
SITE = '"$(echo "$VIRTUAL_ENV"/lib/*/site-packages)"'
EDITABLE = f'echo "$PWD/src" > {SITE}/mine.pth'
FAILED = "cc -Werror fast.c\nfast.c:1: fatal error: absent.h"
FINDER = """import sys
class Finder:
    def find_spec(self, name, path=None, target=None):
        if name.startswith("mine"):
            open({!r}, "w").close()
sys.meta_path.insert(0, Finder())
"""


def lend_packages(home):
    """In place of the package index, give an environment our packages and the fake clock."""
    (site,) = Path(home).glob("lib/*/site-packages")
    paths = [*os.environ["PYTHONPATH"].split(os.pathsep), sysconfig.get_path("purelib")]
    (site / "ours.pth").write_text("\n".join(paths))
    return site


def environment(home):
    """Make one, and return its folder of packages."""
    venv.create(home, symlinks=True)
    return lend_packages(home)


@pytest.fixture(autouse=True)
def no_pip(monkeypatch):
    """It takes seconds to add."""
    monkeypatch.setattr(builds.Builder, "add_pip", lambda _, python, home: lend_packages(home))


@pytest.fixture
def launch(tmp_path_factory):
    """Prepare main and the working tree, and start no worker."""

    def prepared(**options):
        head = find_head(None)
        scratch = tmp_path_factory.mktemp("scratch")
        return workspace_of(find_base("main", head), head, scratch, **options)

    return prepared


@pytest.fixture
def quick_builds(project, monkeypatch):
    """In place of pip, copy src/. Variables give the TAG of the wheel, and the LOG."""

    def install(builder, python, *arguments, place):
        tree = Path(arguments[-1])
        shutil.copytree(tree / "src", place, dirs_exist_ok=True)
        (place / "version").write_text(git("-C", tree, "describe", "--tags", "--always"))
        project.write(place / "mine-1.dist-info/METADATA", "Name: mine")
        project.write(place / "mine-1.dist-info/RECORD", "mine/__init__.py,,")
        project.write(place / "mine-1.dist-info/WHEEL", f"Tag: {os.getenv('TAG', 'py3-none-any')}")
        builder.log.append(os.getenv("LOG", "cc -Werror fast.c"))

    monkeypatch.setattr(builds.Builder, "install", install)
    project.package()
    project.write("fast.c", "")
    project.commit()


def test_a_suite_runs_where_its_own_command_installed_it(suite):
    Path(WORK).rename("work.in")
    suite.commit()
    suite.edit("0.05", "0.1", "work.in")
    # Base cannot run the new test, so its own suite is tried too, in a second checkout.
    suite.write("tests/test_new.py", "import mine.new\n" + SUITE)
    suite.write("src/mine/new.py", "")
    report = suite.check("--pytest", "tests", "--install", f"cp work.in {WORK} && {EDITABLE}")
    assert sorted(report["verdicts"]) == ["new", "regression"]


def test_a_factory_runs_what_its_own_command_installed(project):
    project.write("adapter.py", "from mine.solver import make")
    project.commit()
    project.edit("0.05", "0.1")
    command = f"cp -r src/mine {SITE}"
    report = project.check("--methods", "adapter:make", "--sizes", 12, "--install", command)
    assert report["verdicts"] == ["regression"]
    assert report["proof"]["changed_and_loaded"]["base"] == ["src/mine/solver.py"]


@pytest.mark.parametrize("command", ["echo {}/src > {}/mine.pth", "cp -r {}/src/mine {}"])
def test_a_command_that_installs_the_users_tree_is_refused(suite, command):
    suite.commit()
    suite.edit("0.05", "0.1", WORK)
    report = suite.check("--pytest", "tests", "--install", command.format(Path.cwd(), SITE))
    assert report["status"] == 2
    assert "which is not its own" in report["said"]


def test_a_release_from_the_index_is_not_the_sides_own(project, launch):
    project.package()
    project.commit()
    record = "mkdir mine-1.dist-info && cd mine-1.dist-info && echo Name: mine > METADATA"
    command = f"cp -r src/mine {SITE} && cd {SITE} && {record} && echo mine/solver.py,, > RECORD"
    workspace = launch(install=command)
    scope = workspace.scope(Role.HEAD, workspace.sides.head.top)
    assert scope.whose(str(workspace.prepared.head.site / "mine/solver.py")) == "foreign"


def test_a_command_that_fails_shows_why(project, launch):
    project.commit()
    with pytest.raises(SideError, match=r"base: .*--install failed: no such target"):
        launch(install="echo no such target; exit 3")


def test_one_commit_in_two_environments(suite, tmp_path_factory):
    suite.write(WORK, "import cost\n" + CODE.replace("0.05", "cost.SECONDS"))
    suite.commit()
    old = tmp_path_factory.mktemp("old")
    new = tmp_path_factory.mktemp("new")
    (environment(old) / "cost.py").write_text("SECONDS = 0.05")
    (environment(new) / "cost.py").write_text("SECONDS = 0.1")
    report = suite.check("--pytest", "tests", "--base-python", old, "--python", new)
    assert report["cases"][0]["ratio"] == pytest.approx(2)


def test_an_editable_installs_finder_is_never_asked(suite, tmp_path_factory):
    home = tmp_path_factory.mktemp("editable")
    site = environment(home)
    suite.package()
    suite.write(site / "_finder.py", FINDER.format(str(home / "rebuilt")))
    suite.write(site / "mine.pth", "import _finder")
    suite.write(site / "mine-1.dist-info/METADATA", "Name: mine")
    suite.write(site / "mine-1.dist-info/RECORD", "_finder.py,,")
    suite.commit()
    assert suite.check("--pytest", "tests", "--python", home)["status"] == 0
    assert not (home / "rebuilt").exists()


def test_an_environment_inside_the_project_is_no_part_of_it(project, launch):
    project.commit()
    home = Path("tools/envs/default").resolve()
    project.write(home / "src/helper/helper.py", "")
    (environment(home) / "helper.pth").write_text(str(home / "src/helper"))
    workspace = launch(python=str(home))
    assert workspace.layout.names == {"mine"}
    assert workspace.changed == []


def test_a_dotfile_is_no_module(project, launch):
    project.write(".cmake-format.py", "")
    project.commit()
    assert launch().layout.names == {"mine"}


def test_a_tracked_folder_named_build_is_no_build_artifact(project, launch):
    project.write("src/mine/build/lib/steps.py", "")
    project.commit()
    for side in launch().sides:
        assert Path("src/mine/build/lib/steps.py") in side.files


def test_what_a_sparse_checkout_leaves_out_has_not_gone(suite, launch):
    suite.commit()
    git("sparse-checkout", "set", "src")
    workspace = launch()
    assert workspace.changed == []
    assert "sparse" in workspace.note


@pytest.mark.parametrize("words", [("check",), ("check", "--base", "main"), ("history", "a..b")])
def test_a_repository_that_git_refuses_gets_gits_own_message(cli, suite, monkeypatch, words):
    suite.commit()
    monkeypatch.setenv("GIT_TEST_ASSUME_DIFFERENT_OWNER", "1")
    monkeypatch.setenv("GIT_CONFIG_GLOBAL", os.devnull)
    monkeypatch.setenv("GIT_CONFIG_NOSYSTEM", "1")
    monkeypatch.delenv("GIT_CONFIG_COUNT", raising=False)
    assert "safe.directory" in cli(*words, "--pytest", "tests").err


def test_a_build_sees_the_tags(quick_builds, launch):
    git("tag", "v3.1")
    assert (launch(build=True).prepared.base.site / "version").read_text() == "v3.1\n"


def test_a_build_is_reused_only_under_the_same_settings(quick_builds, launch, monkeypatch):
    launch(build=True)
    again = launch(build=True)
    assert "reused for base and head" in again.note
    assert "fast.c" in again.logs.base[0]
    monkeypatch.setenv("MINE_PURE", "1")
    assert not launch(build=True).prepared.base.is_reused


@pytest.mark.parametrize("damage", [Path.unlink, lambda file: file.write_text("b")])
def test_a_damaged_entry_of_the_cache_is_made_again(tmp_path, damage):
    def fill(folder):
        (folder / "file").write_text("a")

    damage(cache.cached("trials", tmp_path.name, fill).folder / "file")
    assert (cache.cached("trials", tmp_path.name, fill).folder / "file").read_text() == "a"


def test_only_the_folders_of_killed_checks_are_cleared(tmp_path):
    code = (
        "import os, pathlib, lensbench._gate.sides.cache as cache\n"
        "with cache.scratch_folder(pathlib.Path()): os._exit(0)"
    )
    (tmp_path / "lensbench-notes").mkdir()
    with cache.scratch_folder(tmp_path) as live:
        subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
        assert len(list(tmp_path.iterdir())) == 3
        with cache.scratch_folder(tmp_path) as new:
            assert set(tmp_path.iterdir()) == {live, new, tmp_path / "lensbench-notes"}


def test_a_build_that_passes_over_its_compilers_error_fails(quick_builds, launch, monkeypatch):
    monkeypatch.setenv("TAG", "cp311-cp311-linux_x86_64")
    monkeypatch.setenv("LOG", FAILED)
    with pytest.raises(SideError, match=r"said: fast.c:1: fatal error: absent.h.*--install"):
        launch(build=True)


def test_the_gist_of_a_log_has_cythons_error_and_no_warning():
    error = "src/fast.pyx:8:4: undeclared name not builtin: long"
    assert builds.errors_in(f"warning: src/fast.pyx:1:0: unused\n  {error}\nbuilt") == error


def remarks_on(workspace, *missed):
    """Judge a dry run in which head could not import some modules."""
    return " ".join(require_own_code(workspace, Both(Usage(), Usage(missed=missed))))


def test_an_opt_in_extension_matters_only_if_it_changed(quick_builds, project, launch):
    missed = "mine._fast", "mine._version", "fast"
    assert "mine._fast was not built" in remarks_on(launch(build=True), *missed)
    project.write("fast.c", "/* slower */")
    with pytest.raises(SideError, match=r"lacks the extension mine\._fast"):
        remarks_on(launch(build=True), *missed)


def test_a_build_that_fell_back_to_pure_python_is_not_opt_in(quick_builds, launch, monkeypatch):
    monkeypatch.setenv("LOG", FAILED)
    with pytest.raises(SideError, match=r"absent\.h"):
        remarks_on(launch(build=True), "mine._fast")
    assert not launch(build=True).prepared.base.is_reused


def test_an_opt_in_extension_beside_one_that_was_built(project, launch):
    project.write("fast.c", "")
    project.write("gpu.cu", "")
    project.commit()
    project.write("fast.c", "/* slower */")
    workspace = launch(install="touch src/mine/_fast.abi3.so")
    assert "mine._gpu was not built" in remarks_on(workspace, "mine._gpu")


@pytest.mark.parametrize("compiled", ["solver", "_fast"])
def test_source_that_hides_an_installed_extension_is_refused(project, launch, compiled):
    project.write("fast.c", "")
    project.commit()
    origin = """'{"dir_info": {}, "url": "file://'"$OLDPWD"'"}'"""
    workspace = launch(
        install=f"mkdir {SITE}/mine-1.dist-info && cd {SITE}/mine-1.dist-info && "
        f"echo {origin} > direct_url.json && echo Name: mine > METADATA && "
        f"echo mine/{compiled}.abi3.so,, > RECORD"
    )
    source = workspace.sides.head.top / "src/mine/solver.py"
    missed = () if compiled == "solver" else ("mine._fast",)
    with pytest.raises(SideError, match="pip -e"):
        require_own_code(workspace, Both(Usage(), Usage((source,), missed=missed)))


def test_a_module_that_head_cannot_find_brings_a_command_to_try(project, launch):
    project.write("uv.lock", "")
    project.commit()
    project.package()
    workspace = launch()
    usages = Both(Usage(), Usage(missed=("member",), errors=("No module named 'member'",)))
    assert '--install "uv sync' in " ".join(require_own_code(workspace, usages))
    assert reason_to_build(workspace, usages) is None  # a build would not bring a dependency


def test_an_isolated_side_gets_its_dev_group_and_never_itself(tmp_path):
    (tmp_path / "pyproject.toml").write_text(
        '[project]\nname = "my-pack"\n'
        'optional-dependencies = {test = ["My_Pack[fast]"], fast = ["numba"], docs = ["sphinx"]}\n'
        '[dependency-groups]\ndev = ["freezegun", {include-group = "more"}]\nmore = ["attrs"]'
    )
    for_tests = packaging.dependencies(Side("head", tmp_path)).for_tests
    assert for_tests == {"numba", "freezegun", "attrs"}
