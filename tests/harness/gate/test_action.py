"""The steps of action.yml, run as GitHub would run them, with stand-ins for pip and for gh."""

import json
import os
import re
import shlex
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
import yaml

from projects import CODE, PYPROJECT, git

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[3]
ACTION = yaml.safe_load((ROOT / "action.yml").read_text())
PYTHON = shlex.quote(sys.executable)
NEEDS_LIBRARY = 'case "$LD_LIBRARY_PATH" in "$RUNNER_TEMP/lib"*) ;; *) exit 127;; esac;'
STAND_INS = {
    # Its "environment" is this folder of stand-ins. As in a container, it needs a library path.
    "own-python": f'{NEEDS_LIBRARY} mkdir -p "$4" && ln -sfn "$(dirname "$0")" "$4/bin"',
    "python": f'{NEEDS_LIBRARY} exec {PYTHON} "$@"',
    "pip": 'printf "%s\\0" "$@" > "$RUNNER_TEMP/pip-arguments"',
    "lensbench": """
        printf "%s\\0" "$@" > "$RUNNER_TEMP/check-arguments"
        env > "$RUNNER_TEMP/check-variables"
        test -n "$NO_REPORT" || echo "### Verdict $STATUS" > "$3/check.md"
        test -z "$SAYS" || echo "$SAYS" >&2
        exit "$STATUS"
    """,
    "gh": f'exec {PYTHON} -S "$RUNNER_TEMP/gh.py" "$@"',
}
GH = """
import json, os, pathlib, sys
store = pathlib.Path(os.environ["RUNNER_TEMP"], "comments.json")
comments = json.loads(store.read_text())
assert os.environ["GH_TOKEN"] == os.environ["GH_ENTERPRISE_TOKEN"] == "the-token"
_, command, url, *options = sys.argv
path = url.removeprefix("api/repos/owner/mine/issues/")
if (command, path, options) == ("api", "7/comments", ["--paginate", "--slurp"]):
    print(json.dumps([[each] for each in comments] or [[]]))  # a page for each
    sys.exit()
if os.environ.get("READ_ONLY"):
    sys.exit("gh: Resource not accessible by integration (HTTP 403)")
if (path, options) == ("7/comments", ["--method", "POST", "--input", "-"]):
    comments.append({"id": len(comments), "user": {"login": "github-actions[bot]"}})
    comment = comments[-1]
else:
    assert options == ["--method", "PATCH", "--input", "-"]
    comment = comments[int(path.removeprefix("comments/"))]
comment.update(json.load(sys.stdin))
store.write_text(json.dumps(comments))
print(json.dumps(comment))
"""


@dataclass(frozen=True)
class Job:
    """``arguments`` are those that lensbench was given."""

    failed: bool
    log: str
    summary: str
    outputs: dict[str, str]
    arguments: list[str]

    def option(self, flag):
        return self.arguments[self.arguments.index(flag) + 1] if flag in self.arguments else None


