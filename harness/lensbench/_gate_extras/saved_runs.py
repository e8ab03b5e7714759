"""Compare two saved runs, or export one. Without interleaving, this is weaker than `check`."""

import math
import statistics
import zlib
from dataclasses import dataclass, replace
from itertools import compress
from typing import Literal

from lensbench._benchmark.analysis.orders import fit, fit_any_function
from lensbench._benchmark.analysis.saved import Saved, sweep_name
from lensbench._benchmark.cases.built_in import DIRECT, PEERS, TUNED_DIRECT, USUAL_PEER
from lensbench._benchmark.sweep.results import Measurement
from lensbench._gate.decision import Interval
from lensbench._gate.sides.roles import Both
from lensbench._gate.verdicts import (
    Check,
    Finding,
    Metrics,
    Verdict,
    exit_status,
    with_interval,
    worsened,
)
from lensbench._output.errors import UsageError
from lensbench._output.tables import Table, counted, duration, some_of
from lensbench._timing.student import t_quantile

_BASELINES = (USUAL_PEER, DIRECT, TUNED_DIRECT)
_CARRY_OVER = 1.5  # how far a ratio between methods moves from one processor to another
_EXPONENT_MARGIN = 0.3
_PROCESS_BIAS = 1.4  # how far one process's times may lie from the next one's, for the same code
_NOTICEABLE_DRIFT = 1.05  # of the quiet probe, from one run to the other
_UNLIKE = "one time is from a quiet machine and one from a busy one: top up with sweep --resume"


_SampleKind = Literal["quiet", "busy", "all"]
"""Which of a case's samples a time comes from."""


@dataclass(frozen=True)
class _SavedPair:
    """Two runs, and how they are compared. ``cases`` is how many of their cases share the risk."""

    old: Saved
    new: Saved
    baseline: str | None
    limit: float
    cases: int

    @property
    def same_machine(self) -> bool:
        return self.old.shares_machine_with(self.new)

    @property
    def drift(self) -> float:
        """How many times as long the quiet probe took in the new run, or 1 if that is unknown."""
        before = self.old.run and self.old.run.quiet_probe_seconds
        after = self.new.run and self.new.run.quiet_probe_seconds
        return after / before if before and after and self.same_machine else 1.0


def _shared_kind(*cases: Measurement | None) -> _SampleKind | None:
    """The best kind of sample that all have. A busy machine slows each method by its own factor."""
    given = [case for case in cases if case is not None]
    states = {case.state for case in given}
    if None in states:  # saved without probes
        return "all"
    if states == {"quiet"}:
        return "quiet"
    return "busy" if all("busy" in (case.state, *case.sample_states) for case in given) else None


def _from_samples(case: Measurement, kind: _SampleKind) -> Measurement:
    """The case, with its time taken from that kind of sample."""
    if kind == case.state or not case.sample_states:
        return case
    kept = [kind in (state, "all") for state in case.sample_states]
    samples = tuple(compress(case.samples, kept))
    rounds = tuple(compress(case.sample_rounds, kept))
    part = replace(case, samples=samples, sample_rounds=rounds, sample_states=(), probe_samples=())
    return replace(part, seconds=statistics.median(samples))


def _log_times(
    case: Measurement, reference: Measurement | None, kind: _SampleKind
) -> tuple[float, list[float]]:
    """The logarithms of a case's time and of each round's, relative to the reference if any."""
    own = _from_samples(case, kind)
    if reference is None:
        return math.log(own.time), [math.log(seconds) for seconds in own.by_round]
    unit = _from_samples(reference, kind)
    rounds = [math.log(a / b) for a, b in zip(own.by_round, unit.by_round, strict=False)]
    return math.log(own.time / unit.time), rounds


def _relative_spread(case: Measurement, kind: _SampleKind) -> float:
    """The samples' interquartile range, as a share of the time."""
    own = _from_samples(case, kind)
    low, high = own.quartiles
    return (high - low) / own.by_round[0]


def _welch_margin(old: list[float], new: list[float], spread: float, cases: int) -> float:
    """Return the margin of error of a log ratio, by Welch's t-test.

    Over the rounds. One process shows only its samples' spread, and not its bias.
    """
    if old == new:  # one measurement, compared with itself
        return 0.0
    if min(len(old), len(new)) == 1:
        return math.log(_PROCESS_BIAS) + math.log1p(spread)
    # The variances of the two means. Rounds that are all equal must not divide by zero.
    of_old = statistics.variance(old) / len(old) + 1e-18
    of_new = statistics.variance(new) / len(new) + 1e-18
    variance = of_old + of_new
    df = variance**2 / (of_old**2 / (len(old) - 1) + of_new**2 / (len(new) - 1))
    return t_quantile(max(1, int(df)), 0.025 / cases) * math.sqrt(variance)


