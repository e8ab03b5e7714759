"""The steps of action.yml. They run beside a lensbench that was installed from this folder."""

import hashlib
import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass, fields
from itertools import takewhile
from pathlib import Path
from typing import Any

from lensbench._gate.check import project_options
from lensbench._gate.sides import packaging
from lensbench._gate.sides.git import SUBMODULE, commit_of, git, is_shallow, require_working_tree
from lensbench._gate.sides.sources import Side, find_head
from lensbench._output.errors import UsageError
from lensbench._output.tables import markdown_text, printable

_FAILURES = {"1", "2", "3"}
_NO_CHECK = 2  # the status of a run that could not be made
_REPORT = "check.md"
_AUTHOR = "github-actions[bot]"  # of what is written with a job's token


@dataclass(frozen=True)
class Inputs:
    """The action's inputs, as action.yml describes them. One that was not given is empty."""

    pytest: str
    install: str
    python: str
    base: str
    shard: str
    args: str
    working_directory: str
    fail_on: str
    comment: str
    label: str

    @property
    def failing(self) -> set[str]:
        return set(self.fail_on.replace(",", " ").split())


def read_inputs() -> Inputs:
    """A slip must not quietly make the gate advisory, so it fails the job whatever fail-on says."""
    given = json.loads(os.environ["LENSBENCH_INPUTS"])
    keys = [field.name.replace("_", "-") for field in fields(Inputs)]
    inputs = Inputs(*(given.get(key, "").strip() for key in keys))
    if inputs.fail_on != "none" and not (inputs.failing and inputs.failing <= _FAILURES):
        raise UsageError(f"fail-on is {inputs.fail_on!r}. Give some of 1 2 3, or none.")
    if inputs.comment not in ("true", "false"):
        raise UsageError(f"comment is {inputs.comment!r}. Give true or false.")
    return inputs


def read_event() -> Any:
    return json.loads(Path(os.environ["GITHUB_EVENT_PATH"]).read_bytes())


def annotate(level: str, message: str) -> None:
    print(f"::{level} title=lensbench::{printable(message).replace('%', '%25')}", flush=True)


def append(variable: str, text: str) -> None:
    """To one of the files that the runner reads after a step."""
    with Path(os.environ[variable]).open("a", encoding="utf-8") as file:
        file.write(text)


def fetch(name: str, *options: str, place: Path | None = None) -> bool:
    command = ["git", "fetch", "--quiet", "--no-tags", "--no-recurse-submodules", *options]
    return subprocess.run([*command, "--", "origin", name], cwd=place).returncode == 0


def fetch_submodules(commit: str, top: Path) -> None:
    """Fetch the commits that ``commit`` has of its submodules, which a shallow clone lacks."""
    for line in (git("ls-tree", "-rz", commit, place=top) or "").split("\0"):
        facts, _, path = line.partition("\t")
        if facts.startswith(SUBMODULE) and (top / path / ".git").exists():
            inner = facts.split()[2]
            if git("cat-file", "-e", inner, place=top / path) is None:
                fetch(inner, place=top / path)  # if this fails, the check says what is lacking
            fetch_submodules(inner, top / path)


def fetched(name: str) -> str:
    """Return the commit of that name. A checkout has few of them, and origin has the rest."""
    commit = commit_of(name) or commit_of(f"origin/{name}")
    if commit is None and fetch(name.removeprefix("origin/")):
        commit = commit_of("FETCH_HEAD")
    if commit is None:
        raise UsageError(
            f"{name} is not in the checkout, and could not be fetched. Check the input base, or "
            "give actions/checkout fetch-depth: 0."
        )
    return commit


