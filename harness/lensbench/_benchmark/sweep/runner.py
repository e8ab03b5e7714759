"""One method's part in one round: which sizes its budgets allow, its worker, and its records."""

import math
import statistics
from contextlib import closing
from dataclasses import asdict, replace
from functools import partial
from typing import Any, NamedTuple

from lensbench._benchmark.cases import growth, running
from lensbench._benchmark.cases.built_in import RELAXATION
from lensbench._benchmark.cases.instances import Checked, ProblemSource, Tolerance
from lensbench._benchmark.cases.methods import Method
from lensbench._benchmark.cases.solver_worker import FirstUse, Prepared, ProbedSample, SolverWorker
from lensbench._benchmark.cases.tasks import Task
from lensbench._output.errors import UsageError
from lensbench._output.tables import duration, memory
from lensbench._timing.child import Worker
from lensbench._timing.clock import Wait
from lensbench._timing.failures import HangError, WorkerError
from lensbench._timing.guard import is_digest
from lensbench._timing.machine import MissingSamples, NoiseMonitor

from .results import Failure, Measurement, Status
from .settings import Settings
from .sizes import size_class

_SECONDS_PER_CASE = 0.6  # in a round; slow calls get fewer samples
_FAR_OVER_BUDGET = 3.5  # time budgets
_IF_ROUGH = "If it is meant to be rough, sweep with a --max-error above that"


class _Cost(NamedTuple):
    """The time and the memory that one size took, or the powers of N by which they grow."""

    seconds: float
    peak_bytes: float


def tolerance_of(settings: Settings) -> Tolerance:
    return Tolerance(settings.max_error, _IF_ROUGH)


def new_record(
    settings: Settings, label: str, n: int, status: Status, **fields: Any
) -> Measurement:
    """Return a case's record. Only the paper's own sizes are good or bad."""
    kind = size_class(n) if settings.problem is None else "other"
    return Measurement(str(label), n, kind, status, **fields)


def require_same_code(known: dict[str, str], now: dict[str, str], whose: str) -> None:
    """Refuse code that earlier rounds ran in another form, and add what is new to ``known``."""
    changed = []
    for name, mark in now.items():
        # A package has a digest in a worker that times it, and a version in one that only uses it.
        is_alike = is_digest(known.get(name, mark)) == is_digest(mark)
        key = name if is_alike else f"{name}, in another worker"
        if known.setdefault(key, mark) != mark:
            changed.append(name)
    if changed:
        raise UsageError(
            f"The code of {whose} has changed since the earlier rounds "
            f"({', '.join(changed[:3])}), so their times do not belong together. Undo the edit "
            "and add --resume, or start a new sweep."
        )


def _powers(method: Method, costs: dict[int, _Cost], least: float) -> _Cost:
    """Return the powers that a method declares or, for a user's own, those that were seen."""
    if method.is_factory:
        times = {n: cost.seconds for n, cost in costs.items()}
        peaks = {n: cost.peak_bytes for n, cost in costs.items()}
        return _Cost(growth.observed_power(times, least), growth.observed_power(peaks, least))
    fill_in = method.benchmark_traits.fill_in
    return _Cost(method.traits.time_power + fill_in, method.traits.memory_power + fill_in)


def _failure(error: WorkerError) -> Failure:
    if isinstance(error, HangError):
        return "hung"
    if error.kind == "died" or error.kind == "wrong":
        return error.kind
    return "raised"


def _with_setup(record: Measurement, seconds: float) -> Measurement:
    """Return a record with one more sample of its set-up."""
    setups = (*record.setup_samples, seconds)
    return replace(record, setup_samples=setups, setup_seconds=statistics.median(setups))


