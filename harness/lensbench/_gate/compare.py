"""Compare two saved runs. They were not interleaved, so this is weaker than `check`."""

import math
import statistics
from dataclasses import dataclass, replace

from lensbench._benchmark.analysis.orders import Series, all_series, fit
from lensbench._benchmark.cases.methods import PEERS, name_in
from lensbench._benchmark.sweep.results import Measurement

from .saved import Entry, Kind, Saved, Timing, by_alias
from .student import t_quantile
from .verdicts import Check, Finding, Verdict, exit_status, with_interval, worsened

_BASELINES = ("scipy", "dct-paper", "dct")
_CARRY_OVER = 1.5  # how far a ratio between methods moves from one processor to another
_EXPONENT_MARGIN = 0.3
_IS_BASELINE = "the baseline: its own time is not compared"
_PROCESS_BIAS = 1.4  # how far one process's times may lie from the next one's, for the same code
_NOTICEABLE_DRIFT = 1.05  # of the quiet probe, from one run to the other
_UNLIKE = "one time is from a quiet machine and one from a busy one: top up with sweep --resume"


@dataclass(frozen=True)
class _Terms:
    """How two runs are compared. ``cases`` is how many of their cases share the risk."""

    old: Saved
    new: Saved
    baseline: str | None
    limit: float
    cases: int

    @property
    def same_machine(self) -> bool:
        return self.old.identity == self.new.identity

    @property
    def drift(self) -> float:
        """How many times as long the quiet probe took in the new run, or 1 if that is unknown."""
        before = self.old.run and self.old.run.quiet_probe_seconds
        after = self.new.run and self.new.run.quiet_probe_seconds
        return after / before if before and after and self.same_machine else 1.0


def _shared_kind(*entries: Entry | None) -> Kind | None:
    """The best kind of sample that all have. A busy machine slows each method by its own factor."""
    timings = [entry.timings for entry in entries if entry is not None]
    lacks_probes = any(each.keys() == {"all"} for each in timings)
    kinds: tuple[Kind, ...] = ("all",) if lacks_probes else ("quiet", "busy")
    return next((kind for kind in kinds if all(kind in each for each in timings)), None)


def _relative(entry: Entry, baseline: Entry | None, kind: Kind) -> Timing:
    """Where there is a baseline, each time is taken relative to its time in the same run."""
    own = entry.timings[kind]
    if baseline is None:
        return own
    other = baseline.timings[kind]
    rounds = [a / b for a, b in zip(own.rounds, other.rounds, strict=False)]
    return Timing(own.seconds / other.seconds, rounds, own.spread / other.rounds[0])


def _margin(old: list[float], new: list[float], spread: float, cases: int) -> float:
    """Welch's, over the rounds. One process shows only its samples' spread, and not its bias."""
    if old == new:  # one measurement, compared with itself
        return 0.0
    if min(len(old), len(new)) == 1:
        return math.log(_PROCESS_BIAS) + math.log1p(spread)
    # The variances of the two means. Rounds that are all equal must not divide by zero.
    of_old = statistics.variance(old) / len(old) + 1e-18
    of_new = statistics.variance(new) / len(new) + 1e-18
    variance = of_old + of_new
    freedom = variance**2 / (of_old**2 / (len(old) - 1) + of_new**2 / (len(new) - 1))
    return t_quantile(max(1, int(freedom)), 0.025 / cases) * math.sqrt(variance)


def _reference(saved: Saved, baseline: str | None, entry: Entry) -> Entry | None:
    """The baseline at the entry's size, unless the entry is the baseline."""
    if entry.method == baseline:
        return None
    for each in saved.entries.values():
        if (each.method, each.n, each.status) == (baseline, entry.n, "ok"):
            return each
    return None