def _reference(saved: Saved, baseline: str | None, case: Measurement) -> Measurement | None:
    """The baseline at the case's size."""
    return None if baseline is None else saved.timed.get((baseline, case.n))


def _metrics(case: Measurement) -> Metrics:
    return Metrics(
        case.seconds, case.setup_seconds, case.exact_rms_error, case.iterations, case.peak_bytes
    )


def _log_change(
    cases: Both[Measurement],
    references: Both[Measurement | None],
    kind: _SampleKind,
    runs: _SavedPair,
) -> Interval:
    earlier, before = _log_times(cases.base, references.base, kind)
    later, after = _log_times(cases.head, references.head, kind)
    spread = statistics.fmean(_relative_spread(case, kind) for case in cases)
    margin = _welch_margin(before, after, spread, runs.cases)
    # The change is that of the two times shown. Its interval holds the rounds' own as well.
    change = later - earlier
    of_rounds = statistics.fmean(after) - statistics.fmean(before)
    # The machine's drift may have made the change, or hidden one. A baseline takes it out.
    drift = math.log(runs.drift) if runs.baseline is None else 0.0
    low = min(change, of_rounds - margin) - max(drift, 0)
    high = max(change, of_rounds + margin) - min(drift, 0)
    return Interval(change, low, high)


def _timed_case(name: str, runs: _SavedPair) -> Finding:
    """The verdict on a case that both runs timed. Only the baseline itself is skipped."""
    old, new = cases = Both(runs.old.cases[name], runs.new.cases[name])
    base, head = map(_metrics, cases)
    if runs.same_machine:
        reasons = tuple(worsened(base, head))
    else:  # neither times nor memory carry over to another machine
        base, head = (replace(metrics, seconds=None) for metrics in (base, head))
        reasons = tuple(worsened(replace(base, peak_bytes=None), head))

    def found(verdict: Verdict, *notes: str) -> Finding:
        """A case that is worse without a clock is a regression, whatever its times show."""
        if reasons:
            return Finding(name, "regression", reasons, base, head)
        return Finding(name, verdict, notes, base, head)

    references = Both(*(_reference(saved, runs.baseline, old) for saved in (runs.old, runs.new)))
    if old.method == runs.baseline:
        return found("skipped", "the baseline: its own time is not compared")
    needs_a_baseline = runs.baseline is not None or not runs.same_machine
    if needs_a_baseline and not all(references):
        return found("not compared", "no baseline at this size")
    kind = _shared_kind(*cases, *references)
    if kind is None:
        return found("not compared", _UNLIKE)
    if runs.same_machine:  # show the times that are compared
        base = replace(base, seconds=_from_samples(old, kind).time)
        head = replace(head, seconds=_from_samples(new, kind).time)

    change = _log_change(cases, references, kind, runs)
    limit = math.log(runs.limit)
    if change.low > limit:
        finding = found("regression", "slower")
    elif change.high > limit:
        finding = found("unclear", "lensbench check can tell")
    else:
        finding = found("pass")
    if kind == "busy":
        finding = replace(finding, notes=(*finding.notes, "from the busy samples of both runs"))
    return with_interval(replace(finding, faster=change.high < -limit), change)


def _untimed_case(name: str, old: Measurement | None, new: Measurement | None) -> Finding | None:
    """The verdict on a case that the runs did not both time."""
    before = old.status if old else "absent"
    after = new.status if new else "absent"
    if after == "failed":
        return Finding(name, "wrong", ("failed in the new run",))
    if new is not None and new.check == "disagreed":
        return Finding(name, "wrong", ("the answers in the new run disagree, so one is wrong",))
    if before == after == "ok":
        return None
    verdict: Verdict
    if after == "ok":
        verdict = "not compared" if before == "failed" else "new"
    else:
        verdict = "gone" if before in ("ok", "failed") else "skipped"
    return Finding(name, verdict, (f"{before} in the old run, {after} in the new",))


def _like_points(names: list[str], old: Saved, new: Saved) -> list[list[Measurement]]:
    """Return the measurements of two runs that can be compared.

    Each run's cases, from the kind of sample that they share at the most sizes.
    """
    kinds = {name: _shared_kind(old.cases[name], new.cases[name]) for name in names}
    usual = statistics.mode([kind for kind in kinds.values() if kind] or [None])
    return [
        [
            replace(_from_samples(saved.cases[name], usual), state=None)
            for name in names
            if usual is not None and kinds[name] == usual
        ]
        for saved in (old, new)
    ]


