"""A run in tables, and the cautions that go with them."""

import math
import shlex
import statistics
from collections.abc import Callable
from dataclasses import replace

from lensbench._benchmark.cases.built_in import TUNED_DIRECT, declared_traits
from lensbench._benchmark.cases.methods import can_be_loaded
from lensbench._benchmark.sweep.case_warnings import about_cases
from lensbench._benchmark.sweep.presets import paper_settings, sweep_settings
from lensbench._benchmark.sweep.results import (
    Extension,
    Measurement,
    Run,
    label_of,
    method_in,
    symbol_of_size,
)
from lensbench._output.tables import (
    BUSY,
    MISSING,
    Table,
    counted,
    duration,
    marked,
    memory,
    number,
    some_of,
    times,
)

from .orders import exponents
from .saved import Curve

_NOISY = 0.15  # typical spread of the rounds' medians, over the median
_DRIFTED = 1.1


def _for_its_problem(run: Run, table: Table) -> Table:
    """Return a table whose second column is for the paper's problem alone, as it suits a run."""
    if run.settings.problem is None:
        return table
    header, *rows = ([row[0], *row[2:]] for row in (table.header, *table.rows))
    return replace(table, header=header, rows=rows)


def _by_size(run: Run, title: str, cell: Callable[[Measurement], str], note: str = "") -> Table:
    cells = {
        (measurement.n, measurement.method): cell(measurement)
        if measurement.status == "ok"
        else measurement.status
        for measurement in run.measurements
    }
    classes = {measurement.n: measurement.size_class for measurement in run.measurements}
    methods = run.methods
    rows = [
        [str(n), classes[n], *(cells.get((n, method), MISSING) for method in methods)]
        for n in sorted(classes)
    ]
    return _for_its_problem(run, Table(title, [symbol_of_size(run), "class", *methods], rows, note))


def _busy(run: Run) -> list[Measurement]:
    return [
        measurement
        for measurement in run.measurements
        if measurement.status == "ok" and measurement.state == "busy"
    ]


def busy_note(run: Run) -> str:
    return (
        f"{BUSY} marks what rests on a busy time: one with no quiet samples." if _busy(run) else ""
    )


def _time(each: Measurement) -> str:
    return marked(duration(each.seconds), each.state == "busy")


def time_table(run: Run) -> Table:
    return _by_size(run, "Time per call (median)", _time, busy_note(run))


def interval_table(run: Run) -> Table:
    def cell(each: Measurement) -> str:
        if each.low_seconds is None:
            return MISSING
        interval = f"{duration(each.low_seconds)} to {duration(each.high_seconds)}"
        return marked(interval, each.state == "busy")

    return _by_size(run, "What another run should give (95% interval)", cell, busy_note(run))


def setup_table(run: Run) -> Table:
    note = "The median over the rounds, so with any saved plans in the cache."
    return _by_size(run, "Set-up", lambda each: duration(each.setup_seconds), note)


def memory_table(run: Run) -> Table:
    note = "Set-up and one call, beyond the inputs."
    return _by_size(run, "Peak memory", lambda each: memory(each.peak_bytes), note)


def error_table(run: Run) -> Table:
    note = "The largest error in K against the true map, from exact u."
    if run.settings.problem is not None:
        note = "The error against the problem's truth."
    return _by_size(run, "Accuracy", lambda each: number(each.exact_error), note)


def baseline(run: Run) -> str | None:
    timed = [method for method in run.methods if run.timed(method)]
    default = label_of(run, TUNED_DIRECT)
    return default if default in timed else next(iter(timed), None)


def ratio_table(run: Run) -> Table:
    base = baseline(run)
    own = run.timed(base or "")

    def cell(each: Measurement) -> str:
        if each.method == base:
            return _time(each)
        if each.n not in own:
            return MISSING
        unit = own[each.n]
        return marked(times(each.time / unit.time), "busy" in (each.state, unit.state))

    title = f"Time per call as a multiple of {base or 'the first method'}"
    return _by_size(run, title, cell, busy_note(run))


def _theory(curve: Curve) -> str:
    traits = declared_traits(curve.timed.name) if curve.timed else None
    if traits is None:
        return MISSING
    return f"{traits.time_power}, times log N" if traits.has_log else str(traits.time_power)