def _timed_case(name: str, terms: _Terms) -> Finding:
    old = terms.old.entries[name]
    new = terms.new.entries[name]
    base = old.metrics
    head = new.metrics
    if terms.same_machine:
        reasons = worsened(base, head)
    else:  # neither times nor memory carry over to another machine
        base = replace(base, seconds=None)
        head = replace(head, seconds=None)
        reasons = worsened(replace(base, peak_bytes=None), head)
    finding = Finding(name, "pass", tuple(reasons), base, head)
    if reasons:
        finding = replace(finding, verdict="regression")

    old_reference = _reference(terms.old, terms.baseline, old)
    new_reference = _reference(terms.new, terms.baseline, old)
    compares_times = terms.same_machine and terms.baseline is None
    if not (compares_times or (old_reference and new_reference)):
        if reasons:
            return finding
        if old.method == terms.baseline:
            return replace(finding, verdict="skipped", notes=(_IS_BASELINE,))
        return replace(finding, verdict="not compared", notes=("no baseline at this size",))

    kind = _shared_kind(old, new, old_reference, new_reference)
    if kind is None:
        verdict: Verdict = "regression" if reasons else "not compared"
        return replace(finding, verdict=verdict, notes=(*reasons, _UNLIKE))
    if terms.same_machine:  # show the times that are compared
        base = replace(base, seconds=old.timings[kind].seconds)
        head = replace(head, seconds=new.timings[kind].seconds)
        finding = replace(finding, base=base, head=head)

    earlier = _relative(old, old_reference, kind)
    later = _relative(new, new_reference, kind)
    before = [math.log(seconds) for seconds in earlier.rounds]
    after = [math.log(seconds) for seconds in later.rounds]
    spread = (earlier.spread / earlier.rounds[0] + later.spread / later.rounds[0]) / 2
    margin = _margin(before, after, spread, terms.cases)
    # The change is that of the two times shown. Its interval holds the rounds' own as well.
    change = math.log(later.seconds / earlier.seconds)
    of_rounds = statistics.fmean(after) - statistics.fmean(before)
    # The machine's drift may have made the change, or hidden one. A baseline takes it out.
    drift = math.log(terms.drift) if compares_times else 0.0
    low = min(change, of_rounds - margin) - max(drift, 0)
    high = max(change, of_rounds + margin) - min(drift, 0)
    finding = with_interval(finding, change, low, high)

    if not reasons and low > math.log(terms.limit):
        finding = replace(finding, verdict="regression", notes=("slower",))
    elif not reasons and high > math.log(terms.limit):
        finding = replace(finding, verdict="unclear", notes=("lensbench check can tell",))
    if terms.same_machine and terms.baseline is not None:
        finding = replace(finding, notes=(*finding.notes, f"change relative to {terms.baseline}"))
    if kind == "busy":
        finding = replace(finding, notes=(*finding.notes, "from the busy samples of both runs"))
    return finding


def _status(entry: Entry | None) -> str:
    return "absent" if entry is None else entry.status


def _untimed_case(name: str, old: Entry | None, new: Entry | None) -> Finding | None:
    """The verdict on a case that the runs did not both time."""
    before = _status(old)
    after = _status(new)
    if after == "failed":
        return Finding(name, "wrong", ("failed in the new run",))
    if before == after == "ok":
        return None
    verdict: Verdict = "skipped"
    if after == "ok" and before == "failed":
        verdict = "not compared"
    elif after == "ok":
        verdict = "new"
    elif before in ("ok", "failed"):
        verdict = "gone"
    return Finding(name, verdict, (f"{before} in the old run, {after} in the new",))


def _like_points(series: Series, old: Saved, new: Saved) -> list[list[Measurement]]:
    """Each run's points of a series, from the kind of sample that they share at the most sizes."""
    names = {f"{point.method} N={point.n}": point for point in series.points}
    kinds = {name: _shared_kind(old.entries[name], new.entries[name]) for name in names}
    usual = statistics.mode([kind for kind in kinds.values() if kind] or [None])
    return [
        [
            replace(point, seconds=saved.entries[name].timings[usual].seconds, state=None)
            for name, point in names.items()
            if usual is not None and kinds[name] == usual
        ]
        for saved in (old, new)
    ]


def _exponents(old: Saved, new: Saved) -> list[Finding]:
    """Compare the fitted orders, over the sizes that both runs have, where those can tell."""
    if old.run is None or new.run is None:
        return []
    earlier = {series.name: series.points for series in all_series(old.run)}
    findings = []
    for series in all_series(new.run):
        old_sizes = {point.n for point in earlier.get(series.name, [])}
        shared = replace(series, points=[each for each in series.points if each.n in old_sizes])
        before, after = map(fit, _like_points(shared, old, new))
        if before.is_clear and after.is_clear:
            is_steeper = after.low > before.high + _EXPONENT_MARGIN
            verdict: Verdict = "regression" if is_steeper else "pass"
            findings.append(
                Finding(f"exponent of {series.name}", verdict, (f"{before} to {after}",))
            )
    return findings


