"""One method's part in one round: which sizes its budgets allow, its worker, and its records."""

import math
import statistics
from contextlib import closing
from dataclasses import asdict, replace
from functools import partial
from typing import NamedTuple

from lensbench._benchmark.cases import running
from lensbench._benchmark.cases.built_in import RELAXATION
from lensbench._benchmark.cases.instances import ProblemSource, Tolerance
from lensbench._benchmark.cases.methods import Method
from lensbench._benchmark.cases.solver_worker import FirstUse, Prepared, SolverWorker
from lensbench._benchmark.cases.tasks import Task
from lensbench._output.errors import UsageError
from lensbench._output.tables import duration, memory
from lensbench._timing.child import Worker
from lensbench._timing.clock import Wait
from lensbench._timing.failures import WorkerError
from lensbench._timing.machine import Lookout, Owed

from .results import Measurement, Settings, Status
from .sizes import size_class

_SECONDS_PER_CASE = 0.6  # in a round; slow calls get fewer samples
_FIRST_PROBE = 32
_IF_ROUGH = "If it is meant to be rough, sweep with a --max-error above that"


class _Growth(NamedTuple):
    """The powers of N in a method's time and in its memory."""

    time: float = 2.0
    memory: float = 2.0


class _Tried(NamedTuple):
    """What one size took."""

    n: int
    seconds: float
    peak_bytes: float


def _observed_growth(costs: list[_Tried]) -> _Growth:
    """How an unknown solver grew over its last sizes, kept between N^2 and N^4."""
    last = costs[-1]
    well_below = [cost for cost in costs if cost.n <= last.n / 1.3]
    if not well_below:
        return _Growth()
    earlier = well_below[-1]

    def power(before: float, after: float) -> float:
        if min(before, after) <= 0:
            return 2.0
        slope = math.log(after / before) / math.log(last.n / earlier.n)
        return min(4.0, max(2.0, slope))

    return _Growth(power(earlier.seconds, last.seconds), power(earlier.peak_bytes, last.peak_bytes))


def _declared_growth(method: Method) -> _Growth:
    traits = method.traits
    fill_in = method.benchmark_traits.fill_in
    return _Growth(traits.time_power + fill_in, traits.memory_power + fill_in)


def _over_budget(method: Method, costs: list[_Tried], n: int, settings: Settings) -> str | None:
    """Extrapolate from the sizes so far, and give the reason to skip n if there is one."""
    if not costs:
        return None
    growth = _observed_growth(costs) if method.is_factory else _declared_growth(method)

    last = costs[-1]
    peak = last.peak_bytes * (n / last.n) ** growth.memory
    if peak > settings.memory_bytes:
        return f"about {memory(peak)}, over the memory budget of {memory(settings.memory_bytes)}"

    if method.text == RELAXATION and n <= settings.plain_reach:
        return None
    # The most hopeful recent size decides, so that one bad number does not end a method.
    recent = [cost for cost in costs if cost.n >= last.n / 1.5]
    seconds = min(cost.seconds * (n / cost.n) ** growth.time for cost in recent)
    if seconds > settings.budget_seconds:
        budget = duration(settings.budget_seconds)
        return f"about {duration(seconds)} a call, over the time budget of {budget}"
    return None


