"""Check solvers: the library's methods, and users' factories."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from lensbench._benchmark.cases import answers
from lensbench._benchmark.cases.methods import Method
from lensbench._benchmark.cases.problems import make_problem
from lensbench._benchmark.cases.solver_worker import Prepared, Task
from lensbench._benchmark.cases.workers import task_for, threads_for, warm_up
from lensbench._gate.cases import FIRST_SETUP, FIRST_USE, SETUP, Case, pair_seconds, soak_seconds
from lensbench._gate.pairs import Evidence, Pair, Sampler, Workers, fresh_pair, turn_sizes
from lensbench._gate.settings import GateSettings
from lensbench._gate.sides.launch import SIDES, Tree
from lensbench._gate.sides.sources import Side
from lensbench._gate.verdicts import Metrics, worsened
from lensbench._output.progress import Progress
from lensbench._timing.clock import Sample
from lensbench._timing.failures import WorkerError

_SIZES = {"kernel": (32,), "sor": (96,), "sor-plain": (32,), "dct": (256, 401), "dct-paper": (122,)}
_MASKED_SIZES = {"kernel": 20, "sor": 48}
_USUAL_SIZE, _USUAL_MASK = 128, "disc"
_LAYOUTS = 3  # set-ups in each process, each at another place in memory


@dataclass(frozen=True)
class _Job:
    """An ``optional`` one was not asked for, and is dropped if neither side can do it."""

    method: Method
    n: int
    field: str
    optional: bool = False

    def task(self, threads: int) -> Task:
        return task_for(self.method, make_problem((self.n, self.n), self.field), threads)


@dataclass(frozen=True)
class _Look:
    """What one side made of a job. ``state`` is "ok", "wrong" or the kind of its failure."""

    state: str
    message: str = ""
    seconds: float = 0.0


class Factories:
    def __init__(self, sides: Sequence[Side], settings: GateSettings, workers: Workers) -> None:
        self._settings, self._workers, self._sides = settings, workers, sides
        self._trees = [Tree(index, side.top) for index, side in enumerate(sides)]
        self._jobs: dict[Case, _Job] = {}

    def _methods(self, pair: Pair) -> list[Method]:
        named = list(map(Method, self._settings.methods))
        if named and all(":" in method.name for method in named):
            return named
        names: list[str] = []
        for side in (1, 0):
            if not self._sides[side].has_source("lensmass"):
                raise ValueError(
                    f"There is no lensmass in {self._sides[side].name}. Give a checkout that has "
                    "one, or your own code: --methods package.module:factory, or --pytest PATH."
                )
            names += [] if named else pair.call(side, "library_methods")
        methods = map(Method, dict.fromkeys(names))
        return named or [
            m for m in methods if m.takes_masks or self._settings.field in (None, "square")
        ]

    def _plan(self, methods: list[Method]) -> None:
        settings = self._settings
        for method in methods:
            for n in settings.sizes or _SIZES.get(method.name, (_USUAL_SIZE,)):
                self._jobs[Case(f"{method.label} N={n}")] = _Job(
                    method, n, settings.field or "square"
                )
            if method.takes_masks and not (settings.sizes or settings.field):
                n = _MASKED_SIZES.get(method.name, _USUAL_SIZE)
                case = Case(f"{method.label} N={n} {_USUAL_MASK}")
                self._jobs[case] = _Job(method, n, _USUAL_MASK, optional=":" in method.name)

    def _load(self, pair: Pair, job: _Job, side: int) -> float:
        """Import and compile, and return the time of the first small solve."""
        pair.call(side, "load", job.method)
        with pair.blame(side):
            return warm_up(pair.workers[side], job.method, job.field, self._settings.threads)

    def _look(self, pair: Pair, side: int, case: Case) -> _Look:
        """Everything that needs no clock. This also leaves FFTW's wisdom for later workers."""
        job = self._jobs[case]
        problem = make_problem((job.n, job.n), job.field)
        task = task_for(job.method, problem, self._settings.threads)
        prepared = pair.call(side, "prepare", "case", task)
        if fault := answers.fault(job.method, prepared.values, problem):
            return _Look("wrong", f"{SIDES[side]}: {fault}")
        exact = pair.call(side, "answer", "case", problem.exact)
        error = answers.errors(exact, exact, problem).exact_rms_error
        if error is None or not math.isfinite(error):
            return _Look("wrong", f"{SIDES[side]}: the answer for noise-free input is not finite")
        peak = pair.call(side, "first_use", task).peak_bytes
        case.metrics[side] = Metrics(None, None, error, prepared.iterations, peak)
        return _Look("ok", seconds=prepared.seconds)

    def _inspect(self, pair: Pair, case: Case) -> None:
        job = self._jobs[case]

        def loaded(side: int) -> WorkerError | None:
            try:
                self._load(pair, job, side)
            except WorkerError as error:
                return error
            return None

        looks = []
        for side, trouble in enumerate(pair.on_both(loaded)):
            try:
                if trouble is not None:
                    raise trouble
                looks.append(self._look(pair, side, case))
            except WorkerError as error:
                trouble = error
                looks.append(_Look(error.kind, str(error)))
            pair.account(side, trouble)
        _judge(case, looks[0], looks[1], job.optional)
        if case.verdict is None:
            case.alone = threads_for(job.method, self._settings.threads) == 1
            loops = turn_sizes([look.seconds for look in looks], 0)[0]
            case.learn(pair.soak(_sampler(pair, loops), soak_seconds(len(self._jobs))))

    def first_look(self, progress: Progress) -> list[Case]:
        """Inspect each case. A crash ends one case, and the rest get new workers."""
        waiting: list[Case] | None = None
        while waiting is None or waiting:
            with fresh_pair(self._workers, self._trees, 0) as pair:
                if waiting is None:
                    self._plan(self._methods(pair))
                    waiting = list(self._jobs)[::-1]
                while waiting and pair.alive:
                    case = waiting.pop()
                    progress(1 - len(waiting) / len(self._jobs), f"checking {case.name}")
                    try:
                        self._inspect(pair, case)
                    except WorkerError as error:
                        case.settle("broken", str(error))
        return [c for c, job in self._jobs.items() if not (job.optional and c.verdict == "skipped")]

    def measure(self, waiting: Sequence[Case], index: int) -> None:
        cases = sorted((case for case in waiting if case in self._jobs), key=lambda c: c.alone)
        if not cases:
            return
        case, found = cases[0], {}
        try:
            with fresh_pair(self._workers, self._trees, index) as pair:
                first_uses, saved = {}, 0.0
                for case in cases:
                    base, head = pair.on_both(partial(self._load, pair, self._jobs[case]))
                    # Cases share imports: what head spared an earlier one may fall to this one.
                    first_uses[case] = base, max(head - saved, min(base, head))
                    saved = max(0.0, saved + base - head)
                for case in cases:
                    if case.alone:
                        pair.share_a_core()
                    found[case] = self._evidence(pair, case, pair_seconds(len(cases)))
                    found[case].starts[FIRST_USE] = first_uses[case]
                pair.on_both(pair.account)
        except WorkerError as error:
            case.settle("broken", str(error))
            return
        for case, evidence in found.items():
            case.add(evidence)

    def _evidence(self, pair: Pair, case: Case, seconds: float) -> Evidence:
        task, evidence, setups = self._jobs[case].task(self._settings.threads), Evidence(), []
        for layout in range(_LAYOUTS):
            made: dict[int, Prepared] = {
                s: pair.call(s, "prepare", "case", task) for s in pair.order
            }
            both = made[0], made[1]
            setups.append([each.setup_seconds for each in both])
            evidence.starts.setdefault(
                FIRST_SETUP, [e.setup_seconds + e.first_seconds for e in both]
            )
            loops, turns = turn_sizes([each.seconds for each in both], seconds / _LAYOUTS)
            run = pair.take_turns(_sampler(pair, loops), turns, 0 if layout else case.calls)
            evidence.runs.append(run)
        evidence.starts = {SETUP: list(map(min, *setups))} | evidence.starts
        return evidence


def _sampler(pair: Pair, loops: int) -> Sampler:
    def sample(side: int) -> Sample:
        taken: Sample = pair.call(side, "sample", "case", loops)
        return taken

    return sample


def _judge(case: Case, base: _Look, head: _Look, optional: bool) -> None:
    """Settle what needs no timing."""
    lacking = ("absent", "declined")
    if optional and base.state != "ok" and "died" not in (base.state, head.state):
        case.settle("new" if head.state == "ok" else "skipped", base.message)
    elif head.state == "wrong":
        case.settle("wrong", head.message)
    elif head.state == "declined" and base.state in lacking:
        case.settle("skipped", head.message)
    elif head.state in lacking:
        case.settle("gone", head.message)
    elif head.state != "ok":
        case.settle("broken", head.message)
    elif base.state in lacking:
        case.settle("new", base.message)
    elif base.state == "wrong":
        case.settle("not compared", f"head is right, so not timed against {base.message}")
    elif base.state != "ok":
        case.settle("broken", base.message)
    elif reasons := worsened(*case.metrics):
        case.settle("regression", *reasons)
