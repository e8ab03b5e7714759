"""Run a sweep: in each round, fresh workers, and every method and size interleaved.

A finished run can be topped up where the machine was busy.
"""

import datetime
import random
import time
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from lensbench._benchmark.cases import running
from lensbench._benchmark.cases.instances import PaperProblem, ProblemSource
from lensbench._benchmark.cases.methods import Method, NamedLabel, can_be_loaded
from lensbench._benchmark.cases.own_problem import OwnProblem
from lensbench._benchmark.cases.running import StartWithThreads, start_worker
from lensbench._output.errors import UsageError, with_arguments
from lensbench._output.progress import Progress, shown_in_a_notebook, silent
from lensbench._timing.child import require_posix
from lensbench._timing.failures import WorkerError
from lensbench._timing.machine import Clock, NoiseMonitor, quiet_level, this_machine

from .case_warnings import about_cases
from .results import Extension, Measurement, Run, probes_of, symbol_of_size, with_times_from_samples
from .runner import MethodRunner, require_same_code, tolerance_of
from .settings import Settings, checked_settings, field_in

_TOP_UP_SECONDS = 90.0  # for which a top-up may wait, which is longer than most busy spells

Cases = Collection[tuple[str, int]]
"""Each is the label of a method, and a size."""


def new_run(settings: Settings) -> Run:
    """Check the settings, and return a run with nothing measured yet."""
    require_posix()
    named = [label for label in settings.methods if isinstance(label, NamedLabel)]
    return Run(
        date=datetime.date.today().isoformat(),
        machine=this_machine(),
        settings=checked_settings(settings),
        rounds_done=0,
        measurements=(),
        stands_for={str(label): label.stands_for for label in named},
    )


def _timeout(settings: Settings, method: Method) -> float:
    return settings.timeout or running.default_timeout(method, settings.budget_seconds)


def _problem_of(run: Run) -> ProblemSource:
    settings = run.settings
    if settings.problem is None:
        return PaperProblem(field_in(settings), settings.seed, settings.sizes)
    timeout = _timeout(settings, Method.of(settings.problem))
    return OwnProblem(settings.problem, settings.sizes, settings.memory_bytes, timeout, run.inputs)


def can_be_timed(settings: Settings, label: str) -> bool:
    """A saved run has only the names of any functions from a Python session."""
    is_named_only = settings.problem is not None and not Method.of(settings.problem).is_factory
    return can_be_loaded(label) and not is_named_only


def rounds_of(case: Measurement) -> int:
    """Return the number of rounds in which a case has been timed."""
    return len(set(case.sample_rounds))


class _ActiveCase(NamedTuple):
    """A case that is set up in its worker, and still needs samples in this round."""

    runner: MethodRunner
    n: int
    samples: int


def _sample_in_passes(
    held: list[_ActiveCase], passes: int, round_index: int, shuffler: random.Random
) -> None:
    for turn in range(passes):
        for case in shuffler.sample(held, len(held)):
            # A slow case has fewer samples than there are passes. This spreads them evenly.
            if turn * case.samples % passes < case.samples:
                case.runner.sample(case.n, round_index)


def _busy_cases(run: Run) -> Cases:
    busy = [case for case in run.measurements if (case.status, case.state) == ("ok", "busy")]
    labels = {str(label): label for label in run.settings.methods}  # these carry any function
    return {
        (case.method, case.n) for case in busy if can_be_timed(run.settings, labels[case.method])
    }


def _due_cases(run: Run) -> set[tuple[str, int]]:
    """Return the cases that lack the next round. An extended run has others that are finished."""
    due = {(label, n) for label in run.settings.methods for n in run.settings.sizes}
    hung: set[str] = set()
    for case in sorted(run.measurements, key=lambda case: case.n):
        if case.failure == "hung":
            hung.add(case.method)
        if case.status != "ok" or case.method in hung or rounds_of(case) > (run.rounds_done or 0):
            due.discard((case.method, case.n))
    return due


def _in_order(run: Run, cases: Iterable[Measurement]) -> tuple[Measurement, ...]:
    labels = list(dict.fromkeys([*run.settings.methods, *run.methods]))
    return tuple(sorted(cases, key=lambda case: (labels.index(case.method), case.n)))