class MethodRunner:
    """A failure ends one case only: after a crash, the others are set up again in a new worker."""

    def __init__(
        self,
        method: Method,
        settings: Settings,
        start: running.StartWithThreads,
        problem: ProblemSource,
        earlier: dict[int, Measurement],
        code: dict[str, str],
        lookout: Lookout,
    ) -> None:
        self.method = method
        self.results = dict(earlier)
        self._settings = settings
        self._start = start
        self._lookout = lookout
        self._problem = problem
        self._code = code  # the whole run's, which every runner checks and adds to
        self._worker: Worker[SolverWorker] | None = None
        self._warmup_seconds = 0.0
        self._held: set[int] = set()  # the sizes that are set up in the worker
        self._costs: list[_Tried] = []

    def close(self) -> None:
        if self._worker is not None:
            self._worker.close()
        self._worker = None
        self._held.clear()

    def release(self) -> None:
        if self._held:
            try:
                self._require_same_code(self._running().call(SolverWorker.code))
                self._running().call(SolverWorker.release)
            except WorkerError:
                self.close()
        self._held.clear()

    def require_loadable(self) -> None:
        """A factory that does not exist is bad usage. One that breaks is a failed measurement."""
        try:
            self._running()
        except WorkerError as error:
            self.close()
            if error.kind == "absent":
                raise UsageError(str(error)) from None

    def admit(self, n: int) -> int:
        """Set a size up and check its answer. Returns how many samples it should get."""
        known = self.results.get(n)
        if known is not None and known.status != "ok":
            return 0
        if known is None and (reason := self._reason_to_skip(n)):
            self.results[n] = Measurement(self.method.label, n, size_class(n), "skipped", reason)
            return 0
        try:
            if known is None:
                first_use = self._running().call(SolverWorker.first_use, self._task(n))
                prepared = self._prepare(n)
                known = self._first_record(n, prepared, first_use)
                cold = self._as_if_unseen(n, prepared, first_use)
            else:
                cold = prepared = self._prepare(n)
        except WorkerError as error:
            self._give_up(n, error, declined=error.kind == "declined")
            return 0
        usual = min(prepared.seconds, known.time)  # a slow case has had only its first call
        compilation = running.compilation_seconds(self.method, cold.first_seconds, usual)
        setups = (*known.setup_samples, cold.setup_seconds + compilation)
        median = statistics.median(setups)
        self.results[n] = replace(known, setup_samples=setups, setup_seconds=median)
        return max(1, min(self._settings.passes, int(_SECONDS_PER_CASE / prepared.seconds)))

    def sample(self, n: int, round_index: int, wait: Wait | None = None) -> None:
        """Add a sample to the record. Its time is worked out once the round is over."""
        record = self.results[n]
        if record.status != "ok":
            return
        try:
            if n not in self._held:
                self._prepare(n)
            probed = self._running().call(SolverWorker.probed_sample, n, wait)
        except WorkerError as error:
            self._give_up(n, error)
            return
        if probed is None:
            return
        self._lookout.note(probed.probe)
        sample = probed.sample
        unprobed = [None] * (len(record.samples) - len(record.probe_samples))  # in an older file
        self.results[n] = replace(
            record,
            samples=(*record.samples, sample.seconds),
            probe_samples=(*record.probe_samples, *unprobed, probed.probe),
            waiting_samples=(*record.waiting_samples, sample.waiting),
            cpu_samples=(*record.cpu_samples, sample.cpu),
            sample_rounds=(*record.sample_rounds, round_index),
            waiting_is_known=record.waiting_is_known and sample.is_whole,
        )

    def owed(self, n: int, samples: int, round_index: int) -> Owed:
        """By the end of a round, half of the ``samples`` for each round so far should be quiet."""

        def probes() -> tuple[float | None, ...] | None:
            record = self.results[n]
            return record.probe_samples if record.status == "ok" else None

        rounds = min(round_index + 1, self._settings.rounds)
        wanted = math.ceil(samples * rounds / 2)
        seconds = self.results[n].seconds or 0
        return Owed(wanted, seconds, probes, partial(self.sample, n, round_index))

    def _start_worker(self) -> Worker[SolverWorker]:
        return self._start(running.threads_for(self.method, self._settings.threads))

    def _load(self, worker: Worker[SolverWorker]) -> float:
        return running.load(worker, self.method, self._problem, self._settings.threads)

    def _running(self) -> Worker[SolverWorker]:
        if self._worker is None:
            self._worker = self._start_worker()
            try:
                self._warmup_seconds = self._load(self._worker)
                self._require_same_code(self._worker.call(SolverWorker.code))
            except WorkerError:
                self.close()
                raise
        return self._worker

    def _require_same_code(self, now: dict[str, str]) -> None:
        changed = [name for name in now if self._code.setdefault(name, now[name]) != now[name]]
        if changed:
            raise UsageError(
                f"The code of {self.method.label} has changed since the earlier rounds "
                f"({', '.join(changed[:3])}), so their times do not belong together. Undo the edit "
                "and add --resume, or start a new sweep."
            )

    def _note(self, error: WorkerError) -> None:
        if error.kind == "died":
            self.close()

    def _task(self, n: int) -> Task:
        return self._problem.at(n).task(self.method, self._settings.threads)

    def _prepare(self, n: int) -> Prepared:
        is_slow = n in self.results and self.results[n].time > _SECONDS_PER_CASE / 10
        prepared = running.prepare(
            self._running(),
            n,
            self._task(n),
            self._problem.at(n),
            Tolerance(self._settings.max_error, _IF_ROUGH),
            thorough=not is_slow,
        )
        self._held.add(n)
        return prepared

    def _as_if_unseen(self, n: int, prepared: Prepared, first_use: FirstUse) -> Prepared:
        """Set a size up in a new worker, if its first use may have left compiled code in this one.

        The first use's own time will not do, since tracing the memory slows it.
        """
        very_first_call = first_use.seconds - prepared.setup_seconds
        if not running.compilation_seconds(self.method, very_first_call, prepared.first_seconds):
            return prepared
        with closing(self._start_worker()) as worker:
            self._load(worker)
            return worker.call(SolverWorker.prepare, n, self._task(n), thorough=False)

    def _reason_to_skip(self, n: int) -> str | None:
        """Where no size so far is near enough to extrapolate from, climb towards n by doubling."""
        if refusal := self._problem.refusal(self.method):
            return refusal
        while True:
            probe = 2 * self._costs[-1].n if self._costs else _FIRST_PROBE
            if probe >= n / 1.4 or _over_budget(self.method, self._costs, probe, self._settings):
                break
            try:
                task = self._problem.at(probe).task(self._for_probes(), self._settings.threads)
                peak = self._running().call(SolverWorker.first_use, task).peak_bytes
                seconds = self._running().call(SolverWorker.prepare, "probe", task).seconds
            except WorkerError as error:
                self._note(error)
                break
            self._costs.append(_Tried(probe, seconds, peak))
        return _over_budget(self.method, self._costs, n, self._settings)

    def _for_probes(self) -> Method:
        """The method without any long planning, which a rough time is not worth."""
        option = self.method.benchmark_traits.quick_planning
        if not option:
            return self.method
        method = Method(f"{self.method.text}@{option}")
        self._running().call(SolverWorker.load, method)
        return method

    def _first_record(self, n: int, prepared: Prepared, first: FirstUse) -> Measurement:
        record = Measurement(
            self.method.label,
            n,
            size_class(n),
            "ok",
            seconds=prepared.seconds,
            warmup_seconds=self._warmup_seconds,
            first_use_seconds=first.seconds,
            peak_bytes=first.peak_bytes,
            iterations=prepared.iterations,
            loops=prepared.loops,
        )
        instance = self._problem.at(n)
        errors = running.measure_errors(self._running(), n, self.method, instance, prepared)
        solve_error = instance.solve_error(self.method, prepared.values)
        record = replace(record, solve_error=solve_error, **asdict(errors))
        self._costs.append(_Tried(n, prepared.seconds, first.peak_bytes))
        return record

    def _give_up(self, n: int, error: WorkerError, declined: bool = False) -> None:
        self._note(error)
        status: Status = "skipped" if declined else "failed"
        self.results[n] = Measurement(
            self.method.label, n, size_class(n), status, str(error), declined=declined
        )
