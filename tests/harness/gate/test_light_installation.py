"""The commands in an environment that has only the dependency group `gate`."""

import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from fakes import made_run
from lensbench import write_run
from lensbench._gate.sides.sources import find_base, find_head
from projects import PYPROJECT, git, workspace_of

pytestmark = pytest.mark.slow


@pytest.fixture
def light(light_installation, cli):
    def run(*arguments):
        command = [light_installation / "lensbench", *arguments]
        return subprocess.run(command, capture_output=True, text=True)

    return run


def test_history_draws_no_figure_and_says_so(light, suite):
    suite.commit()
    suite.edit("0.05", "0.1", "src/mine/work.py")
    suite.commit()
    done = light("history", "main~1..main", "--pytest", "tests", "--python", sys.executable)
    assert done.stdout.startswith("Steps at 1 commit"), done.stderr
    assert "No figure was drawn" in done.stderr


def test_the_report_has_the_packages_that_were_measured(light, suite):
    suite.commit()
    done = light("check", "--pytest", "tests", "--python", sys.executable, "--json")
    report = json.loads(done.stdout)
    assert report["environments"]["head"]["packages"]["pytest"] == pytest.__version__
    assert "numpy" in report["machine"]["libraries"]


@pytest.mark.parametrize("machine_differs", [False, True])
def test_compare_reads_sweeps(light, machine_differs):
    for name, cost in (("old", 1e-8), ("new", 3e-8)):
        run = made_run({"dct": lambda n, cost=cost: cost * n**2, "scipy": lambda n: 1e-7 * n**2})
        if machine_differs:
            run = replace(run, machine=replace(run.machine, fingerprint=name))
        write_run(run, name)
    done = light("compare", "old", "new")
    assert done.returncode == 1, done.stderr


def test_compare_takes_no_two_of_githubs_runners_for_one_machine(light, samples):
    document = json.loads((samples / "pytest-benchmark.json").read_text())
    document["machine_info"]["node"] = "runnervmf4ws1"
    Path("old.json").write_text(json.dumps(document))
    document["benchmarks"][0]["stats"]["median"] *= 3
    Path("new.json").write_text(json.dumps(document))
    done = light("compare", "old.json", "new.json")
    assert done.returncode == 2
    assert "GitHub's runners" in done.stdout


@pytest.mark.parametrize(
    "command",
    [
        "paper",
        "sweep",
        "peers",
        "advise 100",
        "simulate",
        "ensemble",
        "reconstruct a.csv",
        "plot a",
    ],
)
def test_any_other_command_says_what_to_install(light, command):
    done = light(*command.split())
    assert done.returncode == 2
    assert "without --no-deps" in done.stderr
    assert not Path("runs").exists()


@pytest.mark.parametrize(("edited", "projects"), [("src/mine/a.py", []), ("core/lib.rs", ["core"])])
def test_an_unchanged_compiled_package_from_a_wheel_is_a_dependency(
    project, tmp_path_factory, monkeypatch, edited, projects
):
    project.write(
        "core/pyproject.toml", PYPROJECT.replace("mine", "core").replace("back_end", "maturin")
    )
    project.commit()
    site = tmp_path_factory.mktemp("site")
    project.write(
        site / "core-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: core\nVersion: 1"
    )
    project.write(site / "core-1.dist-info/RECORD", "_core.abi3.so,,")
    monkeypatch.setenv("PYTHONPATH", str(site))
    project.write(edited, "")
    head = find_head(None)
    workspace = workspace_of(find_base("main", head), head, build=False)
    assert list(map(str, workspace.layout.projects.head)) == projects


@pytest.mark.skipif(not shutil.which("git-lfs"), reason="needs Git LFS")
def test_base_downloads_no_lfs_object_that_head_has_as_a_pointer(project):
    git("lfs", "install", "--local")
    project.write(".gitattributes", "*.bin filter=lfs -text")
    pointer = f"version https://git-lfs.github.com/spec/v1\noid sha256:{64 * 'a'}\nsize 9\n"
    project.write("large.bin", pointer)
    project.commit()
    base = find_base("main", find_head(None))
    assert (base.top / "large.bin").read_text() == pointer