class _Sweep:
    """The state of a sweep in progress, which lasts from one round to the next."""

    def __init__(
        self,
        run: Run,
        noise_monitor: NoiseMonitor,
        progress: Progress,
        start: StartWithThreads | None,
    ) -> None:
        self._settings = run.settings
        self._noise_monitor = noise_monitor
        self._progress = progress
        self._start = start
        self._problem = _problem_of(run)

    def close(self) -> None:
        self._problem.close()

    def require_same_problem(self, run: Run) -> None:
        """Refuse a saved run whose problem has changed, even if nothing is left to time."""
        problem = self._problem
        if isinstance(problem, OwnProblem) and problem.function.is_factory and run.inputs:
            self._note_problem_code(dict(run.code))
            with suppress(WorkerError):  # the cases at that size will say why
                problem.at(min(map(int, run.inputs)))

    def _note_problem_code(self, code: dict[str, str]) -> None:
        require_same_code(code, self._problem.code(), f"the problem {self._settings.problem}")

    def _runner(self, run: Run, method: Method, code: dict[str, str]) -> MethodRunner:
        settings = self._settings
        # The problem's arguments may be of classes from its own module, or from the caller's path.
        imported = [method] if settings.problem is None else [method, Method.of(settings.problem)]
        start = self._start or partial(start_worker, imported, timeout=_timeout(settings, method))
        earlier = {case.n: case for case in run.measurements if case.method == method.label}
        return MethodRunner(
            method, settings, start, self._problem, earlier, code, self._noise_monitor
        )

    def _admit(self, runners: list[MethodRunner], n: int) -> list[_ActiveCase]:
        """Set the methods up at one size, and have the problem check their answers together."""
        admitted = [_ActiveCase(runner, n, runner.set_up_and_check(n)) for runner in runners]
        held = [case for case in admitted if case.samples]
        if not held:
            return []
        answers = {case.runner.method: case.runner.take_answer() for case in held}
        checks = self._problem.at(n).checks(answers, tolerance_of(self._settings))
        for runner in runners:
            if runner.method in checks:
                runner.note_check(n, checks[runner.method])
        return held

    def _time_cases(
        self, runners: list[MethodRunner], cases: Cases, index: int, progress: Progress
    ) -> None:
        """Hold as many sizes as fit in the memory budget, then sample them in shuffled passes.

        Those that met a busy machine are then sampled again, as it falls quiet.
        """
        settings = self._settings
        shuffler = random.Random(f"{settings.seed} {index}")
        held: list[_ActiveCase] = []
        for position, n in enumerate(settings.sizes):
            progress(position / len(settings.sizes), f"size {n}")
            held += self._admit([r for r in runners if (r.method.label, n) in cases], n)
            resident_bytes = sum(runner.resident_bytes for runner in runners)
            if resident_bytes > settings.memory_bytes or n == settings.sizes[-1]:
                _sample_in_passes(held, settings.passes, index, shuffler)
                missing_samples = [
                    case.runner.missing_samples(case.n, case.samples, index) for case in held
                ]
                self._noise_monitor.resample_when_quiet(missing_samples)
                for runner in runners:
                    runner.release()
                held = []

    def round(self, run: Run, cases: Cases) -> Run:
        settings = self._settings
        index = run.rounds_done or 0
        wanted = {label for label, _ in cases}
        methods = [Method.of(label) for label in settings.methods if label in wanted]
        name = "topping up" if run.complete else f"round {index + 1} of {settings.rounds}"

        def progress(share: float, step: str) -> None:
            self._progress((index % settings.rounds + share) / settings.rounds, f"{name}, {step}")

        progress(0, "loading")
        code = dict(run.code)
        runners = []
        with ExitStack() as stack:
            for method in methods:
                runner = stack.enter_context(closing(self._runner(run, method, code)))
                runner.require_loadable()
                runners.append(runner)
            self._time_cases(runners, cases, index, progress)
        self._note_problem_code(code)
        self._noise_monitor.remember()

        known = {(case.method, case.n): case for case in run.measurements}
        for runner in runners:
            known |= {(case.method, case.n): case for case in runner.results.values()}
        run = replace(
            run,
            rounds_done=index + 1,
            measurements=_in_order(run, known.values()),
            code=code,
            inputs=dict(self._problem.digests),
        )
        return with_times_from_samples(run, self._noise_monitor.level)

    def retime_busy_cases(self, saved: Run) -> Iterator[Run]:
        """Time a finished run's busy cases again, and record how the machine has drifted since."""
        run = with_times_from_samples(
            saved, self._noise_monitor.level
        )  # a later run may have shown what quiet is
        busy = _busy_cases(run)
        if not busy:
            return
        run = self.round(run, busy)
        # A second round if the settings have one, since a process has a bias of its own.
        for extra in range(1, self._settings.rounds):
            if cases := busy if extra == 1 else _busy_cases(run):
                yield run
                run = self.round(run, cases)
        mended = len(busy) - len(_busy_cases(run))
        earlier = [
            measurement
            for measurement in run.measurements
            if (measurement.method, measurement.n) not in busy
        ]
        if mended and any(measurement.state == "quiet" for measurement in earlier):
            drift = quiet_level(self._noise_monitor.new_probes) / quiet_level(probes_of(saved))
            extension = Extension(datetime.date.today().isoformat(), mended, drift)
            run = replace(run, extensions=(*run.extensions, extension))
        yield run