def _exponent_findings(old: Saved, new: Saved) -> list[Finding]:
    """Compare the fitted orders, over the sizes that both runs have, where those can tell."""
    if old.run is None or new.run is None:
        return []
    earlier = {curve.name: curve.cases for curve in old.curves}
    findings = []
    for curve in new.curves:
        old_sizes = {case.n for case in earlier.get(curve.name, [])}
        shared = [sweep_name(case) for case in curve.cases if case.n in old_sizes]
        fitted = fit if curve.is_on_papers_grid else fit_any_function
        before, after = map(fitted, _like_points(shared, old, new))
        if before.is_clear and after.is_clear:
            is_steeper = after.low > before.high + _EXPONENT_MARGIN
            verdict: Verdict = "regression" if is_steeper else "pass"
            findings.append(
                Finding(f"exponent of {curve.name}", verdict, (f"{before} to {after}",))
            )
    return findings


def _choose_baseline(old: Saved, new: Saved, asked: str | None) -> str | None:
    """Between machines, only ratios to a method that both runs have can be compared."""
    shared = {method for method, _ in old.timed} & {method for method, _ in new.timed}
    if asked is not None and asked not in shared:
        choices = some_of(sorted(shared), most=20)
        raise UsageError(f"--baseline {asked} is not in both runs. Choose from: {choices}.")
    if asked is not None or old.shares_machine_with(new):
        return asked
    return next((name for name in _BASELINES if name in shared), None)


def _affected_by_the_baseline(timed: dict[str, Finding], runs: _SavedPair) -> dict[str, Finding]:
    """Return the findings that a slower baseline could have distorted.

    All else looks faster when the baseline slows down. Only a peer cannot have changed.
    """
    others_gained = any(
        (timed_case.high or timed_case.ratio or 1) < 1 / runs.limit for timed_case in timed.values()
    )
    label = runs.baseline or ""
    method = runs.new.run.stands_for.get(label, label) if runs.new.run else label
    is_a_peer = method.partition("@")[0] in PEERS
    if not others_gained or is_a_peer:
        return {}
    note = "it may be slower, since others gained on it"
    return {
        name: replace(finding, verdict="not compared", notes=(note,))
        for name, finding in timed.items()
        if finding.verdict == "skipped"
    }


def _basis(runs: _SavedPair) -> str:
    baseline = runs.baseline
    basis = f"Changes are in the ratio to {baseline} within each run." if baseline else ""
    if runs.same_machine:
        return basis
    old = runs.old
    new = runs.new
    if (old.machine, old.host) == (new.machine, new.host):
        difference = (
            f"GitHub's runners ({old.machine}), which share host names such as {old.host}. They "
            "may be two machines"
        )
    elif old.machine == new.machine:
        hosts = "fingerprints" if old.run else "host names"
        difference = (
            f"like machines ({old.machine}) that differ only in their {hosts} "
            f"({old.host or 'none'}; {new.host or 'none'}). They may still differ in speed"
        )
    else:
        difference = f"different machines ({old.machine}; {new.machine})"
    remedy = "Give --baseline a case that has not changed, or use lensbench check."
    return f"The runs are from {difference}, so times are not compared. {basis or remedy}"


def _warnings(runs: _SavedPair) -> tuple[str, ...]:
    cautions = [
        f"{saved.name} is unfinished: {run.rounds_done} of {run.settings.rounds} rounds are done. "
        "Finish them with lensbench sweep --resume."
        for saved in (runs.old, runs.new)
        if (run := saved.run) and not run.complete
    ]
    changes = [
        f"{name} ({version} to {runs.new.software[name]})"
        for name, version in runs.old.software.items()
        if runs.new.software.get(name, version) != version
    ]
    if changes:
        cautions.append(f"The runs differ in {', '.join(changes)}, which may explain a change.")
    if runs.old.run and runs.new.run:
        before = runs.old.run.inputs
        other = [n for n, digest in runs.new.run.inputs.items() if before.get(n, digest) != digest]
        if other:
            cautions.append(
                f"The problem gave other inputs at n = {some_of(other)}, which may explain or hide "
                "a change. If it draws random numbers, give them a seed."
            )
    cases = (*runs.old.cases.values(), *runs.new.cases.values())
    if {case.state is None for case in cases if case.status == "ok"} == {True, False}:
        cautions.append(
            "Some times were saved without probes of the machine's state. For those cases, the "
            "medians of all samples are compared on both sides, quiet or busy."
        )
    if max(runs.drift, 1 / runs.drift) > _NOTICEABLE_DRIFT:
        cautions.append(
            f"The quiet probe took {runs.drift:.2f} times as long in the new run, so the machine "
            "or its Python has changed speed. Use --baseline, or lensbench check."
        )
    return tuple(cautions)