class Runner:
    """Its repository has a pull request of two commits, merged into a main that has moved on."""

    def __init__(self, folder, project):
        self.temp = folder
        self.workspace = folder / "workspace"
        (folder / "bin").mkdir()
        for name, script in STAND_INS.items():
            self.stand_in(name, script)
        (folder / "gh.py").write_text(GH)
        self.save_comments([])

        self.commits = {}
        for name, branch in {"fork": "main", "first": "topic", "second": "topic"}.items():
            git("checkout", "-qB", branch)
            self._commit(project, name)
        git("checkout", "-q", "main")
        self._commit(project, "main")
        git("checkout", "-q", "--detach")
        git("merge", "-q", "--no-ff", "-m", "merge", "topic")
        self.commits["merge"] = git("rev-parse", "HEAD").strip()
        git("update-ref", "refs/pull/7/merge", "HEAD")
        git("init", "-q", self.workspace)
        git("-C", self.workspace, "remote", "add", "origin", Path.cwd().as_uri())
        self.checkout("merge")

    def _commit(self, project, name):
        project.write(f"{name}.md", name)
        project.commit()
        self.commits[name] = git("rev-parse", "HEAD").strip()

    def checkout(self, name):
        """One commit and no history, which is what actions/checkout gives."""
        git("-C", self.workspace, "fetch", "-q", "--depth=1", "origin", self.commits[name])
        git("-C", self.workspace, "checkout", "-q", "FETCH_HEAD")

    def stand_in(self, name, script):
        (self.temp / "bin" / name).write_text(f"#!/bin/sh\n{script}\n")
        (self.temp / "bin" / name).chmod(0o755)

    def comments(self):
        return json.loads((self.temp / "comments.json").read_text())

    def save_comments(self, comments):
        (self.temp / "comments.json").write_text(json.dumps(comments))

    def _variables(self, kind):
        return os.environ | {
            "PATH": f"{self.temp / 'bin'}{os.pathsep}{os.environ['PATH']}",
            "RUNNER_TEMP": str(self.temp),
            "GITHUB_ACTION_PATH": str(ROOT),
            "GITHUB_API_URL": "api",
            "GITHUB_EVENT_NAME": kind,
            "GITHUB_EVENT_PATH": str(self.temp / "event"),
            "GITHUB_JOB": "gate",
            "GITHUB_OUTPUT": str(self.temp / "output"),
            "GITHUB_REPOSITORY": "owner/mine",
            "GITHUB_RUN_ID": "99",
            "GITHUB_SERVER_URL": "server",
            "GITHUB_SHA": self.commits["merge"],
            "GITHUB_STEP_SUMMARY": str(self.temp / "summary"),
            "GITHUB_WORKFLOW": "Performance",
            "STATUS": "0",
        }

    def run(self, kind="pull_request", event=None, matrix=None, variables=None, **given):
        for name in ("output", "summary", "check-arguments"):
            (self.temp / name).write_text("")
        (self.temp / "event").write_text(json.dumps(event or {"pull_request": {"number": 7}}))
        inputs = {name: each.get("default", "") for name, each in ACTION["inputs"].items()}
        inputs |= {"pytest": "tests"} | {k.replace("_", "-"): v for k, v in given.items()}
        known = {
            "toJSON(inputs)": json.dumps(inputs),
            "toJSON(matrix)": json.dumps(matrix),
            "inputs.working-directory": inputs["working-directory"],
            "github.token": "the-token",
            "steps.python.outputs.python-path": str(self.temp / "bin/own-python"),
        }

        def evaluated(text):
            return re.sub(r"\$\{\{ (.*?) \}\}", lambda found: known[found[1]], text)

        log = ""
        for step in (step for step in ACTION["runs"]["steps"] if "run" in step):
            own = {name: evaluated(value) for name, value in step.get("env", {}).items()}
            done = subprocess.run(
                ["bash", "--noprofile", "--norc", "-eo", "pipefail", "-c", step["run"]],
                cwd=self.workspace / evaluated(step.get("working-directory", ".")),
                env=self._variables(kind) | (variables or {}) | own,
                capture_output=True,
                text=True,
            )
            log += done.stdout + done.stderr
            if done.returncode:
                break
            for line in (self.temp / "output").read_text().splitlines():
                name, _, value = line.partition("=")
                known.setdefault(f"steps.{step.get('id')}.outputs.{name}", value)
        assert "Traceback" not in log
        outputs = {
            name: known.get(each["value"].strip("${ }")) for name, each in ACTION["outputs"].items()
        }
        summary = (self.temp / "summary").read_text()
        arguments = (self.temp / "check-arguments").read_text().split("\0")[:-1]
        return Job(done.returncode != 0, log, summary, outputs, arguments)


@pytest.fixture
def runner(suite, tmp_path_factory):
    return Runner(tmp_path_factory.mktemp("the runner"), suite)


def test_no_script_has_an_expression_pasted_into_it():
    assert "${{" not in "".join(step.get("run", "") for step in ACTION["runs"]["steps"])


def test_a_pull_request_in_a_shallow_checkout(runner):
    job = runner.run()
    assert not job.failed
    assert (runner.temp / "pip-arguments").read_text().split("\0")[-3:-1] == [
        "--no-deps",
        str(ROOT),
    ]
    assert "msgspec" in (runner.temp / "lensbench/gate.txt").read_text()
    assert job.option("--base") == runner.commits["main"]
    assert runner.commits["first"] in git("-C", runner.workspace, "rev-list", "HEAD")
    assert job.summary == "### Verdict 0\n"
    assert job.outputs["status"] == "0"
    assert Path(job.outputs["report"], "check.md").read_text() == job.summary
    assert "the-token" not in (runner.temp / "check-variables").read_text()
    assert runner.comments() == []


def test_a_checkout_of_the_branch_itself_is_not_compared_with_its_last_commit(runner):
    runner.checkout("second")
    assert runner.run().option("--base") == runner.commits["main"]


@pytest.mark.parametrize(("created", "base"), [(False, "fork"), (True, "main")])
def test_a_push_is_compared_with_what_was_before_it(runner, created, base):
    runner.checkout("second")
    before = "0" * 40 if created else runner.commits["fork"]
    event = {"created": created, "before": before, "repository": {"default_branch": "main"}}
    job = runner.run("push", event, comment="true")
    assert job.option("--base") == runner.commits[base]
    assert runner.comments() == []