def exponent_table(run: Run) -> Table:
    rows = []
    has_steps = False
    for curve, order in exponents(run):
        sizes = f"{order.first} to {order.last}" if order.is_clear else MISSING
        if order.is_clear and order.left_out:
            sizes += f"; not {some_of([str(n) for n in order.left_out], most=4)}"
            has_steps = True
        rows.append([curve.name, _theory(curve), str(order), sizes])
    note = "A fit leaves out the sizes at which overhead is over a fifth of a call."
    if run.settings.problem is not None:
        note = "A fit leaves out the quickest calls if it can. It needs three sizes, far apart."
    if has_steps:
        note += ' Sizes after "not" lie across a step in the cost, as at the edge of a cache.'
    if _busy(run):
        note += f" It is to quiet times alone or, where marked {BUSY}, to busy times alone."
    header = ["method", "theory", "fitted (95% interval)", f"over {symbol_of_size(run)}"]
    return _for_its_problem(run, Table("Exponents", header, rows, note))


def omission_table(run: Run) -> Table:
    """Return the table of the cases that have no time.

    Each failure, and for each method the first skipped size with the rest beside it.
    """
    rows = []
    for method in run.methods:
        own = [measurement for measurement in run.measurements if measurement.method == method]
        for member in own:
            if member.status == "failed":
                rows.append([method, "failed", str(member.n), member.reason or ""])
        if skipped := [member for member in own if member.status == "skipped"]:
            first = skipped[0]
            last = skipped[-1]
            span = str(first.n) if first is last else f"{len(skipped)} sizes, {first.n} to {last.n}"
            rows.append([method, "skipped", span, f"at {first.n}: {first.reason or 'no reason'}"])
    return Table("Not timed", ["method", "status", symbol_of_size(run), "why"], rows)


def _busy_caution(run: Run, timed: list[Measurement]) -> str | None:
    if not (busy := _busy(run)):
        return None
    return (
        f"The machine was busy for every sample of {len(busy)} of the {len(timed)} times, which "
        f"are marked {BUSY}. That slows some methods more than others, so their ratios are "
        "biased. To top the run up when it is quieter, add --resume to the command that made it."
    )


def _noise_caution(run: Run, timed: list[Measurement]) -> str | None:
    """Return a warning if even the quiet samples scatter widely."""
    repeated = [timed_case.by_round for timed_case in timed if len(timed_case.by_round) > 1]
    spreads = [statistics.stdev(rounds) / statistics.median(rounds) for rounds in repeated]
    if not spreads or (spread := statistics.median(spreads)) <= _NOISY:
        return None
    base = baseline(run) or ""
    intervals = [
        run.ratio_interval(timed_case.method, base, timed_case.n)
        for timed_case in timed
        if timed_case.method != base
    ]
    margins = [math.sqrt(high / low) - 1 for low, high in filter(None, intervals)]
    ratios = ""
    if margins:
        margin = statistics.median(margins)
        ratios = f" Another run may move a typical ratio between methods by {margin:.0%}."
    return (
        f"The machine was noisy: from round to round a typical time moved by {spread:.0%}.{ratios} "
        "Times that differ by less cannot be told apart. More --rounds would steady the medians."
    )


def _sharing_caution(timed: list[Measurement]) -> str | None:
    shares = [
        timed_case.cpu_seconds / timed_case.time
        for timed_case in timed
        if timed_case.cpu_seconds is not None
    ]
    if shares and (share := statistics.median(shares)) < 0.85:
        return (
            f"A typical call had the processor for only {share:.0%} of the time reported. Unless "
            "the solvers wait of their own accord, both times and ratios are distorted. Stop "
            "other programs, and sweep again."
        )
    waiting = sum(sum(timed_case.waiting_samples) / timed_case.time for timed_case in timed)
    working = sum(sum(timed_case.samples) / timed_case.time for timed_case in timed)
    if waiting > 0.15 * (waiting + working):
        return (
            f"Other programs kept the calls waiting for {waiting / (waiting + working):.0%} of the "
            "time. That wait is left out, by an estimate where a solver has several threads. But "
            "they shared the caches too, which slows some methods more than others. For figures "
            "to publish, stop them and sweep again."
        )
    return None


def _threads_caution(timed: list[Measurement]) -> str | None:
    if methods := list(
        dict.fromkeys(timed_case.method for timed_case in timed if not timed_case.waiting_is_known)
    ):
        return (
            f"The threads of {some_of(methods)} end within a call, so any wait for a core could "
            "not be left out of the time. Keep the threads between calls, or stop other programs."
        )
    return None


def _crash_caution(run: Run) -> str | None:
    if not (crashed := [case for case in run.measurements if case.failure == "died"]):
        return None
    return (
        f"A worker crashed or was killed in {counted(len(crashed), 'case')}. The earlier rounds "
        "are kept. To try again, use lensbench sweep --resume."
    )


