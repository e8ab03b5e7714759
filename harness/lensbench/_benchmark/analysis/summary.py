"""A run in tables and sentences."""

import shlex
import statistics
from collections.abc import Callable

from lensbench._benchmark.sweep.results import Extension, Measurement, Run
from lensbench._output.tables import MISSING, Table, duration, memory, number, times

from .orders import exponents

_NOISY = 0.15  # typical spread of the rounds' medians, over the median
_DRIFTED = 1.1


def _by_size(run: Run, title: str, cell: Callable[[Measurement], str], note: str = "") -> Table:
    cells: dict[tuple[int, str], str] = {}
    for each in run.measurements:
        cells[each.n, each.method] = each.status
        if each.status == "ok":
            cells[each.n, each.method] = cell(each)
    classes = {each.n: each.size_class for each in run.measurements}
    methods = run.methods
    rows = [
        [str(n), classes[n], *(cells.get((n, method), MISSING) for method in methods)]
        for n in sorted(classes)
    ]
    return Table(title, ["N", "class", *methods], rows, note)


def time_table(run: Run) -> Table:
    return _by_size(run, "Time per call (median)", lambda each: duration(each.seconds))


def setup_table(run: Run) -> Table:
    note = "The median over the rounds, so with any of FFTW's measured plans in the cache."
    return _by_size(run, "Set-up", lambda each: duration(each.setup_seconds), note)


def memory_table(run: Run) -> Table:
    note = "Set-up and one call, beyond the inputs."
    return _by_size(run, "Peak memory", lambda each: memory(each.peak_bytes), note)


def error_table(run: Run) -> Table:
    note = "The largest error in K against the true map, from exact u."
    return _by_size(run, "Accuracy", lambda each: number(each.exact_error), note)


def baseline(run: Run) -> str | None:
    timed = [method for method in run.methods if run.timed(method)]
    if "dct" in timed:
        return "dct"
    return next(iter(timed), None)


def ratio_table(run: Run) -> Table:
    base = baseline(run)
    own = run.timed(base or "")

    def cell(each: Measurement) -> str:
        if each.method == base:
            return duration(each.seconds)
        if each.n not in own:
            return MISSING
        return times(each.time / own[each.n].time)

    return _by_size(run, f"Time per call as a multiple of {base or 'the first method'}", cell)


def exponent_table(run: Run) -> Table:
    rows = []
    for series, order in exponents(run):
        sizes = MISSING
        if order.is_clear:
            sizes = f"{order.first} to {order.last}"
        rows.append([series.name, series.theory, str(order), sizes])
    return Table("Exponents", ["method", "theory", "fitted (95% interval)", "over N"], rows)


def omission_table(run: Run) -> Table:
    """Each failure, and for each method the first skipped size with the rest beside it."""
    rows = []
    for method in run.methods:
        own = [each for each in run.measurements if each.method == method]
        for each in own:
            if each.status == "failed":
                rows.append([method, "failed", str(each.n), each.reason or ""])
        if skipped := [each for each in own if each.status == "skipped"]:
            first = skipped[0]
            last = skipped[-1]
            span = str(first.n)
            if len(skipped) > 1:
                span = f"{len(skipped)} sizes, {first.n} to {last.n}"
            rows.append([method, "skipped", span, f"at {first.n}: {first.reason or 'no reason'}"])
    return Table("Not timed", ["method", "status", "N", "why"], rows)


def _spread(rounds: list[float]) -> float:
    return statistics.stdev(rounds) / statistics.median(rounds)


def _noise_caution(run: Run, timed: list[Measurement]) -> str | None:
    """Ratios are often steadier than times, but not always, so both are measured."""
    repeated = [each for each in timed if len(each.by_round) > 1]
    if not repeated:
        return None
    base = run.timed(baseline(run) or "")
    of_ratios = []
    for each in repeated:
        reference = base.get(each.n)
        if reference is None or reference is each:
            continue
        if len(each.by_round) == len(reference.by_round):
            rounds = zip(each.by_round, reference.by_round, strict=True)
            of_ratios.append(_spread([seconds / unit for seconds, unit in rounds]))
    spread = statistics.median(_spread(each.by_round) for each in repeated)
    ratio_spread = statistics.median(of_ratios or [0.0])
    if max(spread, ratio_spread) <= _NOISY:
        return None
    ratios = ""
    if of_ratios:
        ratios = f", and a typical ratio between methods by {ratio_spread:.0%}"
    return (
        f"The machine was noisy: from round to round a typical time moved by {spread:.0%}{ratios}. "
        "The times are medians over the rounds. Two that differ by less than that cannot be told "
        "apart, and more --rounds would narrow it."
    )


