"""Warnings about a run's cases: answers that were not confirmed, and figures that mislead."""

from collections import defaultdict

from lensbench._benchmark.cases.built_in import declared_traits
from lensbench._benchmark.cases.running import IF_NO_SOLVER
from lensbench._output.tables import some_of

from .results import Measurement, Run, method_in, symbol_of_size

_EXTRA_THREADS = 1.3  # CPU time over wall time, for each thread allowed, beyond which more ran


def _sizes(run: Run, cases: list[Measurement]) -> str:
    sizes = sorted({case.n for case in cases})
    return f"{symbol_of_size(run)} = {some_of([str(n) for n in sizes], most=5)}"


def _disagreements(run: Run) -> list[str]:
    cases = [case for case in run.measurements if case.check == "disagreed"]
    if not cases:
        return []
    first = min(case.n for case in cases)
    notes = dict.fromkeys(str(case.check_note) for case in cases if case.n == first)
    return [
        f"The answers disagree at {_sizes(run, cases)}. At {first}, {'; '.join(notes)}. The "
        "problem has no truth, so nothing shows which is right. Give it a truth, or raise "
        "--max-error if the methods may differ so much."
    ]


def _notes_on_checks(run: Run) -> list[str]:
    noted: dict[tuple[str, str], list[Measurement]] = defaultdict(list)
    for case in run.measurements:
        if case.status == "ok" and case.check_note and case.check != "disagreed":
            noted[case.method, case.check_note].append(case)
    sentences = []
    for (label, note), cases in noted.items():
        unchecked = ", so it is unchecked" if cases[0].check == "unchecked" else ""
        sentences.append(f"At {_sizes(run, cases)}, {label} {note}{unchecked}.")
    return sentences


def _labels(cases: list[Measurement]) -> str:
    return some_of(list(dict.fromkeys(case.method for case in cases)))


def _processes(run: Run) -> list[str]:
    cases = [case for case in run.measurements if case.uses_processes]
    if not cases:
        return []
    return [
        f"The memory of {_labels(cases)} is not reported, since it starts processes of its own, "
        "which cannot be measured. The memory budget and the thread count do not hold for them."
    ]


def _extra_threads(run: Run) -> list[str]:
    threads = run.settings.threads
    cases = [
        case
        for case in run.measurements
        if case.status == "ok" and "@threads=" not in run.stands_for.get(case.method, case.method)
        if (case.cpu_seconds or 0) > _EXTRA_THREADS * threads * case.time > 1e-5
    ]
    if not cases:
        return []
    return [
        f"At {_sizes(run, cases)}, {_labels(cases)} used more threads than the run's {threads}. "
        "That gives it an advantage over methods that kept to the limit."
    ]


def _no_solvers(run: Run) -> list[str]:
    """A user's function that fails at every size may not be meant for the paper's problem."""
    failed = [
        case
        for case in run.measurements
        if case.failure in ("wrong", "raised") and not run.timed(case.method)
        if declared_traits(method_in(run, case.method).name) is None
    ]
    if run.settings.problem is not None or not failed:
        return []
    return [f"{_labels(failed)} gave no right answer. {IF_NO_SOLVER}"]


def about_cases(run: Run) -> list[str]:
    """Return the warnings that a caller in Python needs as much as one at the command line."""
    of_answers = [*_no_solvers(run), *_disagreements(run), *_notes_on_checks(run)]
    return [*of_answers, *_processes(run), *_extra_threads(run)]