def choose_base(given: str) -> str:
    if is_shallow():  # it lacks the parents, and the commits whose messages may accept a change
        fetch(fetched("HEAD"), "--unshallow")
    kind = os.environ["GITHUB_EVENT_NAME"]
    event = read_event()
    if given:
        return fetched(given)
    if kind == "pull_request":
        # The event's own base.sha can be older than what was merged, which hides regressions.
        merge = fetched(os.environ["GITHUB_SHA"])
        return fetched(f"{merge}^1")
    if kind == "merge_group":
        return fetched(event["merge_group"]["base_sha"])
    if kind == "push":
        # A new branch or tag has nothing before it.
        default = event["repository"]["default_branch"]
        return fetched(default if event["created"] else event["before"])
    raise UsageError(f"A {kind} event has no base of its own. Give the input base.")


def usual_install(head: Side) -> str:
    """With pip, which every environment has. Both sides run head's tests, and so need the same."""
    declared = packaging.dependencies(head)
    words = ["pip", "install"]
    if packaged := next(filter(packaging.is_packaged, head.folders), None):
        words += ["-e", os.path.relpath(packaged)]
    for file in declared.files:
        words += ["-r", os.path.relpath(file)]
    return shlex.join([*words, *sorted(declared.for_tests | {"pytest-benchmark"})])


def given_arguments(inputs: Inputs) -> list[str]:
    words = []
    for path in filter(None, map(str.strip, inputs.pytest.splitlines())):
        words += ["--pytest", path]
    flags = {"--python": inputs.python, "--install": inputs.install, "--shard": inputs.shard}
    for flag, value in flags.items():
        if value:
            words += [flag, value]
    try:
        return [*words, *shlex.split(inputs.args)]
    except ValueError as error:
        raise UsageError(f"The input args cannot be read: {error}. Check its quotes.") from None


def flags_in(words: list[str]) -> set[str]:
    own = takewhile(lambda word: word != "--", words)  # the rest are pytest's
    return {word[2:].partition("=")[0] for word in own if word.startswith("--")}


def times_solvers(given: list[str]) -> bool:
    """Say whether the check has solvers, which need all of lensbench's dependencies."""
    flags = flags_in(given)
    has_methods = bool(project_options(find_head(None)).get("methods"))
    return "methods" in flags or (has_methods and "pytest" not in flags)


def missing_arguments(given: list[str]) -> list[str]:
    """Fill in what neither the inputs nor [tool.lensbench] have chosen."""
    head = find_head(None)
    project = project_options(head)
    chosen = flags_in(given)
    chosen |= {name for name in ("pytest", "methods", "install", "isolate") if project.get(name)}
    # The project's setting may name an environment that only its developers' machines have.
    python = project.get("python")
    if python and (shutil.which(python) or Path(python).is_dir()):
        chosen.add("python")
    if "out" in chosen:
        raise UsageError("Leave --out out of args. The output report names the folder.")
    if not chosen & {"pytest", "methods"}:
        raise UsageError("Name the benchmarks, with the input pytest or in [tool.lensbench].")
    words = [] if "python" in chosen else ["--python", "python3"]
    if not chosen & {"python", "install", "isolate"}:
        words += ["--install", usual_install(head)]
    return words


def run_and_read_error(command: list[str | Path]) -> tuple[int, str]:
    """Run a command, and pass its messages on. Returns its status, and its last error."""
    error = ""
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, errors="replace") as process:
        for line in process.stderr or ():
            print(line, end="", file=sys.stderr, flush=True)
            if line.lower().startswith("error:"):
                error = line.partition(":")[2].strip()
    return process.returncode, error


def run_gate(inputs: Inputs, folder: Path) -> int:
    """Return the gate's status. Its report is then in the folder."""
    programs = Path(os.environ["RUNNER_TEMP"], "lensbench/bin")
    given = given_arguments(inputs)
    top = require_working_tree("Run actions/checkout before this action.")
    base = choose_base(inputs.base)
    fetch_submodules(base, top)
    words = ["--base", base, *missing_arguments(given), *given]
    if times_solvers(given):
        whole: list[str | Path] = [programs / "pip", "install", "--quiet", Path(__file__).parent]
        status, error = run_and_read_error(whole)
        if status:
            raise UsageError(f"lensbench's dependencies could not be installed: {error}")

    status, error = run_and_read_error([programs / "lensbench", "check", "--out", folder, *words])
    if not (folder / _REPORT).exists():
        raise UsageError(error or f"The check ended with status {status}. The job's log says why.")
    return status if status in range(4) else _NO_CHECK  # or else it was interrupted