def _timed_methods(saved: Saved) -> set[str]:
    return {entry.method for entry in saved.entries.values() if entry.status == "ok"}


def _choose_baseline(old: Saved, new: Saved, asked: str | None) -> str | None:
    """Between machines, only ratios to a method that both runs have can be compared."""
    shared = _timed_methods(old) & _timed_methods(new)
    if asked is not None and asked not in shared:
        raise ValueError(
            f"--baseline {asked} is not in both runs. Choose from: {', '.join(sorted(shared))}."
        )
    if asked is not None or old.identity == new.identity:
        return asked
    return next((name for name in _BASELINES if name in shared), None)


def _with_baseline_in_doubt(findings: list[Finding], terms: _Terms) -> list[Finding]:
    """All else looks faster when the baseline slows down. Only a peer cannot have changed."""
    others_gained = any((each.high or each.ratio or 1) < 1 / terms.limit for each in findings)
    if not others_gained or name_in(terms.baseline or "") in PEERS:
        return findings
    doubt = "it may be slower, since others gained on it"
    judged = []
    for finding in findings:
        if _IS_BASELINE in finding.notes:
            finding = replace(finding, verdict="not compared", notes=(doubt,))
        judged.append(finding)
    return judged


def _note(terms: _Terms) -> str:
    basis = ""
    if terms.baseline:
        basis = f"Changes are in the ratio to {terms.baseline} within each run."
    if terms.same_machine:
        return basis
    return (
        f"The runs are from different machines ({terms.old.machine}; {terms.new.machine}), so "
        f"times are not compared. {basis or 'They share no baseline to take ratios to.'}"
    )


def _cautions(terms: _Terms) -> tuple[str, ...]:
    cautions = []
    entries = (*terms.old.entries.values(), *terms.new.entries.values())
    if {entry.timings.keys() == {"all"} for entry in entries if entry.timings} == {True, False}:
        cautions.append(
            "Some times were saved without probes of the machine's state. For those cases, the "
            "medians of all samples are compared on both sides, quiet or busy."
        )
    if max(terms.drift, 1 / terms.drift) > _NOTICEABLE_DRIFT:
        cautions.append(
            f"The quiet probe took {terms.drift:.2f} times as long in the new run, so the machine "
            "or its Python has changed speed. Use --baseline, or lensbench check."
        )
    return tuple(cautions)


def compare(old: Saved, new: Saved, threshold: float, baseline: str | None = None) -> Check:
    if old.workload and new.workload and old.workload != new.workload:
        raise ValueError(
            f"The runs solved different problems ({old.workload}; {new.workload}). "
            "Sweep again with the same settings."
        )
    if (old.run is None) != (new.run is None):  # a sweep, and a file of pytest-benchmark's
        old = by_alias(old)
        new = by_alias(new)
    limit = 1 + threshold
    if old.identity != new.identity:
        limit = max(limit, _CARRY_OVER)

    names = dict.fromkeys([*old.entries, *new.entries])
    untimed = {n: _untimed_case(n, old.entries.get(n), new.entries.get(n)) for n in names}
    cases = list(untimed.values()).count(None)
    terms = _Terms(old, new, _choose_baseline(old, new, baseline), limit, cases)
    findings = [untimed[name] or _timed_case(name, terms) for name in names]
    if baseline is None:
        findings = _with_baseline_in_doubt(findings, terms)

    # Equal exponents alone are no pass: every time may have doubled.
    compared_times = any(finding.ratio for finding in findings)
    findings += [e for e in _exponents(old, new) if compared_times or e.verdict != "pass"]
    status = exit_status(findings)
    if not compared_times and status != 1:
        status = 2  # what could not be compared is never a pass
    return Check(
        kind="compare",
        status=status,
        base=old.name,
        head=new.name,
        threshold=round(limit - 1, 12),
        note=_note(terms),
        warnings=_cautions(terms),
        cases=tuple(findings),
    )
