"""Compare two saved runs. They were not interleaved, so this is weaker than `check`."""

import math
import statistics
from dataclasses import replace

from scipy.special import stdtrit

from lensbench._benchmark.analysis.scaling import all_series, fit
from lensbench._benchmark.cases.methods import PEERS, Method

from .saved import Entry, Saved, by_alias
from .verdicts import Check, Finding, Verdict, exit_status, worsened

_BASELINES = ("scipy", "dct-paper", "dct")
_CARRY_OVER = 1.5  # how far a ratio between methods moves from one processor to another
_EXPONENT_MARGIN = 0.3
_IS_BASELINE = "the baseline: its own time is not compared"
_PROCESS_BIAS = 1.4  # how far one process's times may lie from the next one's, for the same code


def _log_rounds(entry: Entry, baseline: Entry | None) -> list[float]:
    """Where there is a baseline, each round's time is taken relative to that round's."""
    if baseline is None:
        return [math.log(seconds) for seconds in entry.rounds]
    return [math.log(a / b) for a, b in zip(entry.rounds, baseline.rounds, strict=False)]


def _margin(old: list[float], new: list[float], spread: float, cases: int) -> float:
    """Welch's, over the rounds. One process shows only its samples' spread, and not its bias."""
    if old == new:  # one measurement, compared with itself
        return 0.0
    if min(len(old), len(new)) == 1:
        return math.log(_PROCESS_BIAS) + math.log1p(spread)
    a, b = (statistics.variance(each) / len(each) + 1e-18 for each in (old, new))
    freedom = (a + b) ** 2 / (a**2 / (len(old) - 1) + b**2 / (len(new) - 1))
    return min(float(stdtrit(freedom, 1 - 0.025 / cases)) * math.sqrt(a + b), 50)


def _judged(finding: Finding, change: float, margin: float, limit: float) -> Finding:
    low, high = math.exp(change - margin), math.exp(change + margin)
    finding = replace(finding, ratio=math.exp(change), low=low, high=high)
    if finding.verdict != "pass" or high <= limit:
        return finding
    if low > limit:
        return replace(finding, verdict="regression", notes=("slower",))
    return replace(finding, verdict="unclear", notes=("lensbench check can tell",))


def _exponents(old: Saved, new: Saved) -> list[Finding]:
    if old.run is None or new.run is None:
        return []
    earlier, found = {each.name: each.points for each in all_series(old.run)}, []
    for series in all_series(new.run):
        both = [earlier.get(series.name, []), series.points]
        shared = {point.n for point in both[0]} & {point.n for point in both[1]}
        before, after = (fit([point for point in each if point.n in shared]) for each in both)
        if before and after:
            verdict: Verdict = (
                "regression" if after.low > before.high + _EXPONENT_MARGIN else "pass"
            )
            found.append(Finding(f"exponent of {series.name}", verdict, (f"{before} to {after}",)))
    return found


def _choose_baseline(old: Saved, new: Saved, asked: str | None) -> str | None:
    timed = [{e.method for e in each.entries.values() if e.status == "ok"} for each in (old, new)]
    shared = timed[0] & timed[1]
    if asked is not None and asked not in shared:
        raise ValueError(
            f"--baseline {asked} is not in both runs. Choose from: {', '.join(sorted(shared))}."
        )
    return asked or next((name for name in _BASELINES if name in shared), None)


def _untimed(name: str, old: Entry | None, new: Entry | None) -> Finding | None:
    if new is not None and new.status == "failed":
        return Finding(name, "wrong", ("failed in the new run",))
    if old is None or new is None or {old.status, new.status} != {"ok"}:
        states = [each.status if each else "absent" for each in (old, new)]
        verdict: Verdict = (
            "gone" if states[0] == "ok" else "new" if states[1] == "ok" else "skipped"
        )
        if states[0] == "failed":
            verdict = "not compared" if states[1] == "ok" else "gone"
        return Finding(name, verdict, (f"{states[0]} in the old run, {states[1]} in the new",))
    return None


def compare(old: Saved, new: Saved, threshold: float, baseline: str | None = None) -> Check:
    if old.workload and new.workload and old.workload != new.workload:
        raise ValueError(
            f"The runs solved different problems ({old.workload}; {new.workload}). "
            "Sweep again with the same settings."
        )
    if (old.run is None) != (new.run is None):
        old, new = by_alias(old), by_alias(new)
    same = old.identity == new.identity
    asked, baseline = (
        baseline,
        _choose_baseline(old, new, baseline) if baseline or not same else None,
    )
    chosen = baseline and not asked
    limit = 1 + threshold if same else max(1 + threshold, _CARRY_OVER)
    note = f"Changes are in the ratio to {baseline} within each run." if baseline else ""
    if not same:
        note = (
            f"The runs are from different machines ({old.machine}; {new.machine}), so times are "
            f"not compared. {note or 'They share no baseline to take ratios to.'}"
        )

    names, findings = list(dict.fromkeys([*old.entries, *new.entries])), []
    untimed = {name: _untimed(name, old.entries.get(name), new.entries.get(name)) for name in names}
    compared = list(untimed.values()).count(None)
    for name in names:
        if finding := untimed[name]:
            findings.append(finding)
            continue
        entries = old.entries[name], new.entries[name]
        base, head = (
            each.traits if same else replace(each.traits, seconds=None) for each in entries
        )
        reasons = worsened(base if same else replace(base, peak_bytes=None), head)
        finding = Finding(name, "regression" if reasons else "pass", tuple(reasons), base, head)
        references = [_reference(saved, baseline, entries[0]) for saved in (old, new)]
        if all(references) or (same and baseline is None):
            before, after = map(_log_rounds, entries, references)
            spread = sum(each.spread / each.rounds[0] for each in entries) / 2
            change = statistics.fmean(after) - statistics.fmean(before)
            finding = _judged(finding, change, _margin(before, after, spread, compared), limit)
        elif not reasons and entries[0].method == baseline:
            finding = replace(finding, verdict="skipped", notes=(_IS_BASELINE,))
        elif not reasons:
            finding = replace(finding, verdict="not compared", notes=("no baseline at this size",))
        findings.append(finding)
    # All else looks faster when the baseline slows down. Only a peer's code cannot have changed.
    if (
        chosen
        and Method(baseline or "").name not in PEERS
        and any((f.high or 1) < 1 / limit for f in findings)
    ):
        doubt = "it may be slower, since others gained on it"
        findings = [
            replace(f, verdict="not compared", notes=(doubt,)) if _IS_BASELINE in f.notes else f
            for f in findings
        ]
    timed = any(finding.ratio for finding in findings)
    findings += (
        _exponents(old, new) if timed else [f for f in _exponents(old, new) if f.verdict != "pass"]
    )
    status = exit_status(findings)
    return Check(
        kind="compare",
        status=status if timed or status == 1 else 2,
        base=old.name,
        head=new.name,
        threshold=round(limit - 1, 12),
        note=note,
        cases=tuple(findings),
    )


def _reference(saved: Saved, baseline: str | None, entry: Entry) -> Entry | None:
    """The baseline at the entry's size, unless the entry is the baseline."""
    matches = (
        each
        for each in saved.entries.values()
        if (each.method, each.n, each.status) == (baseline, entry.n, "ok")
    )
    return None if entry.method == baseline else next(matches, None)