def check(inputs: Inputs) -> int:
    """Succeed whatever the verdict, which is for `conclude`."""
    folder = Path(tempfile.mkdtemp(prefix="lensbench-report-", dir=os.environ["RUNNER_TEMP"]))
    report = folder / _REPORT
    try:
        status = run_gate(inputs, folder)
    except UsageError as error:
        print(f"Error: {printable(str(error))}", file=sys.stderr)
        # Without a report of its own, a comment would go on showing the last commit's verdict.
        text = f"### No verdict: the check could not be run\n\n{markdown_text(str(error))}\n"
        report.write_text(text, encoding="utf-8")
        status = _NO_CHECK
    append("GITHUB_STEP_SUMMARY", report.read_text(encoding="utf-8"))
    append("GITHUB_OUTPUT", f"status={status}\nreport={folder}\n")
    return 0


def job_name(inputs: Inputs) -> str:
    """It stays the same from one commit to the next, and tells a pull request's checks apart."""
    matrix = json.loads(os.environ["LENSBENCH_MATRIX"] or "null") or {}
    parts = [os.environ["GITHUB_WORKFLOW"], os.environ["GITHUB_JOB"]]
    parts += [f"{key} {value}" for key, value in matrix.items()]
    parts += [inputs.working_directory, inputs.pytest, inputs.shard, inputs.label]
    return ", ".join(part for part in parts if part not in ("", "."))


def github(path: str, *options: str, body: str | None = None) -> Any:
    url = f"{os.environ['GITHUB_API_URL']}/repos/{os.environ['GITHUB_REPOSITORY']}/{path}"
    sent = json.dumps({"body": body}).encode()
    return json.loads(subprocess.check_output(["gh", "api", url, *options], input=sent))


def comment(number: int, report: str, job: str) -> None:
    mark = f"<!-- lensbench {hashlib.sha256(job.encode()).hexdigest()[:16]} -->"
    repository = f"{os.environ['GITHUB_SERVER_URL']}/{os.environ['GITHUB_REPOSITORY']}"
    run = f"{repository}/actions/runs/{os.environ['GITHUB_RUN_ID']}"
    body = f"{mark}\n{report}\n<sub>lensbench in [{markdown_text(job[:200])}]({run})</sub>\n"
    thread = f"issues/{number}/comments"
    comments = [entry for page in github(thread, "--paginate", "--slurp") for entry in page]
    # Anyone can copy the mark into a comment of their own.
    marked = [comment for comment in comments if comment["body"].startswith(mark)]
    ours = [comment["id"] for comment in marked if comment["user"]["login"] == _AUTHOR]
    method, path = ("PATCH", f"issues/comments/{ours[0]}") if ours else ("POST", thread)
    github(path, "--method", method, "--input", "-", body=body)


def conclude(inputs: Inputs) -> int:
    status = os.environ["LENSBENCH_STATUS"]
    report = Path(os.environ["LENSBENCH_REPORT"], _REPORT).read_text(encoding="utf-8")
    pull_request = read_event().get("pull_request")
    if inputs.comment == "true" and pull_request:
        try:
            comment(pull_request["number"], report, job_name(inputs))
        except (OSError, subprocess.CalledProcessError):
            annotate(
                "warning",
                "No comment was written, so see the job's summary. A comment needs gh, and the "
                "permission pull-requests: write, which a pull request from a fork does not get.",
            )
    fails = status in inputs.failing
    if status != "0":
        message = f"The check ended with status {status}. The job's summary has the report."
        annotate("error" if fails else "warning", message)
    return int(fails)


if __name__ == "__main__":
    try:
        asked = read_inputs()
    except UsageError as error:
        annotate("error", str(error))
        sys.exit(1)
    step = {"check": check, "conclude": conclude}[sys.argv[1]]
    sys.exit(step(asked))