def rounds(
    run: Run,
    progress: Progress = silent,
    start: StartWithThreads | None = None,
    cases: Cases | None = None,
    clock: Clock = time.time,
) -> Iterator[Run]:
    """Yield the run as it stands after each remaining round. ``cases`` are all, by default.

    A finished run gets further rounds if some of its cases have no quiet sample.
    """
    noise_monitor = NoiseMonitor(probes_of(run), _TOP_UP_SECONDS if run.complete else 0.0, clock)
    with closing(_Sweep(run, noise_monitor, progress, start)) as sweep:
        sweep.require_same_problem(run)
        if run.complete:
            yield from sweep.retime_busy_cases(run)
        while not run.complete:
            due = _due_cases(run)
            run = sweep.round(run, due if cases is None else due.intersection(cases))
            yield run


def sweep(settings: Settings, progress: Progress | None = None) -> Run:
    """Time each method at each size, in worker processes. No file is written.

    Parameters
    ----------
    settings
        The methods, the sizes, and how thoroughly to time them.
    progress
        Called now and then with the share that is done, and a few words on the current step.
        By default a notebook shows them, and a script does not.

    Returns
    -------
    Run
        A case that crashes or gives a wrong answer is recorded in it as failed, with a warning.
        After Ctrl-C, it has the rounds that were finished.

    Raises
    ------
    ValueError
        For an unknown method, or a size outside 4 to 16384. With a problem of your own, sizes
        run from 1 to a billion.

    Examples
    --------
    >>> lensbench.sweep(lensbench.Settings("scipy", [16, 32], rounds=1))
    <Run of scipy at N = 16 to 32: 2 ok>
    """
    if not isinstance(settings, Settings):
        raise UsageError(f"settings is {settings!r}. Give lensbench.Settings(methods, sizes).")
    run = new_run(settings)
    try:
        for latest in rounds(run, progress or shown_in_a_notebook()):
            run = latest
    except KeyboardInterrupt:
        if not run.rounds_done:
            raise
        warnings.warn(f"Stopped after round {run.rounds_done} of {settings.rounds}.", stacklevel=2)
    if busy := [measurement for measurement in run.measurements if measurement.state == "busy"]:
        message = f"The machine was busy whenever {len(busy)} of the cases were timed."
        warnings.warn(f"{message} Their times are too long, and their state says so.", stacklevel=2)
    messages = about_cases(run)
    for method in run.methods:
        own = [measurement for measurement in run.measurements if measurement.method == method]
        failed = [member for member in own if member.status == "failed"]
        if failed:
            where = f"{symbol_of_size(run)} = {failed[0].n}"
            messages.append(f"{method} failed at {where}: {failed[0].reason}")
    for message in messages:
        warnings.warn(with_arguments(message, Settings), stacklevel=2)
    return run
