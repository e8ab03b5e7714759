"""One method's part in one round: its worker, its cases, and what they gave."""

import math
import statistics
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial

from lensbench._benchmark.cases import answers, running
from lensbench._benchmark.cases.methods import Method
from lensbench._benchmark.cases.problems import Problem
from lensbench._benchmark.cases.solver_worker import FirstUse, Prepared, SolverWorker, Task
from lensbench._timing.clock import Wait
from lensbench._timing.failures import WorkerError
from lensbench._timing.quiet import Lookout, Owed
from lensbench._timing.worker import Worker

from .budget import FIRST_PROBE, Cost, over_budget
from .results import Measurement, Settings, Status
from .sizes import size_class

_SECONDS_PER_CASE = 0.6  # in a round; slow calls get fewer samples


class MethodRunner:
    """A failure ends one case only: after a crash, the others are set up again in a new worker."""

    def __init__(
        self,
        method: Method,
        settings: Settings,
        start: running.Start,
        problems: Callable[[int], Problem],
        earlier: dict[int, Measurement],
        code: dict[str, str],
        lookout: Lookout,
    ) -> None:
        self.method = method
        self.results = dict(earlier)
        self._settings = settings
        self._start = start
        self._lookout = lookout
        self._problems = problems
        self._code = code  # the whole run's, which every runner checks and adds to
        self._worker: Worker[SolverWorker] | None = None
        self._warmup_seconds = 0.0
        self._held: set[int] = set()  # the sizes that are set up in the worker
        self._costs: list[Cost] = []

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
                raise ValueError(str(error)) from None

    def admit(self, n: int) -> int:
        """Set a size up and check its answer. Returns how many samples it should get."""
        known = self.results.get(n)
        if known is not None and known.status != "ok":
            return 0
        try:
            if known is None:
                reason = self._reason_to_skip(n)
                if reason:
                    self._give_up(n, "skipped", reason)
                    return 0
                first_use = self._running().call(SolverWorker.first_use, self._task(n))
            prepared = self._prepare(n)
            if known is None:
                known = self._first_record(n, prepared, first_use)
        except WorkerError as error:
            self._note(error)
            self._give_up(n, "skipped" if error.kind == "declined" else "failed", str(error))
            return 0
        setups = (*known.setup_samples, prepared.setup_seconds)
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
            self._note(error)
            self._give_up(n, "failed", str(error))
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

    def _running(self) -> Worker[SolverWorker]:
        if self._worker is None:
            field = self._settings.field
            threads = self._settings.threads
            self._worker = self._start(running.threads_for(self.method, threads))
            try:
                self._warmup_seconds = running.load(self._worker, self.method, field, threads)
                self._require_same_code(self._worker.call(SolverWorker.code))
            except WorkerError:
                self.close()
                raise
        return self._worker

    def _require_same_code(self, now: dict[str, str]) -> None:
        changed = [name for name in now if self._code.setdefault(name, now[name]) != now[name]]
        if changed:
            raise ValueError(
                f"The code of {self.method.label} has changed since the earlier rounds "
                f"({', '.join(changed[:3])}), so their times do not belong together. Undo the edit "
                "and add --resume, or start a new sweep."
            )

    def _note(self, error: WorkerError) -> None:
        if error.kind == "died":
            self.close()

    def _task(self, n: int) -> Task:
        return running.task_for(self.method, self._problems(n), self._settings.threads)

    def _prepare(self, n: int) -> Prepared:
        is_slow = n in self.results and self.results[n].time > _SECONDS_PER_CASE / 10
        problem = self._problems(n)
        prepared = running.prepare(self._running(), n, self._task(n), problem, thorough=not is_slow)
        self._held.add(n)
        return prepared

    def _reason_to_skip(self, n: int) -> str | None:
        """Where no size so far is near enough to extrapolate from, climb towards n by doubling."""
        if self._settings.field != "square" and not self.method.traits.takes_masks:
            return "it takes no mask"
        while True:
            probe = FIRST_PROBE
            if self._costs:
                probe = 2 * self._costs[-1].n
            if probe >= n / 1.4 or over_budget(self.method, self._costs, probe, self._settings):
                break
            task = self._task(probe)
            if self.method.name == "dct-paper":  # a probe is not worth measured plans
                task = replace(task, method=self._estimating())
            try:
                peak = self._running().call(SolverWorker.first_use, task).peak_bytes
                seconds = self._running().call(SolverWorker.prepare, "probe", task).seconds
            except WorkerError as error:
                self._note(error)
                break
            self._costs.append(Cost(probe, seconds, peak))
        return over_budget(self.method, self._costs, n, self._settings)

    def _estimating(self) -> Method:
        method = Method(f"{self.method.label}@planning=estimate")
        self._running().call(SolverWorker.load, method)
        return method

    def _first_record(self, n: int, prepared: Prepared, first: FirstUse) -> Measurement:
        errors = answers.Errors()
        if self.method.name != "floor":
            errors = running.measure_errors(self._running(), n, self._problems(n))
        self._costs.append(Cost(n, prepared.seconds, first.peak_bytes))
        return Measurement(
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
            **asdict(errors),
        )

    def _give_up(self, n: int, status: Status, reason: str) -> None:
        self.results[n] = Measurement(self.method.label, n, size_class(n), status, reason)