def test_a_merge_group_is_compared_with_its_parent(runner):
    job = runner.run("merge_group", {"merge_group": {"base_sha": runner.commits["main"]}})
    assert job.option("--base") == runner.commits["main"]


def test_a_base_that_is_given_is_fetched(runner):
    assert runner.run("schedule", base="origin/topic").option("--base") == runner.commits["second"]


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"kind": "schedule"}, "Give the input base"),
        ({"base": "nowhere"}, "could not be fetched"),
        ({"pytest": ""}, "Name the benchmarks"),
        ({"args": "-k 'open"}, "Check its quotes"),
        ({"args": "--out=here"}, "The output report"),
        ({"variables": {"NO_REPORT": "1", "STATUS": "1"}}, "log says why"),
        ({"variables": {"NO_REPORT": "1", "SAYS": "Error: It has no pytest."}}, "It has no pytest"),
    ],
)
def test_a_check_that_cannot_be_run_has_status_2_and_a_report(runner, given, words):
    job = runner.run(**given)
    assert job.failed
    assert job.outputs["status"] == "2"
    assert words in job.summary


def test_a_plain_project_is_installed_with_what_its_tests_need(runner):
    extras = '[project.optional-dependencies]\ntest = ["hypothesis>=6"]'
    (runner.workspace / "pyproject.toml").write_text(PYPROJECT + extras)
    (runner.workspace / "requirements.txt").write_text("numpy")
    job = runner.run()
    command = "pip install -e . -r requirements.txt 'hypothesis>=6' pytest-benchmark"
    assert job.option("--install") == command
    assert job.option("--python") == "python3"


@pytest.mark.parametrize(
    ("setting", "given", "python", "install"),
    [
        ("", {"python": "mine"}, "mine", None),
        ("", {"args": "--isolate"}, "python3", None),
        ("install = 'make'", {}, "python3", None),
        (f"python = '{sys.executable}'", {}, None, None),
        ("python = '.absent/bin/python'", {}, "python3", "pip install pytest-benchmark"),
    ],
    ids=["python", "isolate", "its own install", "its own python", "a python that is absent"],
)
def test_only_what_was_not_chosen_is_filled_in(runner, setting, given, python, install):
    settings = f"[tool.lensbench]\npytest = ['.']\n{setting}"
    (runner.workspace / "tests/pyproject.toml").write_text(settings)
    job = runner.run(pytest="", working_directory="tests", **given)
    assert not job.failed
    assert job.option("--pytest") is None
    assert job.option("--python") == python
    assert job.option("--install") == install


def test_inputs_arrive_as_they_were_written(runner):
    odd = """a "b" 'c' $HOME `pwd`; *"""
    job = runner.run(pytest=f"{odd}\n\nmore\n", install=odd, shard="2/4", args="-k 'a or b' -- $X")
    expected = ["--pytest", odd, "--pytest", "more", "--install", odd, "--shard", "2/4"]
    assert job.arguments[-12:] == [*expected, "-k", "a or b", "--", "$X"]


@pytest.mark.parametrize(
    ("status", "given", "fails"),
    [
        ("3", {}, True),
        ("3", {"fail_on": "1, 2"}, False),
        ("1", {"fail_on": "1, 2"}, True),
        ("1", {"fail_on": "none"}, False),
    ],
)
def test_fail_on_chooses_the_statuses_that_fail_the_job(runner, status, given, fails):
    job = runner.run(variables={"STATUS": status}, **given)
    assert job.failed == fails
    assert job.outputs["status"] == status


def test_an_interrupted_check_fails(runner):
    assert runner.run(variables={"STATUS": "130"}).failed


@pytest.mark.parametrize("given", [{"fail_on": "regression"}, {"fail_on": ""}, {"comment": "yes"}])
def test_a_slip_in_an_input_fails_before_the_check(runner, given):
    job = runner.run(**given)
    assert job.failed
    assert "::error" in job.log
    assert job.arguments == []


def test_one_comment_is_kept_up_to_date_and_a_copy_is_left_alone(runner):
    runner.run(comment="true", variables={"STATUS": "1"})
    (first,) = runner.comments()
    assert "### Verdict 1" in first["body"]
    copy = first | {"user": {"login": "someone"}}
    runner.save_comments([copy, first | {"id": 1}])
    runner.run(comment="true", args="--accept '*'")
    theirs, ours = runner.comments()
    assert theirs == copy
    assert "### Verdict 0" in ours["body"]
    assert "(server/owner/mine/actions/runs/99)" in ours["body"]


