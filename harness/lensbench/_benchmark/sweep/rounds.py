"""Run a sweep: in each round, fresh workers, and every method and size interleaved."""

import datetime
import random
import warnings
from collections import OrderedDict
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from lensbench._benchmark.cases.methods import Method, require_known
from lensbench._benchmark.cases.problems import Problem, field_mask, make_problem
from lensbench._benchmark.cases.running import Start, start_worker
from lensbench._output.progress import Progress, silent
from lensbench._output.quantities import require_size
from lensbench._timing.machine import this_machine

from .results import Run, Settings
from .runner import MethodRunner

_PROBLEM_BYTES = 1.2e9  # kept from round to round
_BYTES_A_PIXEL = 56  # of a problem: the true K, and three pairs of u

Cases = Collection[tuple[str, int]]
"""Each is the label of a method, and a size."""


def checked_settings(settings: Settings) -> Settings:
    """Refuse what cannot be swept. Returns the settings in order, with nothing repeated."""
    require_known(settings.methods)
    field_mask(settings.field, (4, 4))
    if not (settings.methods and settings.sizes):
        raise ValueError("A sweep needs at least one method and one size.")
    if min(settings.rounds, settings.passes, settings.threads) < 1 or settings.seed < 0:
        raise ValueError("rounds, passes and threads must be at least 1, and seed at least 0.")
    if not (settings.budget_seconds > 0 and settings.memory_bytes > 0):
        raise ValueError("budget_seconds and memory_bytes must be positive.")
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
    return Run(
        date=datetime.date.today().isoformat(),
        machine=this_machine(),
        settings=checked_settings(settings),
        rounds_done=0,
        measurements=(),
    )


def require_same_machine(run: Run) -> None:
    """Refuse to add times to a run whose own would not be comparable."""
    remedy = "Start a new sweep in another folder."
    here = this_machine()
    if not here.same_hardware(run.machine):
        raise ValueError(f"That run is from another machine ({run.machine}). {remedy}")
    # A peer that was installed since is no change to what the run timed.
    same_libraries = run.machine.libraries.items() <= here.libraries.items()
    if here.python != run.machine.python or not same_libraries:
        raise ValueError(f"That run used other versions of Python or the libraries. {remedy}")


def require_same_settings(saved: Settings, asked: Settings) -> None:
    changed = [
        f"{name} was {value}" for name, value in vars(saved).items() if value != vars(asked)[name]
    ]
    if changed:
        raise ValueError(
            f"That run has other settings: {'; '.join(changed)}. "
            "Leave those options out, or sweep into another folder."
        )


def require_resumable(run: Run, settings: Settings) -> None:
    require_same_machine(run)
    if run.measurements and not run.code and not run.complete:
        raise ValueError(
            "That run does not record which code it timed. Start a new sweep in another folder."
        )
    require_same_settings(run.settings, settings)


def _problem_cache(settings: Settings) -> Callable[[int], Problem]:
    kept: OrderedDict[int, Problem] = OrderedDict()

    def problem(n: int) -> Problem:
        if n not in kept:
            while kept and _BYTES_A_PIXEL * sum(size**2 for size in (*kept, n)) > _PROBLEM_BYTES:
                kept.popitem()  # the newest: sizes recur in a cycle, so the oldest is next
            kept[n] = make_problem((n, n), settings.field, settings.seed)
        return kept[n]

    return problem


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
    runners: list[MethodRunner], cases: Cases, settings: Settings, index: int, progress: Progress
) -> None:
    """Hold as many sizes as fit in the memory budget, then sample them all in shuffled passes."""
    shuffler = random.Random(f"{settings.seed} {index}")
    held: list[_HeldCase] = []
    resident_bytes = 0.0
    for position, n in enumerate(settings.sizes):
        share = (index + position / len(settings.sizes)) / settings.rounds
        progress(share, f"round {index + 1} of {settings.rounds}, N = {n}")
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
            for runner in runners:
                runner.release()
            held = []
            resident_bytes = 0.0


def rounds(
    run: Run, progress: Progress = silent, start: Start | None = None, cases: Cases | None = None
) -> Iterator[Run]:
    """Yield the run as it stands after each remaining round. ``cases`` are all, by default."""
    settings = run.settings
    if cases is None:
        cases = {(label, n) for label in settings.methods for n in settings.sizes}
    wanted = {label for label, _ in cases}
    methods = [Method.of(label) for label in settings.methods if label in wanted]
    if start is None:
        patience = max(300.0, 100 * settings.budget_seconds)
        start = partial(start_worker, methods, patience=patience)

    problems = _problem_cache(settings)
    while not run.complete:
        index = run.rounds_done or 0
        progress(index / settings.rounds, f"round {index + 1} of {settings.rounds}, loading")
        code = dict(run.code)
        runners = []
        with ExitStack() as stack:
            for method in methods:
                earlier = {each.n: each for each in run.measurements if each.method == method.label}
                runner = MethodRunner(method, settings, start, problems, earlier, code)
                runners.append(stack.enter_context(closing(runner)))
                runner.require_loadable()
            _one_round(runners, cases, settings, index, progress)
        measurements = tuple(each for runner in runners for each in runner.results.values())
        run = replace(run, rounds_done=index + 1, measurements=measurements, code=code)
        yield run


def sweep(settings: Settings, progress: Progress = silent) -> Run:
    """Time each method at each size, in worker processes. No file is written.

    Parameters
    ----------
    settings
        The methods, the sizes, and how thoroughly to time them.
    progress
        Called now and then with the share that is done, and a few words on the current step.

    Returns
    -------
    Run
        A case that crashes or gives a wrong answer is recorded in it as failed, with a warning.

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
        raise ValueError(f"settings is {settings!r}. Give lensbench.Settings(methods, sizes).")
    *_, run = rounds(new_run(settings), progress)
    for method in run.methods:
        own = [each for each in run.measurements if each.method == method]
        failed = [each for each in own if each.status == "failed"]
        if failed:
            warnings.warn(f"{method} failed at N = {failed[0].n}: {failed[0].reason}", stacklevel=2)
    return run