def has_drifted(extension: Extension) -> bool:
    """True also if the drift could not be measured."""
    return extension.drift is None or max(extension.drift, 1 / extension.drift) > _DRIFTED


def drift_sentence(extension: Extension) -> str:
    added = f"On {extension.date}, the run gained {counted(extension.cases, 'case')}"
    if extension.drift is None:
        return f"{added}. No old case could be timed again, so the machine's drift is unknown."
    again = f"{added}, and some old ones took {times(extension.drift)} as long as at first."
    if has_drifted(extension):
        return f"{again} The machine has drifted, so sweep afresh to compare old with new."
    return f"{again} The machine has not drifted by more than {_DRIFTED - 1:.0%}."


def cautions(run: Run) -> list[str]:
    timed = [measurement for measurement in run.measurements if measurement.status == "ok"]
    unfinished = (
        f"Only {run.rounds_done} of {run.settings.rounds} rounds are done. "
        "Finish them with lensbench sweep --resume."
    )
    drifts = [drift_sentence(extension) for extension in run.extensions if has_drifted(extension)]
    of_machine = [_busy_caution(run, timed), _noise_caution(run, timed), _sharing_caution(timed)]
    of_cases = [*about_cases(run), _crash_caution(run), _threads_caution(timed)]
    found = [None if run.complete else unfinished, *of_cases, *of_machine, *drifts]
    return [caution for caution in found if caution]


def method_table(run: Run) -> Table:
    rows = []
    for label in run.methods:
        method = method_in(run, label)
        usual = (
            "One of the library's solvers." if declared_traits(method.name) else "Your own code."
        )
        description = method.benchmark_traits.description or usual
        if method.text != label and can_be_loaded(method.text):
            description += f" It stands for {method.text}."
        rows.append([label, description])
    return Table("Methods", ["method", "what it is"], rows, columns=100)


def _preset_command(run: Run) -> str | None:
    """Return the command whose defaults are a run's settings, if there is one."""
    presets = {
        "lensbench paper --quick": paper_settings(quick=True),
        "lensbench paper": paper_settings(quick=False),
        "lensbench sweep --quick": sweep_settings(quick=True),
        "lensbench sweep": sweep_settings(quick=False),
    }
    return next((name for name, settings in presets.items() if settings == run.settings), None)


def kind_of_run(run: Run) -> str:
    """Return such as "A quick run: 4 methods at 19 sizes, in 2 rounds on 1 thread"."""
    preset = _preset_command(run)
    kind = "A run with chosen settings"
    if preset is not None:
        kind = "A quick run" if preset.endswith("--quick") else "A full run"
    methods = counted(len(run.methods), "method")
    sizes = counted(len({case.n for case in run.measurements}), "size")
    rounds = counted(run.rounds_done or run.settings.rounds, "round")
    return f"{kind}: {methods} at {sizes}, in {rounds} on {counted(run.settings.threads, 'thread')}"


def commands(run: Run, has_claims: bool) -> list[str]:
    """Return the command lines that repeat a run, and judge its claims if it has any."""
    sweep = _preset_command(run) or command(run)
    if not has_claims or sweep.startswith("lensbench paper"):
        return [sweep]
    return [f"{sweep} --out again", "lensbench paper --from again --out again"]


def command(run: Run) -> str:
    """Return a command line for a sweep with a run's settings."""
    settings = run.settings
    sizes = settings.sizes or sorted({measurement.n for measurement in run.measurements})
    # A function has no text that a command could take, so it keeps its name.
    texts = {name: text for name, text in run.stands_for.items() if can_be_loaded(text)}
    options = {
        "methods": ",".join(texts.get(name, name) for name in settings.methods or run.methods),
        "sizes": ",".join(map(str, sizes)),
        "rounds": settings.rounds,
        "passes": settings.passes,
        "budget": f"{settings.budget_seconds:g}s",
        "memory": f"{settings.memory_bytes / 1e6:g}MB",
        "threads": settings.threads,
        "field": settings.field,
        "seed": settings.seed,
    }
    if settings.problem is not None:
        del options["field"]
        options["problem"] = settings.problem
    if settings.timeout is not None:
        options["timeout"] = f"{settings.timeout:g}s"
    if settings.max_error is not None:
        options["max-error"] = f"{100 * settings.max_error:g}%"
    if settings.plain_reach:  # which goes with the default budget
        del options["budget"]
    words = [word for name, value in options.items() for word in (f"--{name}", str(value))]
    return shlex.join(["lensbench", "sweep", *words])
