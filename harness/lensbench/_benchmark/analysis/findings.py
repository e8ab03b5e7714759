"""A run's findings in a few sentences. Each is left out unless the run's cases can show it."""

import statistics
from collections import Counter

from lensbench._benchmark.cases.built_in import DIRECT, RELAXATION, declared_traits
from lensbench._benchmark.sweep.results import Run, label_of, method_in, symbol_of_size
from lensbench._benchmark.sweep.sizes import PAPER_N, size_class
from lensbench._output.tables import counted, duration, marked, show_paragraph, times

from . import claims as paper
from . import summary
from .orders import exponents
from .speed_up import cases_of, crossings, ratio_of, speed_ups

_NEAR = 1.1  # sizes within this factor are neighbours
_WORTH_AVOIDING = 1.3  # the least that a larger size must gain, at the low end of its interval


def _is_as_published(run: Run) -> bool:
    """The paper's claims are for the full square and one processor."""
    settings = run.settings
    return settings.problem is None and settings.field == "square" and settings.threads == 1


def _solvers(run: Run) -> list[str]:
    return [label for label in run.methods if method_in(run, label).benchmark_traits.is_solver]


def _orders(run: Run) -> str | None:
    clear = [(curve, order) for curve, order in exponents(run) if order.is_clear]
    if any(curve.traits.name_in_paper for curve, _ in clear):
        # The paper's methods and the user's own. The table of exponents has the rest.
        clear = [
            (curve, order)
            for curve, order in clear
            if curve.size_class != "bad"
            and (
                curve.traits.name_in_paper or not declared_traits(method_in(run, curve.method).name)
            )
        ]
    if not clear:
        return None
    clear.sort(key=lambda pair: -pair[1].exponent)  # as the paper lists them
    symbol = symbol_of_size(run)
    fits = "; ".join(
        f"{order} for {curve.name}, over {symbol} = {order.first} to {order.last}"
        for curve, order in clear
    )
    sentence = f"Time grows as {symbol} to the power {fits}."
    if _is_as_published(run) and any(curve.traits.name_in_paper for curve, _ in clear):
        judged = [claim for claim in paper.order_claims(run) if claim.holds is not None]
        if len(judged) == 3 and all(claim.holds for claim in judged):
            return f"{sentence} So the paper's three orders hold: N^4, N^3 and N^2 log N."
        for claim in judged:
            sentence += f" {claim.claim} of {claim.published}: {claim.verdict}."
    return sentence


def _speed_up(run: Run) -> str | None:
    ratios = speed_ups(run)
    if not ratios or run.settings.problem is not None:
        return None
    n = max(ratios, key=lambda size: (size_class(size) == "good", size))
    where = f"N = {n}, a good size" if size_class(n) == "good" else f"N = {n}"
    sentence = (
        f"The direct method ({label_of(run, DIRECT)}) is {ratios[n]} as fast as over-relaxation "
        f"({label_of(run, RELAXATION)}) at {where}."
    )
    if _is_as_published(run):
        if found := crossings(run):
            sentence += f" At good N, {found[0]}."
        claim = paper.speed_up_claim(run)
        if claim.holds is None:
            sentence += " To judge the paper's claim of 100 to 1000 times: lensbench paper --quick."
        else:
            sentence += f" The paper's claim of 100 to 1000 times: {claim.verdict}."
    if n != PAPER_N and PAPER_N in ratios:
        sentence += f" At the abstract's N = {PAPER_N}, the factor is {ratios[PAPER_N]}."
    return sentence


def _cost_of_a_bad_size(run: Run) -> str | None:
    """Return a sentence on how much slower a bad N is than a good one.

    For each pixel, against a good neighbour. Below N = 60, overhead hides the cost.
    """
    costs = [
        ratio_of(run, bad, good).scaled((good.n / bad.n) ** 2)
        for bad in cases_of(run, DIRECT, "bad").values()
        for good in cases_of(run, DIRECT, "good").values()
        if bad.n >= 60 and 1 / _NEAR <= good.n / bad.n <= _NEAR and bad.state == good.state
    ]
    if not costs:
        return None
    typical = statistics.median(cost.value for cost in costs)
    cost = marked(times(typical), any(cost.is_busy for cost in costs))
    return (
        f"At a bad N, where 2N - 1 is prime, {label_of(run, DIRECT)} takes {cost} as long as at a "
        f"good N beside it (the median of {counted(len(costs), 'pair')}). The paper has 12.7x, "
        "for 121 against 122."
    )


def _sizes_to_avoid(run: Run, method: str) -> str | None:
    """The round numbers that people choose, where a finer grid was measured to be faster."""
    cases = run.timed(method)
    found = []
    for n, case in cases.items():
        larger = [
            other_case
            for other_case in cases.values()
            if other_case.n > n and other_case.state == case.state
        ]
        if (n % 64 and n % 50) or not larger:
            continue
        best = min(larger, key=lambda each: each.time)
        gain = ratio_of(run, case, best)
        if gain.low >= _WORTH_AVOIDING:
            found.append(f"{n} ({best.n} is {marked(times(gain.value), gain.is_busy)} as fast)")
    return f"With {method}, avoid {symbol_of_size(run)} = {', '.join(found)}." if found else None


def _fastest(run: Run) -> str:
    """Compare the methods at the size that most have: nearest the paper's, or the largest."""
    solvers = _solvers(run)
    all_timed = [case for case in run.measurements if case.status == "ok"]
    timed = [case for case in all_timed if case.method in solvers]
    if not timed:
        return "No solver was timed." if all_timed else "Nothing was timed."
    # A method whose memory outgrows the grid would hold every comparison to a small size.
    counted = [label for label in solvers if method_in(run, label).traits.memory_power <= 2]
    methods_at = Counter(case.n for case in timed if case.method in counted)
    sizes = [case.n for case in timed]
    aim = PAPER_N if run.settings.problem is None else max(sizes)
    n = min(sizes, key=lambda size: (-methods_at[size], abs(size - aim)))
    best, *others = sorted(
        (timed_case for timed_case in timed if timed_case.n == n), key=lambda each: each.time
    )

    field = "" if run.settings.field == "square" else f" on the {run.settings.field} field"
    seconds = marked(duration(best.time), best.state == "busy")
    first = f"At {symbol_of_size(run)} = {n}{field}, {best.method} takes {seconds} a call"
    if best.low_seconds:
        first += f" ({duration(best.low_seconds)} to {duration(best.high_seconds)})"
    slower = []
    for other in others:
        ratio = ratio_of(run, other, best)
        slower.append(f"{other.method} takes {marked(times(ratio.value), ratio.is_busy)} as long")
    return "; ".join([first, *slower]) + "."


def findings(run: Run) -> list[str]:
    failed = sum(measurement.status == "failed" for measurement in run.measurements)
    rounds = counted(run.rounds_done or 0, "round")
    found = [
        None if run.complete else f"The run is unfinished, after {rounds}.",
        _orders(run),
        _speed_up(run),
        _cost_of_a_bad_size(run),
        *(_sizes_to_avoid(run, method) for method in _solvers(run)),
        _fastest(run),
        f"{failed} of {len(run.measurements)} cases failed." if failed else None,
        summary.busy_note(run),
    ]
    return [sentence for sentence in found if sentence]


def show_findings(run: Run) -> None:
    for sentence in findings(run):
        show_paragraph(f"- {sentence}", indent="  ", names=run.methods)
    print()