def test_each_shard_and_job_has_a_comment_of_its_own(runner):
    others = [{"shard": "2/2"}, {"matrix": {"os": "a"}}, {"variables": {"GITHUB_JOB": "other"}}]
    for given in [{}, *others]:
        runner.run(comment="true", **given)
    assert len(runner.comments()) == 4


@pytest.mark.parametrize(("status", "fails"), [("0", False), ("1", True)])
def test_a_token_that_may_not_write_changes_no_verdict(runner, status, fails):
    job = runner.run(comment="true", variables={"READ_ONLY": "1", "STATUS": status})
    assert job.failed == fails
    assert "::warning title=lensbench::No comment was written" in job.log


def test_the_real_gate_takes_the_action_s_arguments(real_runner):
    runner = real_runner
    job = runner.run(python=sys.executable)
    assert job.summary.startswith("### Pass"), job.log
    assert f"Base: {runner.commits['main'][:10]}." in job.summary
    assert json.loads(Path(job.outputs["report"], "check.json").read_text())["status"] == 0


def test_solvers_get_the_whole_installation(runner):
    runner.run(pytest="", args="--methods mine.solver:make")
    assert "--no-deps" not in (runner.temp / "pip-arguments").read_text()


def test_windows_is_refused_in_a_sentence(runner):
    job = runner.run(variables={"RUNNER_OS": "Windows"})
    assert job.failed
    assert "needs Linux or macOS" in job.log


def test_a_poetry_project_is_installed_with_its_groups(runner):
    groups = """
        [tool.poetry.group.dev.dependencies]
        pytest = ">=7.2 <9"
        pytest-codspeed = "^3.1.0"
        tiny = { version = "^0.2.3", extras = ["fast"], python = ">=3.11" }
        near = "~1.4"
        local = { path = "../local" }
        [tool.poetry.group.docs.dependencies]
        sphinx = "*"
    """
    (runner.workspace / "pyproject.toml").write_text(PYPROJECT + groups)
    assert shlex.split(runner.run().option("--install"))[4:] == [
        "near>=1.4,<1.5",
        "pytest-benchmark",
        "pytest-codspeed>=3.1.0,<4",
        "pytest>=7.2,<9",
        "tiny[fast]>=0.2.3,<0.3; python_version >= '3.11'",
    ]


@pytest.fixture
def real_runner(runner, light_installation):
    """A runner whose Python cannot start without its library path, with lensbench's light form."""
    for name in ("python", "lensbench"):
        runner.stand_in(name, f'{NEEDS_LIBRARY} exec {light_installation / name} "$@"')
    return runner


def test_a_squash_in_a_queue_moves_a_shallow_submodule(real_runner, suite, tmp_path_factory):
    runner = real_runner
    allow = {"GIT_CONFIG_COUNT": "1", "GIT_CONFIG_KEY_0": "protocol.file.allow"}
    allow["GIT_CONFIG_VALUE_0"] = "always"
    submodule = ("-c", "protocol.file.allow=always", "submodule", "--quiet")
    library = tmp_path_factory.mktemp("library")
    git("-C", library, "init", "-q")
    suite.write(library / "cost.py", "SECONDS = 0.05")
    git("-C", library, "add", ".")
    git("-C", library, "commit", "-qm", "first")
    git("checkout", "-q", "main")
    git(*submodule, "add", library.as_uri(), "src/mine/vendor")
    check = "import os\nassert os.environ['LD_LIBRARY_PATH'] == 'jobs'\n"
    code = CODE.replace("0.05", "SECONDS")
    suite.write("src/mine/work.py", f"{check}from .vendor.cost import SECONDS\n{code}")
    suite.commit()
    base = git("rev-parse", "HEAD").strip()
    suite.write(library / "cost.py", "SECONDS = 0.1")
    git("-C", library, "commit", "-qam", "second")
    git("-C", "src/mine/vendor", "pull", "-q")
    git("commit", "-qam", "Squash\n\n* Slow down\n\nLensbench-Accept: *double\n\n* Review")
    runner.commits["squash"] = git("rev-parse", "HEAD").strip()
    runner.checkout("squash")
    git("-C", runner.workspace, *submodule, "update", "--init", "--depth=1")

    event = {"merge_group": {"base_sha": base}}
    variables = allow | {"LD_LIBRARY_PATH": "jobs"}
    job = runner.run("merge_group", event, variables=variables, python=sys.executable)

    assert job.summary.startswith("### Pass, with 1 accepted change"), job.log
    assert "+100.0%" in job.summary
