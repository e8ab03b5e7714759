"""Compare two saved runs, or export one. Without interleaving, this is weaker than `check`."""

import math
import statistics
from dataclasses import dataclass, replace
from itertools import compress
from typing import Literal

from lensbench._benchmark.analysis.orders import fit
from lensbench._benchmark.analysis.saved import Saved, sweep_name
from lensbench._benchmark.cases.methods import PEERS, name_in
from lensbench._benchmark.sweep.results import Measurement
from lensbench._output.errors import UsageError
from lensbench._output.tables import some_of

from .decision import t_quantile
from .verdicts import Check, Finding, Metrics, Verdict, exit_status, with_interval, worsened

_BASELINES = ("scipy", "dct-paper", "dct")
_CARRY_OVER = 1.5  # how far a ratio between methods moves from one processor to another
_EXPONENT_MARGIN = 0.3
_IS_BASELINE = "the baseline: its own time is not compared"
_PROCESS_BIAS = 1.4  # how far one process's times may lie from the next one's, for the same code
_NOTICEABLE_DRIFT = 1.05  # of the quiet probe, from one run to the other
_UNLIKE = "one time is from a quiet machine and one from a busy one: top up with sweep --resume"


_Samples = Literal["quiet", "busy", "all"]
"""Which of a case's samples a time comes from."""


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
        return self.old.shares_machine_with(self.new)

    @property
    def drift(self) -> float:
        """How many times as long the quiet probe took in the new run, or 1 if that is unknown."""
        before = self.old.run and self.old.run.quiet_probe_seconds
        after = self.new.run and self.new.run.quiet_probe_seconds
        return after / before if before and after and self.same_machine else 1.0


def _shared_kind(*cases: Measurement | None) -> _Samples | None:
    """The best kind of sample that all have. A busy machine slows each method by its own factor."""
    given = [case for case in cases if case is not None]
    states = {case.state for case in given}
    if None in states:  # saved without probes
        return "all"
    if states == {"quiet"}:
        return "quiet"
    return "busy" if all("busy" in (case.state, *case.sample_states) for case in given) else None


def _from_samples(case: Measurement, kind: _Samples) -> Measurement:
    """The case, with its time taken from that kind of sample."""
    if kind == case.state or not case.sample_states:
        return case
    kept = [kind in (state, "all") for state in case.sample_states]
    samples = tuple(compress(case.samples, kept))
    rounds = tuple(compress(case.sample_rounds, kept))
    part = replace(case, samples=samples, sample_rounds=rounds, sample_states=(), probe_samples=())
    return replace(part, seconds=statistics.median(samples))


def _log_times(
    case: Measurement, reference: Measurement | None, kind: _Samples
) -> tuple[float, list[float]]:
    """The logarithms of a case's time and of each round's, relative to the reference if any."""
    own = _from_samples(case, kind)
    if reference is None:
        return math.log(own.time), [math.log(seconds) for seconds in own.by_round]
    unit = _from_samples(reference, kind)
    rounds = [math.log(a / b) for a, b in zip(own.by_round, unit.by_round, strict=False)]
    return math.log(own.time / unit.time), rounds


def _spread(case: Measurement, kind: _Samples) -> float:
    """The samples' interquartile range, as a share of the time."""
    own = _from_samples(case, kind)
    low, high = own.quartiles
    return (high - low) / own.by_round[0]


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


def _reference(saved: Saved, baseline: str | None, case: Measurement) -> Measurement | None:
    """The baseline at the case's size, unless the case is the baseline."""
    if baseline is None or case.method == baseline:
        return None
    return saved.timed.get((baseline, case.n))


def _metrics(case: Measurement) -> Metrics:
    return Metrics(
        case.seconds, case.setup_seconds, case.exact_rms_error, case.iterations, case.peak_bytes
    )


def _timed_case(name: str, terms: _Terms) -> Finding:
    old = terms.old.cases[name]
    new = terms.new.cases[name]
    base = _metrics(old)
    head = _metrics(new)
    if terms.same_machine:
        reasons = worsened(base, head)
    else:  # neither times nor memory carry over to another machine
        base = replace(base, seconds=None)
        head = replace(head, seconds=None)
        reasons = worsened(replace(base, peak_bytes=None), head)
    finding = Finding(name, "regression" if reasons else "pass", tuple(reasons), base, head)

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
        base = replace(base, seconds=_from_samples(old, kind).time)
        head = replace(head, seconds=_from_samples(new, kind).time)
        finding = replace(finding, base=base, head=head)

    earlier, before = _log_times(old, old_reference, kind)
    later, after = _log_times(new, new_reference, kind)
    spread = (_spread(old, kind) + _spread(new, kind)) / 2
    margin = _margin(before, after, spread, terms.cases)
    # The change is that of the two times shown. Its interval holds the rounds' own as well.
    change = later - earlier
    of_rounds = statistics.fmean(after) - statistics.fmean(before)
    # The machine's drift may have made the change, or hidden one. A baseline takes it out.
    drift = math.log(terms.drift) if compares_times else 0.0
    low = min(change, of_rounds - margin) - max(drift, 0)
    high = max(change, of_rounds + margin) - min(drift, 0)
    finding = with_interval(finding, change, low, high)
    finding = replace(finding, faster=high < -math.log(terms.limit))

    if not reasons and low > math.log(terms.limit):
        finding = replace(finding, verdict="regression", notes=("slower",))
    elif not reasons and high > math.log(terms.limit):
        finding = replace(finding, verdict="unclear", notes=("lensbench check can tell",))
    if terms.same_machine and terms.baseline is not None:
        finding = replace(finding, notes=(*finding.notes, f"change relative to {terms.baseline}"))
    if kind == "busy":
        finding = replace(finding, notes=(*finding.notes, "from the busy samples of both runs"))
    return finding