def _sharing_caution(timed: list[Measurement]) -> str | None:
    shares = [each.cpu_seconds / each.time for each in timed if each.cpu_seconds is not None]
    if shares and (share := statistics.median(shares)) < 0.85:
        return (
            f"A typical call had the processor for only {share:.0%} of the time reported. Unless "
            "the solvers wait of their own accord, both times and ratios are distorted. Stop "
            "other programs, and sweep again."
        )
    waiting = sum(sum(each.waiting_samples) / each.time for each in timed)
    working = sum(sum(each.samples) / each.time for each in timed)
    if waiting > 0.15 * (waiting + working):
        return (
            f"Other programs kept the calls waiting for {waiting / (waiting + working):.0%} of the "
            "time. That wait is left out, but they shared the caches too, which slows some "
            "methods more than others. For figures to publish, stop them and sweep again."
        )
    return None


def has_drifted(extension: Extension) -> bool:
    """True also if the drift could not be measured."""
    return extension.drift is None or max(extension.drift, 1 / extension.drift) > _DRIFTED


def drift_sentence(extension: Extension) -> str:
    added = f"On {extension.date}, {extension.cases} case(s) were added"
    if extension.drift is None:
        return f"{added}. No old case could be timed again, so the machine's drift is unknown."
    again = f"{added}, and some old ones took {times(extension.drift)} as long as at first."
    if has_drifted(extension):
        return f"{again} The machine has drifted, so sweep afresh to compare old with new."
    return f"{again} The machine has not drifted by more than {_DRIFTED - 1:.0%}."


def cautions(run: Run) -> list[str]:
    timed = [each for each in run.measurements if each.status == "ok"]
    unfinished = None
    if not run.complete:
        unfinished = (
            f"Only {run.rounds_done} of {run.settings.rounds} rounds are done. "
            "Finish them with lensbench sweep --resume."
        )
    drifts = [drift_sentence(each) for each in run.extensions if has_drifted(each)]
    found = [unfinished, _noise_caution(run, timed), _sharing_caution(timed), *drifts]
    return [caution for caution in found if caution]


def findings(run: Run) -> list[str]:
    timed = [each for each in run.measurements if each.status == "ok" and each.method != "floor"]
    if not timed:
        return ["Nothing was timed."]
    n = min({each.n for each in timed}, key=lambda size: abs(size - 400))
    best, *others = sorted((each for each in timed if each.n == n), key=lambda each: each.time)
    text = f"At N = {n}, {best.method} takes {duration(best.time)} a call"
    slower = [f"{each.method} takes {times(each.time / best.time)} as long" for each in others]
    found = ["; ".join([text, *slower]) + "."]
    paper = run.timed("dct-paper")
    if 121 in paper and 122 in paper:
        found.append(
            f"dct-paper takes {times(paper[121].time / paper[122].time)} as long at "
            "N = 121, where 2N - 1 is prime, as at 122. The paper has 12.7x."
        )
    clear = [(series, order) for series, order in exponents(run) if order.is_clear]
    fits = [f"{order.exponent:.2f} for {series.name}" for series, order in clear]
    if fits:
        found.append(f"Time grows as N to the power {'; '.join(fits)}.")
    if failed := sum(each.status == "failed" for each in run.measurements):
        found.append(f"{failed} of {len(run.measurements)} cases failed.")
    return found


def command(run: Run) -> str:
    """The command line that repeats a run."""
    settings = run.settings
    sizes = settings.sizes or sorted({each.n for each in run.measurements})
    options = {
        "methods": ",".join(settings.methods or run.methods),
        "sizes": ",".join(map(str, sizes)),
        "rounds": settings.rounds,
        "passes": settings.passes,
        "budget": f"{settings.budget_seconds:g}s",
        "memory": f"{settings.memory_bytes / 1e6:g}MB",
        "threads": settings.threads,
        "field": settings.field,
        "seed": settings.seed,
    }
    if settings.plain_reach:  # which goes with the default budget
        del options["budget"]
    words = [word for name, value in options.items() for word in (f"--{name}", str(value))]
    return shlex.join(["lensbench", "sweep", *words])
