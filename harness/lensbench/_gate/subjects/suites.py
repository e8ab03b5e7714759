"""Check a project's pytest-benchmark suite: the same tests against each side's code.

The tests are head's. One that cannot run on base's code, say because its file now imports
something new, is timed as base has it.
"""

import math
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lensbench._gate.cases import FIRST_SETUP, Case, pair_seconds, soak_seconds
from lensbench._gate.pairs import Evidence, Pair, Sampler, fresh_pair, turn_sizes
from lensbench._gate.settings import GateSettings
from lensbench._gate.sides.launch import SIDES, Launcher, Tree
from lensbench._gate.sides.staging import stage
from lensbench._output.progress import Progress
from lensbench._timing.clock import Sample
from lensbench._timing.failures import WorkerError

_PEDANTIC_TURNS = 24  # a pedantic benchmark's rounds are dealt into about this many
_FEWEST_TURNS = 8  # with fewer, a short test is run again


class _EndedError(Exception):
    """A test ended on one side while it was being timed."""

    def __init__(self, side: int, reply: dict[str, Any]) -> None:
        super().__init__(f"{SIDES[side]}: {reply['message']}")
        self.side, self.reply = side, reply


@dataclass(frozen=True)
class _Arena:
    """Both sides' code, with the tests of one of them."""

    trees: list[Tree]
    tests: list[str]
    errors: dict[str, str]


