"""Run a sweep: in each round, fresh workers, and every method and size interleaved."""

import datetime
import random
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import asdict, replace
from pathlib import Path

from lensbench._benchmark.cases.methods import require_known
from lensbench._benchmark.cases.problems import Problem, field_mask, make_problem
from lensbench._output.progress import Progress, silent
from lensbench._output.quantities import require_size
from lensbench._timing.machine import this_machine
from lensbench._timing.worker import Process, Start

from .lane import Lane
from .results import Run, Settings

_PROBLEM_BYTES = 1.2e9  # kept from round to round


def new_run(settings: Settings) -> Run:
    """Check the settings, and return a run with nothing measured yet."""
    require_known(settings.methods)
    field_mask(settings.field, (4, 4))
    if not (settings.methods and settings.sizes):
        raise ValueError("A sweep needs at least one method and one size.")
    if min(settings.rounds, settings.passes, settings.threads) < 1 or settings.seed < 0:
        raise ValueError("rounds, passes and threads must be at least 1, and seed at least 0.")
    sizes = tuple(sorted({require_size("sizes", int(n)) for n in settings.sizes}))
    return Run(
        date=datetime.date.today().isoformat(),
        machine=this_machine(),
        settings=replace(settings, methods=tuple(dict.fromkeys(settings.methods)), sizes=sizes),
        rounds_done=0,
        measurements=(),
    )


def require_resumable(run: Run, settings: Settings) -> None:
    remedy = "Start a new sweep in another folder."
    here = this_machine()
    if not here.same_hardware(run.machine):
        raise ValueError(f"That run is from another machine ({run.machine}). {remedy}")
    if here != run.machine:
        raise ValueError(f"That run used other versions of Python or the libraries. {remedy}")
    if run.measurements and not run.code and not run.complete:
        raise ValueError(f"That run does not record which code it timed. {remedy}")
    saved, asked = asdict(run.settings), asdict(settings)
    if changed := [f"{name} was {saved[name]}" for name in saved if saved[name] != asked[name]]:
        raise ValueError(
            f"That run has other settings: {'; '.join(changed)}. "
            "Leave those options out to resume it, or sweep into another folder."
        )


def _problem_cache(settings: Settings) -> Callable[[int], Problem]:
    kept: OrderedDict[int, Problem] = OrderedDict()

    def problem(n: int) -> Problem:
        if n not in kept:
            while kept and 56 * sum(size**2 for size in (*kept, n)) > _PROBLEM_BYTES:
                kept.popitem()  # the newest: sizes recur in a cycle, so the oldest is next
            kept[n] = make_problem((n, n), settings.field, settings.seed)
        return kept[n]

    return problem


def _one_round(lanes: list[Lane], settings: Settings, index: int, progress: Progress) -> None:
    """Hold as many sizes as fit in the memory budget, then sample them all in shuffled passes."""
    shuffler = random.Random(f"{settings.seed} {index}")
    held: list[tuple[Lane, int, int]] = []
    resident = 0.0
    for position, n in enumerate(settings.sizes):
        share = (index + position / len(settings.sizes)) / settings.rounds
        progress(share, f"round {index + 1} of {settings.rounds}, N = {n}")
        for lane in lanes:
            if samples := lane.admit(n):
                held.append((lane, n, samples))
                resident += (lane.results[n].peak_bytes or 0) + 16 * n**2
        if resident > settings.memory_bytes or n == settings.sizes[-1]:
            for turn in range(settings.passes):
                for lane, size, samples in shuffler.sample(held, len(held)):
                    if turn * samples % settings.passes < samples:  # spread evenly over the passes
                        lane.sample(size, index)
            for lane in lanes:
                lane.release()
            held, resident = [], 0.0


def rounds(run: Run, progress: Progress = silent, start: Start | None = None) -> Iterator[Run]:
    """Yield the run as it stands after each remaining round."""
    settings = run.settings
    patience = max(300.0, 100 * settings.budget_seconds)

    def in_process(threads: int) -> Process:
        own_code = any(":" in label for label in settings.methods)
        return Process(threads, [str(Path.cwd())] if own_code else [], patience=patience)

    problems = _problem_cache(settings)
    while not run.complete:
        index = run.rounds_done or 0
        progress(index / settings.rounds, f"round {index + 1} of {settings.rounds}, loading")
        with ExitStack() as stack:
            lanes, code = [], dict(run.code)
            for label in settings.methods:
                earlier = {each.n: each for each in run.measurements if each.method == label}
                lane = Lane(label, settings, start or in_process, problems, earlier, code)
                lanes.append(stack.enter_context(closing(lane)))
                lane.require_loadable()
            _one_round(lanes, settings, index, progress)
        measurements = tuple(lane.results[n] for lane in lanes for n in settings.sizes)
        run = replace(run, rounds_done=index + 1, measurements=measurements, code=code)
        yield run


def sweep(settings: Settings, progress: Progress = silent) -> Run:
    """Time the methods at the sizes, and return the results without writing any file."""
    *_, run = rounds(new_run(settings), progress)
    return run