def _untimed_case(name: str, old: Measurement | None, new: Measurement | None) -> Finding | None:
    """The verdict on a case that the runs did not both time."""
    before = old.status if old else "absent"
    after = new.status if new else "absent"
    if after == "failed":
        return Finding(name, "wrong", ("failed in the new run",))
    if before == after == "ok":
        return None
    verdict: Verdict
    if after == "ok":
        verdict = "not compared" if before == "failed" else "new"
    else:
        verdict = "gone" if before in ("ok", "failed") else "skipped"
    return Finding(name, verdict, (f"{before} in the old run, {after} in the new",))


def _like_points(names: list[str], old: Saved, new: Saved) -> list[list[Measurement]]:
    """Each run's cases, from the kind of sample that they share at the most sizes."""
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


def _exponents(old: Saved, new: Saved) -> list[Finding]:
    """Compare the fitted orders, over the sizes that both runs have, where those can tell."""
    if old.run is None or new.run is None:
        return []
    earlier = {curve.name: curve.cases for curve in old.curves}
    findings = []
    for curve in new.curves:
        old_sizes = {case.n for case in earlier.get(curve.name, [])}
        shared = [sweep_name(case) for case in curve.cases if case.n in old_sizes]
        before, after = map(fit, _like_points(shared, old, new))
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


def _with_baseline_in_doubt(findings: list[Finding], terms: _Terms) -> list[Finding]:
    """All else looks faster when the baseline slows down. Only a peer cannot have changed."""
    others_gained = any((each.high or each.ratio or 1) < 1 / terms.limit for each in findings)
    if not others_gained or name_in(terms.baseline or "") in PEERS:
        return findings
    doubt = "it may be slower, since others gained on it"
    return [
        replace(each, verdict="not compared", notes=(doubt,))
        if _IS_BASELINE in each.notes
        else each
        for each in findings
    ]


def _note(terms: _Terms) -> str:
    baseline = terms.baseline
    basis = f"Changes are in the ratio to {baseline} within each run." if baseline else ""
    if terms.same_machine:
        return basis
    old = terms.old
    new = terms.new
    difference = f"different machines ({old.machine}; {new.machine})"
    if old.machine == new.machine:
        hosts = "fingerprints" if old.run else "host names"
        difference = (
            f"like machines ({old.machine}) that differ only in their {hosts} "
            f"({old.host or 'none'}; {new.host or 'none'}). They may still differ in speed"
        )
    remedy = "Give --baseline a case that has not changed, or use lensbench check."
    return f"The runs are from {difference}, so times are not compared. {basis or remedy}"


def _cautions(terms: _Terms) -> tuple[str, ...]:
    cautions = [
        f"{saved.name} is unfinished: {run.rounds_done} of {run.settings.rounds} rounds are done. "
        "Finish them with lensbench sweep --resume."
        for saved in (terms.old, terms.new)
        if (run := saved.run) and not run.complete
    ]
    changes = [
        f"{name} ({version} to {terms.new.software[name]})"
        for name, version in terms.old.software.items()
        if terms.new.software.get(name, version) != version
    ]
    if changes:
        cautions.append(f"The runs differ in {', '.join(changes)}, which may explain a change.")
    cases = (*terms.old.cases.values(), *terms.new.cases.values())
    if {case.state is None for case in cases if case.status == "ok"} == {True, False}:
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


def _workload(saved: Saved) -> str | None:
    if saved.run is None:
        return None
    settings = saved.run.settings
    return f"field {settings.field}, {settings.threads} thread(s), seed {settings.seed}"


def _named_as_in_a_sweep(saved: Saved) -> Saved:
    """Where that is possible: only our own suite gives a benchmark its method and N."""
    cases: dict[str, Measurement] = {}
    for name, case in saved.cases.items():
        is_free = case.n and sweep_name(case) not in cases
        cases[sweep_name(case) if is_free else name] = case
    return replace(saved, cases=cases)


def compare(old: Saved, new: Saved, threshold: float, baseline: str | None = None) -> Check:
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
