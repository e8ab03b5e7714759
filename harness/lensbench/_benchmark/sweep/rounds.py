"""Run a sweep: in each round, fresh workers, and every method and size interleaved.

A finished run can be topped up where the machine was busy, or extended by sizes or methods.
"""

import datetime
import random
import statistics
import time
import warnings
from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from lensbench._benchmark.cases.fields import Field
from lensbench._benchmark.cases.instances import PaperProblem
from lensbench._benchmark.cases.methods import Method, NamedLabel, can_be_loaded, require_known
from lensbench._benchmark.cases.problems import field_mask
from lensbench._benchmark.cases.running import StartWithThreads, start_worker
from lensbench._output.errors import UsageError
from lensbench._output.progress import Progress, shown_in_a_notebook, silent
from lensbench._output.quantities import require_size
from lensbench._timing.child import require_posix
from lensbench._timing.machine import Clock, Lookout, quiet_level, this_machine

from .results import Extension, Measurement, Run, Settings, probes_of, settled
from .runner import MethodRunner
from .sizes import size_class

_MOST_ERROR = 10  # a larger --max-error was surely meant as a percentage
_TOP_UP_SECONDS = 90.0  # for which a top-up may wait, which is longer than most busy spells

Cases = Collection[tuple[str, int]]
"""Each is the label of a method, and a size."""
_RETIMED_CASES = 3
_TYPICAL_SECONDS = 0.003  # of a case that is timed again: quick, but not mostly overhead


def checked_settings(settings: Settings) -> Settings:
    """Refuse what cannot be swept. Returns the settings in order, with nothing repeated."""
    require_known(settings.methods)
    field_mask(settings.field, (4, 4))
    if not (settings.methods and settings.sizes):
        raise UsageError("A sweep needs at least one method and one size.")
    if min(settings.rounds, settings.passes, settings.threads) < 1 or settings.seed < 0:
        raise UsageError("rounds, passes and threads must be at least 1, and seed at least 0.")
    if not (settings.budget_seconds > 0 and settings.memory_bytes > 0):
        raise UsageError("budget_seconds and memory_bytes must be positive.")
    if settings.max_error is not None and not 1e-15 < settings.max_error <= _MOST_ERROR:
        raise UsageError("The largest error is a share of the map's rms. Give one such as 30%.")
    return replace(
        settings,
        methods=tuple(dict.fromkeys(settings.methods)),
        sizes=tuple(sorted({require_size("sizes", n) for n in settings.sizes})),
        # "No limit" must still be a number that a results file can hold.
        budget_seconds=min(settings.budget_seconds, 1e6),
        memory_bytes=min(settings.memory_bytes, 1e14),
    )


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


def require_same_machine(run: Run) -> None:
    """Refuse to add times to a run whose own would not be comparable."""
    remedy = "Start a new sweep in another folder."
    here = this_machine()
    if not here.same_hardware(run.machine):
        raise UsageError(f"That run is from another machine ({run.machine}). {remedy}")
    # A peer that was installed since is no change to what the run timed.
    same_libraries = run.machine.libraries.items() <= here.libraries.items()
    if here.python != run.machine.python or not same_libraries:
        raise UsageError(f"That run used other versions of Python or the libraries. {remedy}")


def require_same_settings(saved: Settings, asked: Settings) -> None:
    changed = [
        f"{name} was {value}" for name, value in vars(saved).items() if value != vars(asked)[name]
    ]
    if changed:
        raise UsageError(
            f"That run has other settings: {'; '.join(changed)}. "
            "Leave those options out, or sweep into another folder."
        )


def require_resumable(run: Run, settings: Settings) -> None:
    require_same_machine(run)
    if run.measurements and not run.code and not run.complete:
        raise UsageError(
            "That run does not record which code it timed. Start a new sweep in another folder."
        )
    require_same_settings(run.settings, settings)


class _HeldCase(NamedTuple):
    """A case that is set up in its worker, and is owed some samples in this round."""

    runner: MethodRunner
    n: int
    samples: int


def _sample_in_passes(
    held: list[_HeldCase], passes: int, round_index: int, shuffler: random.Random
) -> None:
    for turn in range(passes):
        for case in shuffler.sample(held, len(held)):
            # A slow case has fewer samples than there are passes. This spreads them evenly.
            if turn * case.samples % passes < case.samples:
                case.runner.sample(case.n, round_index)