class MethodRunner:
    """Runs one method's cases in one round of a sweep, within the budgets of time and memory.

    A failure ends one case only: after a crash, the others are set up again in a new worker. A hang
    also ends the larger sizes, so that it is waited for once.
    """

    def __init__(
        self,
        method: Method,
        settings: Settings,
        start: running.StartWithThreads,
        problem: ProblemSource,
        earlier: dict[int, Measurement],
        code: dict[str, str],
        noise_monitor: NoiseMonitor,
    ) -> None:
        self.method = method
        self.results = dict(earlier)
        self._settings = settings
        self._start = start
        self._noise_monitor = noise_monitor
        self._problem = problem
        self._code = code  # the whole run's, which every runner checks and adds to
        self._worker: Worker[SolverWorker] | None = None
        self._warmup_seconds = 0.0
        self._held: dict[int, float] = {}  # the bytes of each size that is set up in the worker
        self._costs: dict[int, _Cost] = {}
        self._earlier = earlier
        self._unrecorded: dict[int, ProbedSample] = {}  # samples that were taken with the set-up
        self._hung_at = math.inf
        self._hang_in_loading: HangError | None = None
        self._answer: Any = None  # of the size that was last admitted

    @property
    def resident_bytes(self) -> float:
        """The memory of the cases that are set up, with their inputs."""
        return sum(self._held.values())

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
            if isinstance(error, HangError):
                self._hang_in_loading = error

    def set_up_and_check(self, n: int) -> int:
        """Set a size up and check its answer. Returns how many samples it should get."""
        known = self.results.get(n)
        if known is not None and known.status != "ok":
            return 0
        if self._is_past_a_hang(n):
            return 0
        try:
            if known is None and (reason := self._reason_to_skip(n)):
                self.results[n] = self._record(n, "skipped", reason=reason)
                return 0
            if self._is_exempt_and_slow(n):
                self._admit_in_one_call(n)
                return 1
            if known is None:
                first_use = self._running().call(SolverWorker.first_use, self._task(n))
                self._costs[n] = _Cost(first_use.seconds, first_use.peak_bytes)
                prepared = self._prepare(n)
                known = self._first_record(n, prepared, first_use)
                cold = self._prepare_in_fresh_worker(n, prepared, first_use)
            else:
                cold = prepared = self._prepare(n)
        except WorkerError as error:
            self._give_up(n, error)
            return 0
        self._answer = prepared.values
        usual = min(prepared.seconds, known.time)  # a slow case has had only its first call
        compilation = running.compilation_seconds(self.method, cold.first_seconds, usual)
        self.results[n] = _with_setup(known, cold.setup_seconds + compilation)
        return max(1, min(self._settings.passes, int(_SECONDS_PER_CASE / prepared.seconds)))

    def take_answer(self) -> Any:
        """Return the answer at the size last admitted. It may be large, so it is not kept."""
        answer = self._answer
        self._answer = None
        return answer

    def note_check(self, n: int, check: Checked) -> None:
        record = self.results[n]
        if record.check is not None:
            check = Checked(record.check, record.check_note).merged(check)
        self.results[n] = replace(record, check=check.kind, check_note=check.note)

    def sample(self, n: int, round_index: int, wait: Wait | None = None) -> None:
        """Add a sample to the record. Its time is worked out once the round is over."""
        record = self.results[n]
        if record.status != "ok" or self._is_past_a_hang(n):
            return
        try:
            if n not in self._held:
                self._prepare(n)
            probed = self._unrecorded.pop(n, None)
            probed = probed or self._running().call(SolverWorker.probed_sample, n, wait)
        except WorkerError as error:
            self._give_up(n, error)
            return
        if probed is None:
            return
        self._noise_monitor.note(probed.probe)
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

    def missing_samples(self, n: int, samples: int, round_index: int) -> MissingSamples:
        """Return how many quiet samples a case still lacks.

        By the end of a round, half of the ``samples`` for each round so far should be quiet.
        """

        def probes() -> tuple[float | None, ...] | None:
            record = self.results[n]
            is_open = record.status == "ok" and n < self._hung_at
            return record.probe_samples if is_open else None

        rounds = min(round_index + 1, self._settings.rounds)
        wanted = math.ceil(samples * rounds / 2)
        if rounds < self._settings.rounds and self._is_exempt_and_slow(n):
            wanted = 0  # such a call is dear, and a later round may be quiet
        seconds = self.results[n].seconds or 0
        return MissingSamples(wanted, seconds, probes, partial(self.sample, n, round_index))

    def _start_worker(self) -> Worker[SolverWorker]:
        return self._start(running.threads_for(self.method, self._settings.threads))

    def _load(self, worker: Worker[SolverWorker]) -> float:
        return running.load(worker, self.method, self._problem, self._settings.threads)

    def _running(self) -> Worker[SolverWorker]:
        if self._hang_in_loading is not None:
            raise self._hang_in_loading
        if self._worker is None:
            self._worker = self._start_worker()
            try:
                self._warmup_seconds = self._load(self._worker)
                self._require_same_code(self._worker.call(SolverWorker.code))
            except (WorkerError, UsageError):
                self.close()
                raise
        return self._worker

    def _require_same_code(self, now: dict[str, str]) -> None:
        require_same_code(self._code, now, self.method.label)

    def _record(self, n: int, status: Status, **fields: Any) -> Measurement:
        return new_record(self._settings, self.method.label, n, status, **fields)

    def _is_past_a_hang(self, n: int) -> bool:
        """Say whether a smaller size has hung. If so, a case with no samples yet is skipped."""
        if n <= self._hung_at:
            return False
        if n not in self.results or not self.results[n].samples:
            reason = f"it gave no answer in time at the smaller size {self._hung_at}"
            self.results[n] = self._record(n, "skipped", reason=reason, failure="hung")
        return True

    def _task(self, n: int) -> Task:
        return self._problem.at(n).task(self.method, self._settings.threads)

    def _is_exempt_and_slow(self, n: int) -> bool:
        """Say whether a size is timed only for `plain_reach`, and takes several time budgets."""
        times = {size: case.time for size, case in self.results.items() if case.status == "ok"}
        last = max((size for size in times if size <= n), default=None)
        if last is None or not self._is_exempt_from_budget(n):
            return False
        seconds = times[last] * (n / last) ** self.method.traits.time_power
        return seconds > _FAR_OVER_BUDGET * self._settings.budget_seconds

    def _admit_in_one_call(self, n: int) -> None:
        """Check a case and take this round's sample in one call. That omits its errors."""
        task = self._task(n)
        instance = self._problem.at(n)
        prepared, probed = self._running().call(SolverWorker.prepare_in_one_call, n, task)
        running.require_right(task, prepared, instance, tolerance_of(self._settings))
        record = self.results.get(n) or self._record(
            n,
            "ok",
            seconds=prepared.seconds,
            warmup_seconds=self._warmup_seconds,
            iterations=prepared.iterations,
            loops=prepared.loops,
            solve_error=instance.solve_error(self.method, prepared.values),
        )
        self.results[n] = _with_setup(record, prepared.setup_seconds)
        self._held[n] = task.nbytes
        self._answer = prepared.values
        self._unrecorded[n] = probed

    def _is_exempt_from_budget(self, n: int) -> bool:
        return self.method.text == RELAXATION and n <= self._settings.plain_reach

    def _prepare(self, n: int) -> Prepared:
        is_slow = n in self.results and self.results[n].time > _SECONDS_PER_CASE / 10
        task = self._task(n)
        prepared = running.prepare(
            self._running(),
            n,
            task,
            self._problem.at(n),
            tolerance_of(self._settings),
            thorough=not is_slow,
        )
        known = self.results.get(n)
        peak = known.peak_bytes if known else self._costs[n].peak_bytes
        self._held[n] = task.nbytes + (peak or 0)
        return prepared

    def _prepare_in_fresh_worker(self, n: int, prepared: Prepared, first_use: FirstUse) -> Prepared:
        """Set a size up in a new worker, if its first use may have left compiled code in this one.

        The first use's own time will not do, since tracing the memory slows it.
        """
        very_first_call = first_use.seconds - prepared.setup_seconds
        if not running.compilation_seconds(self.method, very_first_call, prepared.first_seconds):
            return prepared
        with closing(self._start_worker()) as worker:
            self._load(worker)
            return worker.call(SolverWorker.prepare, n, self._task(n), thorough=False)

    def _over_budget(self, n: int) -> str | None:
        """Extrapolate from the sizes so far, and give the reason to skip n if there is one."""
        settings = self._settings
        costs = self._costs
        if not costs:
            return None
        powers = _powers(self.method, costs, self._problem.least_power)

        last = max(costs)
        peak = costs[last].peak_bytes * (n / last) ** powers.peak_bytes
        if peak > settings.memory_bytes:
            budget = memory(settings.memory_bytes)
            return f"about {memory(peak)}, over the memory budget of {budget}"

        if self._is_exempt_from_budget(n):
            return None
        # The most hopeful recent size decides, so that one bad number does not end a method.
        recent = [size for size in costs if size >= last / 1.5]
        seconds = min(costs[size].seconds * (n / size) ** powers.seconds for size in recent)
        if seconds > settings.budget_seconds:
            budget = duration(settings.budget_seconds)
            return f"about {duration(seconds)} a call, over the time budget of {budget}"
        return None

    def _next_trial_size(self, size: int) -> int:
        cost = self._costs.get(size)
        if cost is None:  # nothing was tried, or the method failed there
            return max(2 * size, growth.FIRST_TRIAL_SIZE)
        settings = self._settings
        shares = cost.seconds / settings.budget_seconds, cost.peak_bytes / settings.memory_bytes
        return growth.next_trial_size(size, max(shares))

    def _reason_to_skip(self, n: int) -> str | None:
        """Return why a size would exceed the budgets, or None.

        Where no size so far is near enough to extrapolate from, climb towards n.
        """
        if refusal := self._problem.refusal(self.method):
            return refusal
        trial = self._next_trial_size(max(self._costs, default=0))
        while trial < n / growth.NEAR and not self._over_budget(trial):
            try:
                task = self._problem.at(trial).task(
                    self._method_for_trials(), self._settings.threads
                )
                peak = self._running().call(SolverWorker.first_use, task).peak_bytes
                seconds = self._running().call(SolverWorker.prepare, "trial", task).seconds
                self._costs[trial] = _Cost(seconds, peak)
            except HangError as error:
                raise HangError(
                    "died", f"{error}, on a trial at the smaller size {trial}"
                ) from None
            except WorkerError as error:
                if error.kind == "died":
                    self.close()
                    break
            trial = self._next_trial_size(trial)
        return self._over_budget(n)

    def _method_for_trials(self) -> Method:
        """The method without any long planning, which a rough time is not worth."""
        option = self.method.benchmark_traits.quick_planning
        if not option:
            return self.method
        method = Method(f"{self.method.text}@{option}")
        self._running().call(SolverWorker.load, method)
        return method

    def _first_record(self, n: int, prepared: Prepared, first: FirstUse) -> Measurement:
        record = self._record(
            n,
            "ok",
            seconds=prepared.seconds,
            warmup_seconds=self._warmup_seconds,
            first_use_seconds=first.seconds,
            peak_bytes=None if first.uses_processes else first.peak_bytes,
            uses_processes=first.uses_processes,
            input_bytes=None if self._settings.problem is None else first.input_bytes,
            iterations=prepared.iterations,
            loops=prepared.loops,
        )
        instance = self._problem.at(n)
        errors = running.measure_errors(self._running(), n, self.method, instance, prepared)
        solve_error = instance.solve_error(self.method, prepared.values)
        record = replace(record, solve_error=solve_error, **asdict(errors))
        self._costs[n] = _Cost(prepared.seconds, first.peak_bytes)
        return record

    def _give_up(self, n: int, error: WorkerError) -> None:
        """Record a case as failed or declined. Unless it is wrong, it keeps its earlier rounds."""
        if error.kind == "absent":
            raise UsageError(str(error)) from None
        if error.kind == "died":
            self.close()
        self._costs.pop(n, None)
        failure = _failure(error)
        reason = str(error)
        if failure == "hung":
            self._hung_at = min(self._hung_at, n)
            reason += ". If it is only slow, raise --timeout"
        earlier = self._earlier.get(n)
        if earlier is not None and failure != "wrong":
            self.results[n] = replace(earlier, status="failed", reason=reason, failure=failure)
        elif error.kind == "declined":
            self.results[n] = self._record(n, "skipped", reason=reason, declined=True)
        else:
            self.results[n] = self._record(n, "failed", reason=reason, failure=failure)
