"""One method's part in one round: its worker, its cases, and what they gave."""

import math
import statistics
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

from lensbench._benchmark.cases import answers
from lensbench._benchmark.cases.methods import Method
from lensbench._benchmark.cases.problems import Problem
from lensbench._benchmark.cases.solver_worker import FirstUse, Prepared, Task
from lensbench._benchmark.cases.workers import Start, task_for, threads_for, warm_up
from lensbench._timing.clock import Sample
from lensbench._timing.failures import WorkerError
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
        start: Start,
        problems: Callable[[int], Problem],
        earlier: dict[int, Measurement],
        code: dict[str, str],
    ) -> None:
        self.method = method
        self.results = dict(earlier)
        self._settings = settings
        self._start = start
        self._problems = problems
        self._code = code  # the whole run's, which every runner checks and adds to
        self._worker: Worker | None = None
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
                self._require_same_code(self._call("code"))
                self._call("release")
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
                first_use = self._call("first_use", self._task(n))
            prepared = self._prepare(n)
            fault = answers.fault(self.method, prepared.values, self._problems(n))
            if fault:
                self._give_up(n, "failed", fault)
                return 0
            if known is None:
                known = self._first_record(n, prepared, first_use)
        except WorkerError as error:
            status: Status = "failed"
            if error.kind == "declined":
                status = "skipped"
            self._give_up(n, status, str(error))
            return 0
        setups = (*known.setup_samples, prepared.setup_seconds)
        median = statistics.median(setups)
        self.results[n] = replace(known, setup_samples=setups, setup_seconds=median)
        return max(1, min(self._settings.passes, int(_SECONDS_PER_CASE / prepared.seconds)))

    def sample(self, n: int, round_index: int) -> None:
        record = self.results[n]
        if record.status != "ok":
            return
        try:
            if n not in self._held:
                self._prepare(n)
            sample: Sample = self._call("sample", n)
        except WorkerError as error:
            self._give_up(n, "failed", str(error))
            return
        samples = (*record.samples, sample.seconds)
        cpus = (*record.cpu_samples, sample.cpu)
        self.results[n] = replace(
            record,
            seconds=statistics.median(samples),
            cpu_seconds=statistics.median(cpus),
            samples=samples,
            waiting_samples=(*record.waiting_samples, sample.waiting),
            cpu_samples=cpus,
            sample_rounds=(*record.sample_rounds, round_index),
        )

    def _running(self) -> Worker:
        if self._worker is None:
            field = self._settings.field
            threads = self._settings.threads
            self._worker = self._start(threads_for(self.method, threads))
            try:
                self._worker.call("load", self.method)
                self._warmup_seconds = warm_up(self._worker, self.method, field, threads)
                self._require_same_code(self._worker.call("code"))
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

    def _call(self, name: str, *arguments: Any) -> Any:
        try:
            return self._running().call(name, *arguments)
        except WorkerError as error:
            if error.kind == "died":
                self.close()
            raise

    def _task(self, n: int) -> Task:
        return task_for(self.method, self._problems(n), self._settings.threads)

    def _prepare(self, n: int) -> Prepared:
        is_slow = n in self.results and self.results[n].time > _SECONDS_PER_CASE / 10
        thorough = not is_slow
        prepared: Prepared = self._call("prepare", n, self._task(n), thorough)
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
                peak = self._call("first_use", task).peak_bytes
                self._costs.append(Cost(probe, self._call("prepare", "probe", task).seconds, peak))
            except WorkerError:
                break
        return over_budget(self.method, self._costs, n, self._settings)

    def _estimating(self) -> Method:
        method = Method(f"{self.method.label}@planning=estimate")
        self._call("load", method)
        return method

    def _first_record(self, n: int, prepared: Prepared, first: FirstUse) -> Measurement:
        problem = self._problems(n)
        errors = answers.Errors()
        if self.method.name != "floor":
            maps = [self._call("answer", n, u) for u in (problem.clean, problem.exact)]
            if any(answer.shape != problem.truth.shape for answer in maps):
                raise WorkerError("raised", "the answer for noise-free input has the wrong shape")
            errors = answers.errors(maps[0], maps[1], problem)
            if not all(math.isfinite(value) for value in asdict(errors).values()):
                raise WorkerError("raised", "the answer for noise-free input is not finite")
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