def _one_round(
    runners: list[MethodRunner],
    cases: Cases,
    settings: Settings,
    index: int,
    lookout: Lookout,
    progress: Progress,
) -> None:
    """Hold as many sizes as fit in the memory budget, then sample them all in shuffled passes.

    Those that met a busy machine are then sampled again, as it falls quiet.
    """
    shuffler = random.Random(f"{settings.seed} {index}")
    held: list[_HeldCase] = []
    resident_bytes = 0.0
    for position, n in enumerate(settings.sizes):
        progress(position / len(settings.sizes), f"N = {n}")
        for runner in runners:
            if (runner.method.label, n) not in cases:
                continue
            samples = runner.admit(n)
            if samples:
                held.append(_HeldCase(runner, n, samples))
                input_bytes = 16 * n**2
                resident_bytes += input_bytes + (runner.results[n].peak_bytes or 0)
        if resident_bytes > settings.memory_bytes or n == settings.sizes[-1]:
            _sample_in_passes(held, settings.passes, index, shuffler)
            lookout.top_up([case.runner.owed(case.n, case.samples, index) for case in held])
            for runner in runners:
                runner.release()
            held = []
            resident_bytes = 0.0


def _busy_cases(run: Run) -> Cases:
    busy = [each for each in run.measurements if each.state == "busy"]
    labels = {str(label): label for label in run.settings.methods}  # these carry any function
    return {(each.method, each.n) for each in busy if can_be_loaded(labels[each.method])}


class _Sweep:
    """What lasts from one round to the next."""

    def __init__(
        self,
        settings: Settings,
        lookout: Lookout,
        progress: Progress,
        start: StartWithThreads | None,
    ) -> None:
        self._settings = settings
        self._lookout = lookout
        self._progress = progress
        self._start = start
        self._problem = PaperProblem(Field(settings.field), settings.seed, settings.sizes)

    def round(self, run: Run, cases: Cases) -> Run:
        settings = self._settings
        index = run.rounds_done or 0
        wanted = {label for label, _ in cases}
        methods = [Method.of(label) for label in settings.methods if label in wanted]
        patience = max(300.0, 100 * settings.budget_seconds)
        start = self._start or partial(start_worker, methods, patience=patience)
        name = "topping up" if run.complete else f"round {index + 1} of {settings.rounds}"

        def progress(share: float, step: str) -> None:
            self._progress((index % settings.rounds + share) / settings.rounds, f"{name}, {step}")

        progress(0, "loading")
        code = dict(run.code)
        runners = []
        with ExitStack() as stack:
            for method in methods:
                earlier = {each.n: each for each in run.measurements if each.method == method.label}
                runner = MethodRunner(
                    method, settings, start, self._problem, earlier, code, self._lookout
                )
                runners.append(stack.enter_context(closing(runner)))
                runner.require_loadable()
            _one_round(runners, cases, settings, index, self._lookout, progress)
        self._lookout.remember()

        known = {(each.method, each.n): each for each in run.measurements}
        for runner in runners:
            known |= {(each.method, each.n): each for each in runner.results.values()}
        run = replace(run, rounds_done=index + 1, measurements=tuple(known.values()), code=code)
        return settled(run, self._lookout.level)

    def top_up(self, saved: Run) -> Iterator[Run]:
        """Time a finished run's busy cases again, and record how the machine has drifted since."""
        run = settled(saved, self._lookout.level)  # a later run may have shown what quiet is
        busy = _busy_cases(run)
        if not busy:
            return
        run = self.round(run, busy)
        # Two rounds at least, since a process has a bias of its own.
        for extra in range(1, self._settings.rounds):
            if cases := busy if extra == 1 else _busy_cases(run):
                yield run
                run = self.round(run, cases)
        mended = len(busy) - len(_busy_cases(run))
        earlier = [each for each in run.measurements if (each.method, each.n) not in busy]
        if mended and any(each.state == "quiet" for each in earlier):
            drift = quiet_level(self._lookout.new_probes) / quiet_level(probes_of(saved))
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
    settings = run.settings
    lookout = Lookout(probes_of(run), _TOP_UP_SECONDS if run.complete else 0.0, clock)
    sweep = _Sweep(settings, lookout, progress, start)
    if run.complete:
        yield from sweep.top_up(run)
    if cases is None:
        cases = {(label, n) for label in settings.methods for n in settings.sizes}
    while not run.complete:
        run = sweep.round(run, cases)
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
        For an unknown method, or a size outside 4 to 16384.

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
    if busy := [each for each in run.measurements if each.state == "busy"]:
        message = f"The machine was busy whenever {len(busy)} of the cases were timed."
        warnings.warn(f"{message} Their times are too long, and their state says so.", stacklevel=2)
    for method in run.methods:
        own = [each for each in run.measurements if each.method == method]
        failed = [each for each in own if each.status == "failed"]
        if failed:
            reason = str(failed[0].reason).replace("--max-error", "max_error")
            warnings.warn(f"{method} failed at N = {failed[0].n}: {reason}", stacklevel=2)
    return run


