"""One thing that is compared, from its first evidence to its verdict."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from lensbench._output.tables import duration
from lensbench._timing.clock import Sample

from .decision import Trial
from .pairs import Evidence
from .settings import GateSettings
from .verdicts import Finding, Metrics, Verdict

SETUP, FIRST_SETUP, FIRST_USE = "set-up", "first set-up and call", "first use in a process"
_TOTAL = "total time"
_SETUP_LIMIT = 1.5
# Seconds added to both sides, so that a trivial set-up may double.
_SLACK = {SETUP: 0.005, FIRST_SETUP: 0.005, FIRST_USE: 0.05}
_STALL_SIGN = 0.04  # how much more of head's time than of base's goes in stalls


@dataclass(eq=False)
class Case:
    """``calls`` is the fewest that each pair must make. ``alone`` is false for parallel code."""

    name: str
    metrics: list[Metrics] = field(default_factory=lambda: [Metrics(), Metrics()])
    verdict: Verdict | None = None
    notes: list[str] = field(default_factory=list)
    labels: dict[str, Any] = field(default_factory=dict)
    calls: int = 0
    alone: bool = True
    _evidence: list[Evidence] = field(default_factory=list)
    _call: Trial | None = None
    _others: dict[str, Trial] = field(default_factory=dict)

    def settle(self, verdict: Verdict, *notes: str) -> None:
        self.verdict = verdict
        self.notes += notes

    def learn(self, soaked: Sequence[Sequence[Sample]]) -> None:
        """From a long run of each side: does head stall, and does either side use other cores?"""
        if not all(soaked):
            return
        base, head = (statistics.median(each.seconds for each in side) for side in soaked)
        stalls = _stalled_share(soaked[1], head) - _stalled_share(soaked[0], base)
        if stalls > _STALL_SIGN and head < 2 * base:  # or the typical call will show it
            self.calls = sum(each.calls for each in soaked[1])
        self.alone = self.alone and all(
            statistics.median(each.main / max(each.cpu, each.seconds) for each in samples) > 0.75
            for samples in soaked
        )

    def open(self, settings: GateSettings, cases: int) -> None:
        limit = 1 + settings.threshold
        limits = {_TOTAL: limit} | dict.fromkeys(_SLACK, max(limit, _SETUP_LIMIT))
        self._call = Trial(limit, cases, settings.most_pairs)
        self._others = {
            name: Trial(each, cases, settings.most_pairs) for name, each in limits.items()
        }

    def add(self, evidence: Evidence) -> None:
        assert self._call is not None
        self._evidence.append(evidence)
        self._call.add(evidence.log_ratio)
        measures = {_TOTAL: (evidence.mean(0), evidence.mean(1)), **evidence.starts}
        for name, (base, head) in measures.items():
            slack = _SLACK.get(name, 0)
            self._others[name].add(math.log((head + slack) / (base + slack)))

        trials = {name: self._others[name] for name in measures}
        slower = [name for name, trial in trials.items() if trial.state == "regression"]
        # These are noisier than the typical call, so only those that look slow hold a pass up.
        doubted = {name: trial.state for name, trial in trials.items() if trial.looks_slow}
        if self._call.state == "regression":
            self.settle("regression", "slower, and confirmed in new processes")
        elif slower:
            change = " to ".join(map(duration, measures[slower[0]]))
            self.settle(
                "regression", f"slower {slower[0]}: {change}" + " a call" * (slower[0] == _TOTAL)
            )
        elif self._call.state == "open" or "open" in doubted.values():
            return
        elif self._call.state == "unclear" or doubted:
            which = [f"the {name} looks slower" for name in doubted]
            self.settle("unclear", *which, "try a quieter machine, or raise --max-pairs")
        else:
            self.settle("pass")

    def finding(self) -> Finding:
        assert self.verdict is not None
        finding = Finding(self.name, self.verdict, tuple(self.notes), **self.labels)
        base, head = (self._with_times(side) for side in (0, 1))
        estimate = self._call.estimate if self._call else None
        interval = asdict(estimate) if estimate else {}
        return replace(finding, base=base, head=head, pairs=len(self._evidence), **interval)

    def _with_times(self, side: int) -> Metrics:
        if not self._evidence:
            return self.metrics[side]
        setups = [each.starts[SETUP][side] for each in self._evidence if SETUP in each.starts]
        return replace(
            self.metrics[side],
            seconds=statistics.median(each.typical(side) for each in self._evidence),
            mean_seconds=statistics.median(each.mean(side) for each in self._evidence),
            setup_seconds=statistics.median(setups) if setups else None,
        )


def _stalled_share(samples: Sequence[Sample], typical: float) -> float:
    """The machine's own speed moves by less than a factor of three."""
    slow = [each for each in samples if each.total > 3 * typical * each.calls]
    return sum(e.total - typical * e.calls for e in slow) / sum(each.total for each in samples)


def soak_seconds(cases: int) -> float:
    return max(0.3, min(2.0, 4 / max(cases, 1)))


def pair_seconds(cases: int) -> float:
    """How long each side is timed in one pair: less where there are many cases, to a point."""
    return max(0.09, min(0.24, 0.7 / cases))
