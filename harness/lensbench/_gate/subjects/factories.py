"""Check solvers: the library's methods, and users' factories."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, Literal

from lensbench._benchmark.cases import running
from lensbench._benchmark.cases.methods import PEERS, Method
from lensbench._benchmark.cases.problems import make_problem
from lensbench._benchmark.cases.solver_worker import Prepared, SolverWorker, Task
from lensbench._gate import turns
from lensbench._gate.cases import Case, pair_seconds, soak_seconds
from lensbench._gate.settings import GateSettings
from lensbench._gate.sides.roles import Both, LackingError, Role, SideError
from lensbench._gate.sides.sources import Side
from lensbench._gate.turns import Evidence, Measure
from lensbench._gate.verdicts import Metrics, is_less_accurate, worsened
from lensbench._output.progress import Progress
from lensbench._timing.clock import Sample
from lensbench._timing.failures import Failure
from lensbench._timing.tracing import FunctionTime
from lensmass import Traits

from . import PROFILE_ROUNDS, PROFILE_SECONDS, Profiles
from .solver_pairs import Pair, Workers, fresh_pair

# By the power of N in a method's time: sizes at which a call is short.
_SQUARE_SIZES = {4: 32, 3: 96}
_MASKED_SIZES = {4: 20, 3: 48}
_USUAL_SIZE = 128
# Where that rule would miss something: a padded size, one of the paper's good numbers, a slow loop.
_OWN_SIZES = {"dct": (256, 401), "dct-paper": (122,), "sor-plain": (32,)}
_USUAL_MASK = "disc"
_ALL = "all"  # as a method, it stands for all those of the library
_LAYOUTS = 3  # set-ups in each process, each at another place in memory
_LEAST_SOAK = 0.3  # seconds
_LEAST_PAIR = 0.09


@dataclass(frozen=True)
class _Job:
    """An ``optional`` one was not asked for, and is dropped if neither side can do it."""

    method: Method
    n: int
    field: str
    optional: bool = False


@dataclass(frozen=True)
class _Look:
    """What one side made of a job."""

    state: Literal["ok"] | Failure
    message: str = ""
    seconds: float = 0.0


class Factories:
    def __init__(self, sides: Both[Side], settings: GateSettings, workers: Workers) -> None:
        self._sides = sides
        self._settings = settings
        self._threads = settings.threads or 1
        self._workers = workers
        self._declared: dict[str, dict[str, Any] | None] = {}
        self._jobs: dict[Case, _Job] = {}
        self.cases: list[Case] = []

    def _methods(self, pair: Pair) -> list[Method]:
        labels = self._settings.methods or (_ALL,)
        named = [Method(label) for label in labels if label != _ALL]
        for method in named:
            if method.name in PEERS:
                raise ValueError(
                    f"{method.name} is part of the harness, not of either side. Leave it out."
                )
        if _ALL in labels or not all(method.is_factory for method in named):
            self._require_library()
            for role in reversed(Role):  # head's word counts
                self._declared = pair.call(role, SolverWorker.library_methods) | self._declared
        if _ALL not in labels:
            return named
        methods = [Method(name) for name in self._declared]
        if self._settings.field not in (None, "square"):
            methods = [method for method in methods if self._traits(method).takes_masks]
        return [*methods, *named]

    def _traits(self, method: Method) -> Traits:
        """As the sides declare them, since either may have a method that our library lacks."""
        declared = self._declared.get(method.name)
        if declared is None or method.is_factory:
            return method.traits
        known = {each.name for each in fields(Traits)}
        return Traits(**{name: value for name, value in declared.items() if name in known})

    def _require_library(self) -> None:
        for role in reversed(Role):
            side = self._sides[role]
            if not side.has_source("lensmass"):
                raise LackingError(
                    f"There is no lensmass in {side.name}. Give a checkout that has one, or your "
                    "own code: --methods package.module:factory, or --pytest PATH.",
                    role,
                )

    def _plan(self, methods: list[Method]) -> None:
        settings = self._settings
        jobs = {}
        for method in methods:
            traits = self._traits(method)
            usual = (_SQUARE_SIZES.get(traits.time_power, _USUAL_SIZE),)
            for n in settings.sizes or _OWN_SIZES.get(method.name, usual):
                jobs[f"{method.label} N={n}"] = _Job(method, n, settings.field or "square")
            if traits.takes_masks and not (settings.sizes or settings.field):
                n = _MASKED_SIZES.get(traits.time_power, _USUAL_SIZE)
                job = _Job(method, n, _USUAL_MASK, optional=method.is_factory)
                jobs[f"{method.label} N={n} {_USUAL_MASK}"] = job
        self._jobs = {Case(name): job for name, job in jobs.items() if settings.wants(name)}
        self.cases = list(self._jobs)

    def _task(self, case: Case) -> Task:
        job = self._jobs[case]
        return running.task_for(job.method, make_problem((job.n, job.n), job.field), self._threads)

    def _load(self, pair: Pair, case: Case, role: Role) -> float:
        """Import and compile, and return the time of the first small solve."""
        job = self._jobs[case]
        with pair.blaming(role):
            return running.load(pair.workers[role], job.method, job.field, self._threads)

    def _try_loading(self, pair: Pair, case: Case, role: Role) -> _Look | None:
        try:
            self._load(pair, case, role)
        except SideError as error:
            return _Look(error.kind, error.reason)
        return None

    def _look(self, pair: Pair, case: Case, role: Role) -> _Look:
        """Everything that needs no clock. This also leaves FFTW's wisdom for later workers."""
        job = self._jobs[case]
        problem = make_problem((job.n, job.n), job.field)
        task = running.task_for(job.method, problem, self._threads)
        worker = pair.workers[role]
        traits = self._traits(job.method)
        try:
            with pair.blaming(role):
                prepared = running.prepare(worker, "case", task, problem, traits=traits)
                rms_error = running.measure_errors(worker, "case", problem).exact_rms_error
                peak = worker.call(SolverWorker.first_use, task).peak_bytes
        except SideError as error:
            return _Look(error.kind, error.reason)
        case.metrics[role] = Metrics(None, None, rms_error, prepared.iterations, peak)
        return _Look("ok", seconds=prepared.seconds)

    def _inspect(self, pair: Pair, case: Case) -> None:
        job = self._jobs[case]
        failures = pair.on_both(partial(self._try_loading, pair, case))
        looks = Both(*(failures[role] or self._look(pair, case, role) for role in Role))
        for role, look in zip(Role, looks, strict=True):
            if look.state == "wrong":  # a build would not help that
                pair.account(role)
            elif look.state != "died":
                pair.account(role, look.message)
        _judge(case, looks.base, looks.head, job.optional)
        if case.verdict is not None:
            return
        base = case.metrics[Role.BASE]
        head = case.metrics[Role.HEAD]
        if not self._settings.two_sided:
            case.worse = worsened(base, head)
            case.may_be_accepted = not is_less_accurate(base, head)
        case.single_threaded = running.threads_for(job.method, self._threads) == 1
        loops = turns.loops_in_a_turn(max(look.seconds for look in looks))
        seconds = soak_seconds(len(self._jobs), _LEAST_SOAK)

        def soaked(role: Role) -> Sequence[Sample]:
            return turns.soak(lambda: pair.call(role, SolverWorker.sample, "case", loops), seconds)

        case.learn(pair.on_both(soaked))

    def first_look(self, progress: Progress) -> None:
        """A crash ends one case, and the rest get new workers."""
        waiting: list[Case] | None = None
        while waiting is None or waiting:
            with fresh_pair(self._workers, 0) as pair:
                if waiting is None:
                    self._plan(self._methods(pair))
                    waiting = list(self.cases)
                while waiting and pair.is_alive:
                    case = waiting.pop(0)
                    progress(1 - len(waiting) / len(self._jobs), f"checking {case.name}")
                    try:
                        self._inspect(pair, case)
                    except SideError as error:
                        case.break_by(error)
                    if self._jobs[case].optional and case.verdict == "skipped":
                        self.cases.remove(case)

    def measure(self, waiting: Sequence[Case], pair: int) -> None:
        cases = [case for case in waiting if case in self._jobs]
        if not cases:
            return
        current = cases[0]  # an error falls to this case
        first_uses = {}
        found = {}
        try:
            with fresh_pair(self._workers, pair) as workers:
                # Cases share imports. If head spares an earlier case one, it may fall to a later
                # case. So what head has saved so far is credited to it, as far as base's time.
                saved = 0.0
                for current in cases:
                    base, head = workers.on_both(partial(self._load, workers, current))
                    credited = max(head - saved, min(base, head))
                    first_uses[current] = Both(base, credited)
                    saved = max(0.0, saved + base - head)
                seconds = pair_seconds(len(cases), _LEAST_PAIR)
                for current in cases:
                    with turns.sharing_a_core(workers.children, pair, current.single_threaded):
                        found[current] = self._evidence(workers, current, seconds)
                    found[current].starts[Measure.FIRST_USE] = first_uses[current]
                workers.on_both(workers.account)
        except SideError as error:
            current.break_by(error)
            return
        for case, evidence in found.items():
            case.add(evidence)

    def _evidence(self, pair: Pair, case: Case, seconds: float) -> Evidence:
        task = self._task(case)
        evidence = Evidence()
        set_ups: list[Both[Prepared]] = []
        order = pair.order
        for layout in range(_LAYOUTS):
            made = Both.of(
                {role: pair.call(role, SolverWorker.prepare, "case", task) for role in order}
            )
            set_ups.append(made)
            call_seconds = max(each.seconds for each in made)
            loops = turns.loops_in_a_turn(call_seconds)
            least_calls = 0
            if layout == 0:  # one long run in a pair is enough to meet the stalls
                least_calls = case.least_calls
            count = turns.turns_to_fill(seconds / _LAYOUTS, call_seconds, loops, least_calls)
            run = [
                Both.of(
                    {role: pair.call(role, SolverWorker.sample, "case", loops) for role in roles}
                )
                for roles in turns.in_abba_order(order, count)
            ]
            evidence.runs.append(run)
            order = order[::-1]
        fastest = [min(made[role].setup_seconds for made in set_ups) for role in Role]
        first = [each.setup_seconds + each.first_seconds for each in set_ups[0]]
        evidence.starts = {Measure.SET_UP: Both(*fastest), Measure.FIRST_CALL: Both(*first)}
        return evidence

    def profiles(self, cases: Sequence[Case]) -> Iterator[Profiles]:
        for case in filter(self._jobs.__contains__, cases):
            with fresh_pair(self._workers, 0) as pair:
                yield self._profiles(pair, case)

    def _profiles(self, pair: Pair, case: Case) -> Profiles:
        task = self._task(case)
        pair.on_both(partial(self._load, pair, case))
        is_in_the_call = case.slower in (Measure.CALL, Measure.TOTAL)
        loops = 1
        if is_in_the_call:
            seconds = max(
                pair.call(role, SolverWorker.prepare, "case", task).seconds for role in Role
            )
            loops = max(turns.loops_in_a_turn(seconds, PROFILE_SECONDS), case.least_calls)
            loops = min(loops, max(1, 2**27 // task.u.nbytes))  # each call has inputs of its own

        def profile(role: Role) -> list[FunctionTime]:
            if is_in_the_call:
                return pair.call(role, SolverWorker.profile, "case", loops)
            return pair.call(role, SolverWorker.profile_set_up, task)

        found = Profiles(case, Both([], []), loops, Both(*(side.top for side in self._sides)))
        with turns.sharing_a_core(pair.children, 0, case.single_threaded):
            for roles in turns.in_abba_order(pair.order, PROFILE_ROUNDS):
                for role in roles:
                    found.rounds[role].append(profile(role))
        return found


def _judge(case: Case, base: _Look, head: _Look, optional: bool) -> None:
    """Settle a case that a side cannot do, or gets wrong."""
    lacking = ("absent", "declined")
    is_untried_on_base = optional and base.state != "ok" and "died" not in (base.state, head.state)
    if is_untried_on_base and head.state == "ok":
        case.blame(Role.BASE, "new", base.message)
    elif is_untried_on_base:
        case.blame(Role.BASE, "skipped", base.message)
    elif head.state == "wrong":
        case.blame(Role.HEAD, "wrong", head.message)
    elif head.state == "declined" and base.state in lacking:
        case.blame(Role.HEAD, "skipped", head.message)
    elif head.state in lacking:
        case.blame(Role.HEAD, "gone", head.message)
    elif head.state != "ok":
        case.blame(Role.HEAD, "broken", head.message)
    elif base.state in lacking:
        case.blame(Role.BASE, "new", base.message)
    elif base.state == "wrong":
        case.blame(Role.BASE, "not compared", f"{base.message}. Head is right, and was not timed")
    elif base.state != "ok":
        case.blame(Role.BASE, "broken", base.message)