def _cases_to_retime(run: Run) -> list[Measurement]:
    """A few old cases, of different methods where there are several."""

    def distance(each: Measurement) -> float:
        return max(each.time / _TYPICAL_SECONDS, _TYPICAL_SECONDS / each.time)

    ranked: list[tuple[int, float, Measurement]] = []
    for method in filter(can_be_loaded, run.settings.methods):
        for rank, each in enumerate(sorted(run.timed(method).values(), key=distance)):
            ranked.append((rank, distance(each), each))
    ranked.sort(key=lambda entry: entry[:2])  # each method's best, before any second best
    return [each for _, _, each in ranked[:_RETIMED_CASES]]


def _cases_to_add(run: Run, settings: Settings) -> set[tuple[str, int]]:
    """Every case that the run lacks, and those that it skipped if a budget is now larger."""
    roomier = (
        settings.budget_seconds > run.settings.budget_seconds
        or settings.memory_bytes > run.settings.memory_bytes
    )
    settled = {
        (each.method, each.n)
        for each in run.measurements
        if not (roomier and each.status == "skipped")
    }
    methods = filter(can_be_loaded, settings.methods)
    return {(method, n) for method in methods for n in settings.sizes} - settled


def _widened(run: Run, asked: Settings) -> Settings:
    """The run's own settings, with the methods, sizes and budgets that were asked for."""
    saved = run.settings
    new_methods = tuple(label for label in asked.methods if label not in saved.methods)
    if new_methods:
        checked_settings(replace(asked, methods=new_methods))
    widened = replace(
        saved,
        methods=(*saved.methods, *new_methods),
        sizes=tuple(sorted({*saved.sizes, *asked.sizes})),
        budget_seconds=asked.budget_seconds,
        memory_bytes=asked.memory_bytes,
        plain_reach=asked.plain_reach,
    )
    require_same_settings(widened, replace(asked, methods=widened.methods, sizes=widened.sizes))
    return widened


def extend(
    run: Run, asked: Settings, progress: Progress = silent, start: StartWithThreads | None = None
) -> Run:
    """Return the run with the missing cases timed. Its old times are kept as they are."""
    if not run.complete:
        raise UsageError("That run is unfinished. Finish it with --resume, and then extend it.")
    require_same_machine(run)
    settings = _widened(run, asked)
    added = _cases_to_add(run, settings)
    if not added:
        raise UsageError("The run already has all of those cases. Give other --sizes or --methods.")
    retimed = _cases_to_retime(run)

    cases = added | {(each.method, each.n) for each in retimed}
    empty = replace(run, settings=settings, rounds_done=0, measurements=())
    *_, fresh = rounds(empty, progress, start, cases)

    ratios = []
    for old in retimed:
        again = fresh.timed(old.method).get(old.n)
        if again is not None and "busy" not in (old.state, again.state):
            ratios.append(again.time / old.time)
    drift = statistics.geometric_mean(ratios) if ratios else None
    extension = Extension(datetime.date.today().isoformat(), len(added), drift)
    return replace(
        run,
        settings=settings,
        measurements=_merged(run, fresh, added),
        code=fresh.code,
        quiet_probe_seconds=run.quiet_probe_seconds or fresh.quiet_probe_seconds,
        extensions=(*run.extensions, extension),
    )


def _merged(old: Run, fresh: Run, added: set[tuple[str, int]]) -> tuple[Measurement, ...]:
    known = {(each.method, each.n): each for each in old.measurements}
    for each in fresh.measurements:
        if (each.method, each.n) in added:
            known[each.method, each.n] = each
    merged = []
    for method in fresh.settings.methods:
        for n in fresh.settings.sizes:
            reason = "it was a function in a Python session"
            untimed = Measurement(str(method), n, size_class(n), "skipped", reason)
            merged.append(known.get((method, n), untimed))
    return tuple(merged)