def _workload(saved: Saved) -> str | None:
    if saved.run is None:
        return None
    settings = saved.run.settings
    if settings.problem is not None:
        return f"problem {settings.problem}, {counted(settings.threads, 'thread')}"
    field = settings.field
    if settings.mask is not None:  # whose file may have been renamed, or edited
        field = f"of mask {zlib.crc32(settings.mask.bits.encode()):08x}"
    return f"field {field}, {counted(settings.threads, 'thread')}, seed {settings.seed}"


def _named_as_in_a_sweep(saved: Saved) -> Saved:
    """Return a pytest-benchmark run with its cases named as in a sweep.

    Where that is possible: only our own suite gives a benchmark its method and N.
    """
    cases: dict[str, Measurement] = {}
    for name, case in saved.cases.items():
        is_free = case.n and sweep_name(case) not in cases
        cases[sweep_name(case) if is_free else name] = case
    return replace(saved, cases=cases)


def compare_runs(old: Saved, new: Saved, threshold: float, baseline: str | None = None) -> Check:
    if old.run and new.run and _workload(old) != _workload(new):
        raise UsageError(
            f"The runs solved different problems ({_workload(old)}; {_workload(new)}). "
            "Sweep again with the same settings."
        )
    if (old.run is None) != (new.run is None):  # a sweep, and a file of pytest-benchmark's
        old = _named_as_in_a_sweep(old)
        new = _named_as_in_a_sweep(new)
    limit = 1 + threshold if old.shares_machine_with(new) else max(1 + threshold, _CARRY_OVER)

    names = dict.fromkeys([*old.cases, *new.cases])
    untimed = {n: _untimed_case(n, old.cases.get(n), new.cases.get(n)) for n in names}
    in_both = [name for name in names if untimed[name] is None]
    runs = _SavedPair(old, new, _choose_baseline(old, new, baseline), limit, len(in_both))
    timed = {name: _timed_case(name, runs) for name in in_both}
    if baseline is None:  # one that the user has chosen is known not to have changed
        timed |= _affected_by_the_baseline(timed, runs)
    findings = [untimed[name] or timed[name] for name in names]

    # Equal exponents alone are no pass: every time may have doubled.
    compared_times = any(finding.ratio for finding in findings)
    findings += [e for e in _exponent_findings(old, new) if compared_times or e.verdict != "pass"]
    status = exit_status(findings)
    if not compared_times and status != 1:
        status = 2  # what could not be compared is never a pass
    return Check(
        kind="compare",
        status=status,
        base=old.name,
        head=new.name,
        threshold=round(limit - 1, 12),
        note=_basis(runs),
        warnings=_warnings(runs),
        cases=tuple(findings),
    )


def as_table(saved: Saved) -> Table:
    """Return a run's times: a sweep's by size and method, and a suite's by benchmark."""
    from lensbench._benchmark.analysis.summary import time_table  # which needs NumPy

    if not saved.timed:
        raise UsageError(f"{saved.name} has no timed case to export. Give another run.")
    if saved.run is not None:
        table = time_table(saved.run)
    else:
        rows = [[name, duration(case.time)] for name, case in saved.cases.items()]
        table = Table("Time per call (median)", ["benchmark", "time"], rows)
    return replace(table, title=f"{table.title}: {saved.conditions}")


def for_github(saved: Saved) -> list[dict[str, object]]:
    """The customSmallerIsBetter format of github-action-benchmark."""
    exported: list[dict[str, object]] = []
    for name, case in _named_as_in_a_sweep(saved).cases.items():
        if case.status != "ok":
            continue
        low, high = case.quartiles
        exported.append(
            {
                "name": name,
                "unit": "ms",
                "value": 1e3 * case.time,
                "range": f"± {1e3 * (high - low) / 2:.3g}",
                "extra": f"{saved.machine}, while busy" if case.state == "busy" else saved.machine,
            }
        )
    if not exported:
        raise UsageError(f"{saved.name} has no timed case to export. Give another run.")
    return exported