class _Visit:
    """One run of one test on both sides. ``ends`` has what each side said when it was over."""

    def __init__(self, pair: Pair, test: str) -> None:
        self._pair = pair
        self.ready: dict[int, dict[str, Any]] = {}
        self.ends: dict[int, dict[str, Any]] = {}
        for side in pair.order:
            reply = self._call(side, "enter", test)
            (self.ends if "outcome" in reply else self.ready)[side] = reply

    def _call(self, side: int, name: str, *arguments: Any) -> Any:
        try:
            return self._pair.call(side, name, *arguments)
        except WorkerError as error:
            return {"outcome": "died", "message": str(error).partition(": ")[2]}

    def sampler(self, seconds: float) -> tuple[Sampler, float]:
        """Also the number of turns. A pedantic benchmark takes all its rounds."""
        estimates = [each["seconds"] for each in self.ready.values()]
        if None in estimates:
            loops, turns = max(1, (self.ready[1]["rounds"] or 1) // _PEDANTIC_TURNS), math.inf
        else:
            loops, turns = turn_sizes(estimates, seconds)

        def sample(side: int) -> Sample | None:
            reply = None if side in self.ends else self._call(side, "sample", loops)
            if isinstance(reply, dict):
                self.ends[side] = reply
            return Sample(*reply) if isinstance(reply, tuple) else None

        return sample, turns

    def leave(self) -> list[dict[str, Any]]:
        """Return each side's outcome, which is "timed" if it timed something and passed."""
        for side in (0, 1):
            if side not in self.ends:
                self.ends[side] = self._call(side, "leave")
            if self.ends[side]["outcome"] == "passed":
                self.ends[side]["outcome"] = "timed" if side in self.ready else "skipped"
        return [self.ends[0], self.ends[1]]


class Suite:
    def __init__(self, launcher: Launcher, settings: GateSettings) -> None:
        self._launcher, self._settings = launcher, settings
        self._arenas: dict[int, _Arena] = {}
        self._home: dict[Case, int] = {}  # whose tests each case runs
        head = launcher.sides[1]
        self._paths = [
            _relative(path, head.folders[0], head.repository) for path in settings.pytest
        ]

    def _arguments(self, tree: Tree, scratch: str) -> tuple[str, list[str]]:
        side = self._launcher.sides[tree.side]
        place = tree.top / side.folders[0].relative_to(side.top)
        paths = [path for path in self._paths if (place / path.partition("::")[0]).exists()]
        options = [
            f"--rootdir={place}",
            f"--confcutdir={tree.top}",
            f"--basetemp={scratch}/{tree.side}",
        ]
        keyword = [f"-k={self._settings.keyword}"] if self._settings.keyword else []
        return str(place), [*options, *keyword, "--", *paths] if paths else []

    def _collect(self, tree: Tree) -> dict[str, Any]:
        with (
            tempfile.TemporaryDirectory() as scratch,
            closing(self._launcher.start(tree)) as worker,
        ):
            place, arguments = self._arguments(tree, scratch)
            if not arguments:
                return {"tests": [], "files": [], "errors": {}}
            try:
                found: dict[str, Any] = worker.call("collect", place, arguments)
            except WorkerError as error:
                if "No module named 'pytest" in str(error):
                    raise ValueError("--pytest needs pytest-benchmark. Install it.") from None
                raise WorkerError(error.kind, f"{SIDES[tree.side]}: {error}") from None
            for message in found["errors"].values() or [None]:
                self._launcher.account(worker, tree, message and WorkerError("raised", message))
            return found

    def _arena(self, owner: int) -> _Arena:
        tests = self._launcher.sides[owner]
        found = self._collect(own := stage(self._launcher, owner, tests))
        files = {
            Path(f).relative_to(own.top) for f in found["files"] if Path(f).is_relative_to(own.top)
        }
        trees = [stage(self._launcher, side, tests, files) for side in (0, 1)] if files else []
        return _Arena(trees, found["tests"], found["errors"])

    @contextmanager
    def _pair(self, owner: int, index: int) -> Iterator[tuple[Pair, list[dict[str, str]]]]:
        """A pair with the tests collected, and each side's errors in doing so."""
        trees = self._arenas[owner].trees
        with (
            tempfile.TemporaryDirectory() as scratch,
            fresh_pair(self._launcher, trees, index) as pair,
        ):
            found = pair.on_both(
                lambda s: pair.call(s, "collect", *self._arguments(trees[s], scratch))
            )
            yield pair, [each["errors"] for each in found]
            for side in (0, 1):
                with suppress(WorkerError):
                    pair.call(side, "finish")  # the session's fixtures may have things to stop

    def _try(
        self, owner: int, cases: list[Case], progress: Progress
    ) -> dict[Case, list[dict[str, Any]]]:
        """Run each test once on both sides. After a crash, the rest get new workers."""
        waiting, outcomes = cases[::-1], {}
        while waiting:
            with self._pair(owner, 0) as (pair, errors):
                while waiting and pair.alive:
                    case = waiting.pop()
                    progress(1 - len(waiting) / len(cases), f"checking {case.name}")
                    visit = _Visit(pair, case.name)
                    if len(visit.ready) == 2:
                        case.learn(pair.soak(visit.sampler(0)[0], soak_seconds(len(cases))))
                    outcomes[case] = ends = visit.leave()
                    for side, end in enumerate(ends):
                        if end["outcome"] == "absent" or "" in errors[side]:
                            file = case.name.partition("::")[0]
                            end["message"] = errors[side].get(file) or errors[side].get(
                                "", "not collected"
                            )
                        if end["outcome"] != "died":
                            failed = end["outcome"] in ("absent", "raised")
                            pair.account(
                                side, WorkerError("raised", end["message"]) if failed else None
                            )
        return outcomes

    def first_look(self, progress: Progress) -> list[Case]:
        head = self._launcher.sides[1]
        for path in self._paths:
            if not any(
                (s.folders[0] / path.partition("::")[0]).exists() for s in self._launcher.sides
            ):
                raise ValueError(
                    f"--pytest {path} is not in {head.name}. Give a file or folder of tests."
                )
        old, new = self._arenas[0], self._arenas[1] = self._arena(0), self._arena(1)
        broken = [
            Case(file or "pytest", verdict="broken", notes=[f"head: {error}"])
            for file, error in new.errors.items()
        ]
        cases = [Case(test) for test in dict.fromkeys([*new.tests, *old.tests])]
        if not (cases or broken):
            raise ValueError(
                "pytest finds no test that uses the benchmark fixture. Check --pytest and -k."
            )

        first = self._try(1, [case for case in cases if case.name in new.tests], progress)
        again = [
            case
            for case in cases
            if case.name in old.tests and (case not in first or _needs_second_look(*first[case]))
        ]
        second = self._try(0, again, progress)
        for case in cases:
            self._home[case] = _judge(case, first.get(case), second.get(case), old.errors)
        return broken + sorted(cases, key=lambda case: case.labels.get("group") or "")

    def measure(self, waiting: Sequence[Case], index: int) -> None:
        for owner in (1, 0):
            cases = [case for case in waiting if self._home.get(case) == owner]
            if cases := sorted(cases, key=lambda case: case.alone):
                try:
                    self._measure(owner, cases, index)
                except WorkerError as error:
                    for case in cases:
                        case.settle("broken", str(error))

    def _measure(self, owner: int, cases: list[Case], index: int) -> None:
        with self._pair(owner, index) as (pair, _):
            for case in cases:
                if case.alone:
                    pair.share_a_core()
                try:
                    case.add(_evidence(pair, case, pair_seconds(len(cases))))
                except _EndedError as error:
                    wrong = error.side == 1 and error.reply["outcome"] == "wrong"
                    case.settle("wrong" if wrong else "broken", str(error))
                if not pair.alive:
                    return
            pair.on_both(pair.account)


def _relative(path: str, place: Path, repository: Path | None) -> str:
    """The path as it is inside a copy of the project."""
    file, mark, node = path.partition("::")
    if not Path(file).is_absolute():
        return path
    for top in filter(None, (place, repository and Path.cwd())):
        if Path(file).resolve().is_relative_to(top):
            return f"{Path(file).resolve().relative_to(top)}{mark}{node}"
    raise ValueError(f"--pytest {path} is outside {place}. Give a path inside the project.")


def _evidence(pair: Pair, case: Case, seconds: float) -> Evidence:
    evidence = Evidence([[]])
    while (
        len(turns := evidence.turns) < _FEWEST_TURNS
        and sum(t[1].total for t in turns) < seconds / 2
    ):
        visit, run = _Visit(pair, case.name), []
        if len(visit.ready) == 2:
            run = pair.take_turns(*visit.sampler(seconds), case.calls)
        ends = visit.leave()
        if failed := [side for side in (1, 0) if ends[side]["outcome"] != "timed" or not run]:
            if turns and pair.alive:  # a test need not bear being run twice in one process
                break
            raise _EndedError(failed[0], ends[failed[0]])
        evidence.runs[0] += run
        first = [visit.ready[side]["first"] or run[0][side].total for side in (0, 1)]
        evidence.starts.setdefault(FIRST_SETUP, first)
    return evidence


def _needs_second_look(base: dict[str, Any], head: dict[str, Any]) -> bool:
    return bool(head["outcome"] == "skipped") or (
        head["outcome"] == "timed" and base["outcome"] != "timed"
    )


def _judge(
    case: Case,
    with_heads: list[dict[str, Any]] | None,
    with_bases: list[dict[str, Any]] | None,
    base_errors: dict[str, str],
) -> int:
    """Settle what needs no timing, from how each side's test went. Returns whose test to time."""
    base, head = with_heads or [{"outcome": "absent", "message": "no such benchmark"}] * 2
    case.labels = {name: head[name] for name in ("group", "extra_info") if head.get(name)}
    earlier = [end["outcome"] for end in with_bases or ()]
    if head["outcome"] in ("absent", "skipped") and (
        with_heads is None or head["outcome"] == "skipped"
    ):
        ran = earlier[:1] not in ([], ["skipped"]) or base["outcome"] == "timed"
        case.settle("gone" if ran else "skipped", f"head: {head['message']}")
    elif head["outcome"] != "timed":
        case.settle("wrong" if head["outcome"] == "wrong" else "broken", f"head: {head['message']}")
    elif base["outcome"] == "timed":
        return 1
    elif earlier == ["timed", "timed"]:
        case.notes.append("timed with base's test, since head's does not run on base")
        return 0
    elif earlier[:1] == ["skipped"] or not (
        earlier or {"", case.name.partition("::")[0]} & set(base_errors)
    ):
        case.settle("new", f"base: {base['message']}")
    else:
        case.settle("not compared", f"base: {base['message']}")
    return 1
