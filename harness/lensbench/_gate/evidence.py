"""The timings of one case from its pairs of processes, and the log ratios that they give."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from lensbench._timing.clock import Sample

from .decision import Measure, Series
from .sides.roles import Both, Role

# Seconds added to both sides, so that a trivial set-up may double.
_SLACK = {Measure.SET_UP: 0.005, Measure.FIRST_CALL: 0.005, Measure.FIRST_USE: 0.05}
# A stall is a rare slow call, which the median hides and the total time shows.
_STALL_SIGN = 0.8  # of the limit: a total time that stalls take this far gets a test of its own
_LONGEST_RUN = 2.0  # seconds of one side's calls in a pair
_MAIN_THREAD_SHARE = 0.75  # of a call's work, above which it counts as single-threaded


@dataclass(frozen=True)
class Evidence:
    """The timings of one case from one pair of processes.

    ``runs`` are series of alternating samples. ``starts`` has the seconds of set-up and first use.
    """

    runs: list[list[Both[Sample]]]
    starts: dict[Measure, Both[float]]

    def samples(self, role: Role) -> list[Sample]:
        return [turn[role] for run in self.runs for turn in run]

    @cached_property
    def seconds(self) -> dict[Measure, Both[float]]:
        sides = [self.samples(role) for role in Role]
        typical = (statistics.median(sample.seconds for sample in samples) for samples in sides)
        return {
            Measure.CALL: Both(*typical),
            Measure.TOTAL: Both(*map(_mean_call, sides)),
        } | self.starts

    @cached_property
    def log_ratios(self) -> dict[Measure, float]:
        """Head over base. That of the typical call is taken turn by turn, which cancels drift."""
        found = {}
        for measure, seconds in self.seconds.items():
            slack = _SLACK.get(measure, 0)
            found[measure] = math.log((seconds.head + slack) / (seconds.base + slack))
        found[Measure.CALL] = statistics.median(
            statistics.median(math.log(turn.head.seconds / turn.base.seconds) for turn in run)
            for run in self.runs
        )
        return found


def _mean_call(samples: Sequence[Sample]) -> float:
    return sum(sample.total for sample in samples) / sum(sample.calls for sample in samples)


def is_single_threaded(samples: Sequence[Sample]) -> bool:
    shares = [sample.main / max(sample.cpu, sample.seconds) for sample in samples]
    return statistics.median(shares) > _MAIN_THREAD_SHARE


def median_seconds(pairs: Sequence[Evidence], measure: Measure, role: Role) -> float | None:
    seconds = [pair.seconds[measure][role] for pair in pairs if measure in pair.seconds]
    return statistics.median(seconds) if seconds else None


def calls_to_meet_stalls(pairs: Sequence[Evidence], limit: float) -> int:
    """Return how many calls a pair must make to meet head's stalls, or 0 if head shows none.

    The pairs thus grow, until each meets the stalls or they have averaged out.
    """
    totals = [pair.seconds[Measure.TOTAL] for pair in pairs]
    total = math.log(sum(both.head for both in totals) / sum(both.base for both in totals))
    typical = statistics.median(pair.log_ratios[Measure.CALL] for pair in pairs)
    log_limit = math.log(limit)
    if total <= _STALL_SIGN * log_limit or total - typical <= (1 - _STALL_SIGN) * log_limit:
        return 0
    calls = sum(sample.calls for pair in pairs for sample in pair.samples(Role.HEAD))
    return math.ceil(min(calls, _LONGEST_RUN / pairs[-1].seconds[Measure.CALL].head))


def series_of(pairs: Sequence[Evidence], has_stalls: bool) -> Series:
    """Return each measure's log ratios.

    The machine stalls too, on either side, which makes a pair's total time rough. So unless head
    has more stalls than base, the typical call stands for the total.
    """
    found = {
        measure: [pair.log_ratios[measure] for pair in pairs] for measure in pairs[0].log_ratios
    }
    if not has_stalls:
        found[Measure.TOTAL] = found[Measure.CALL]
    return found
