"""The records of a sweep, and how its results file is read."""

import html
import math
import statistics
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import msgspec

from lensbench._benchmark.cases.methods import FUNCTION, Method, NamedLabel
from lensbench._benchmark.cases.records import CheckKind
from lensbench._output.errors import UsageError
from lensbench._output.files import to_csv
from lensbench._output.reading import Amount, Count, Positive, read_json
from lensbench._output.tables import BUSY, MISSING, duration, marked
from lensbench._timing.machine import Machine, is_quiet
from lensbench._timing.student import t_quantile

from .settings import Settings as Settings  # released pickles look for it here
from .settings import Size
from .sizes import SizeClass

# 1: the first. Fields may be added, with defaults, under the same number.
FORMAT = 1

Status = Literal["ok", "skipped", "failed"]
State = Literal["quiet", "busy"]
Failure = Literal["wrong", "raised", "died", "hung"]

_LONG_CALL = 0.05  # seconds: such a call can hide a busy spell between its probes
# Standard deviations, of the logarithm of a time.
_USUAL_SCATTER = 0.03  # between rounds. It counts as two more, since a few may agree by chance
_USUAL_ROUNDS = 2
_BIAS_OF_A_RUN = 0.015  # what all the rounds of a run share for one case, such as FFTW's plan
_DRIFT = 0.06  # of the quiet machine between runs, for all methods alike


@dataclass(frozen=True)
class Measurement:
    """One method at one size. docs/formats.md describes the fields."""

    method: str
    n: Size
    size_class: SizeClass
    status: Status
    reason: str | None = None
    seconds: Positive | None = None
    cpu_seconds: Amount | None = None
    setup_seconds: Amount | None = None
    warmup_seconds: Amount | None = None
    first_use_seconds: Amount | None = None
    peak_bytes: Count | None = None
    iterations: Count | None = None
    error: Amount | None = None
    rms_error: Amount | None = None
    exact_error: Amount | None = None
    exact_rms_error: Amount | None = None
    loops: Count | None = None
    samples: tuple[Positive, ...] = ()
    cpu_samples: tuple[Amount, ...] = ()
    sample_rounds: tuple[Count, ...] = ()
    setup_samples: tuple[Amount, ...] = ()
    waiting_samples: tuple[Amount, ...] = ()
    probe_samples: tuple[Positive | None, ...] = ()
    sample_states: tuple[State, ...] = ()
    state: State | None = None
    low_seconds: Positive | None = None
    high_seconds: Positive | None = None
    waiting_is_known: bool = True
    solve_error: Amount | None = None
    declined: bool = False
    failure: Failure | None = None
    check: CheckKind | None = None
    check_note: str | None = None
    uses_processes: bool = False
    input_bytes: Count | None = None

    def __post_init__(self) -> None:
        if self.status == "ok" and self.seconds is None:
            raise UsageError("a measurement that is ok needs seconds")
        if max(len(self.probe_samples), len(self.sample_states)) > len(self.samples):
            raise UsageError("a measurement has more probes than samples")

    @property
    def time(self) -> float:
        """The time of a call, for a measurement whose status is known to be ok."""
        assert self.seconds is not None
        return self.seconds

    def _counted(self) -> list[int]:
        """Which samples the time comes from: the quiet ones, or all if there are none."""
        quiet = [index for index, state in enumerate(self.sample_states) if state == "quiet"]
        if not quiet:
            return list(range(len(self.samples)))
        quiet.sort(key=self.samples.__getitem__)
        if self.samples[quiet[0]] >= _LONG_CALL:
            del quiet[math.ceil(len(quiet) / 2) :]  # the faster half hid the least
        return sorted(quiet)

    @property
    def by_round(self) -> list[float]:
        """The median of each round. These are independent, since each round has its own process."""
        rounds: dict[int, list[float]] = {}
        counted = set(self._counted())
        for index, round_index in enumerate(self.sample_rounds):
            if index in counted:
                rounds.setdefault(round_index, []).append(self.samples[index])
        return [statistics.median(samples) for samples in rounds.values()] or [self.time]

    @property
    def quartiles(self) -> tuple[float, float]:
        samples = [self.samples[index] for index in self._counted()]
        if len(samples) < 2:
            return self.time, self.time
        low, _, high = statistics.quantiles(samples, method="inclusive")
        return low, high

    def _margin(self) -> float:
        """How far the logarithm of another run's time may lie, 19 times in 20, but for drift."""
        logs = [math.log(seconds) for seconds in self.by_round]
        squares = len(logs) * statistics.pvariance(logs) + _USUAL_ROUNDS * _USUAL_SCATTER**2
        df = len(logs) - 1 + _USUAL_ROUNDS
        scatter = t_quantile(df, 0.025) * math.sqrt(squares / df / len(logs))
        return math.sqrt(2) * math.hypot(scatter, 2 * _BIAS_OF_A_RUN)  # both runs have an error

    def _settled(self, level: float) -> "Measurement":
        """Return it with the state, the time and the interval that the probe's level gives."""
        probes = [probe for probe in self.probe_samples if probe is not None]
        if not probes:
            return self
        states: list[State] = [
            "quiet" if is_quiet(probe, level) else "busy" for probe in self.probe_samples
        ]
        state: State = "quiet" if "quiet" in states else "busy"
        judged = replace(self, sample_states=tuple(states), state=state)
        counted = judged._counted()
        seconds = statistics.median(self.samples[index] for index in counted)
        factor = math.exp(math.hypot(judged._margin(), 2 * _DRIFT))
        # The quiet time of a busy case may be as much shorter as the probe's is.
        slowdown = 1.0 if state == "quiet" else statistics.median(probes) / level
        cpu_seconds = self.cpu_seconds
        if len(self.cpu_samples) == len(self.samples):  # otherwise they cannot be matched
            cpu_seconds = statistics.median(self.cpu_samples[index] for index in counted)
        return replace(
            judged,
            seconds=seconds,
            cpu_seconds=cpu_seconds,
            low_seconds=seconds / factor / slowdown,
            high_seconds=seconds * factor,
        )


CSV_COLUMNS = [name for name in Measurement.__dataclass_fields__ if "sample" not in name]


@dataclass(frozen=True)
class Extension:
    """Some cases that were added to a run later.

    ``drift`` is how many times as long a few old cases took then as they had at first.
    """

    date: str
    cases: Count
    drift: Positive | None = None


@dataclass(frozen=True, kw_only=True)
class Run:
    """The results of a sweep, finished or not. Get one from `sweep` or `read_run`.

    Attributes
    ----------
    measurements
        One record for each method and size, with the columns of ``sweep.csv``.
        ``pandas.DataFrame(run.measurements)`` makes a table of them.
    settings, machine, date
        What was asked for, where and when.
    code
        A digest or a version for each module that was timed.
    quiet_probe_seconds
        The time of a fixed piece of work on the quiet machine. It tells two runs' drift apart.
    stands_for
        For each name of your own, the method that was timed, or ``"function"``.
    inputs
        For a problem of your own, a digest of its inputs at each size.

    Examples
    --------
    >>> run = lensbench.read_run("results/reference")
    >>> run.timed("dct")[256].seconds < run.timed("sor")[256].seconds
    True
    """

    format: int = FORMAT
    date: str = ""
    machine: Machine
    settings: Settings
    rounds_done: Count | None = None
    measurements: tuple[Measurement, ...]
    code: dict[str, str] = field(default_factory=dict)
    extensions: tuple[Extension, ...] = ()
    quiet_probe_seconds: Positive | None = None
    stands_for: dict[str, str] = field(default_factory=dict)
    inputs: dict[str, str] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"inputs": {}} | state)  # a pickle from an earlier release lacks it

    def __repr__(self) -> str:
        sizes = sorted({measurement.n for measurement in self.measurements})
        if not sizes:
            return "<Run with nothing measured>"
        statuses = Counter(measurement.status for measurement in self.measurements)
        counts = ", ".join(f"{count} {status}" for status, count in statuses.items())
        span = f"{symbol_of_size(self)} = {sizes[0]} to {sizes[-1]}"
        return f"<Run of {', '.join(self.methods)} at {span}: {counts}>"

    def _repr_html_(self) -> str:
        """Return the time of a call by size and method, as a table for a notebook."""
        cells = {
            (measurement.n, measurement.method): marked(
                duration(measurement.seconds), measurement.state == "busy"
            )
            if measurement.status == "ok"
            else measurement.status
            for measurement in self.measurements
        }
        rows = [_html_row("th", [symbol_of_size(self), *self.methods])]
        for n in sorted({n for n, _ in cells}):
            times = [cells.get((n, method), MISSING) for method in self.methods]
            rows.append(_html_row("td", [str(n), *times]))
        is_busy = any(measurement.state == "busy" for measurement in self.measurements)
        caption = f"Time per call ({BUSY} on a busy machine)" if is_busy else "Time per call"
        return f"<table><caption>{caption}</caption>{''.join(rows)}</table>"

    @property
    def complete(self) -> bool:
        return self.rounds_done is None or self.rounds_done >= self.settings.rounds

    @property
    def methods(self) -> list[str]:
        return list(dict.fromkeys(measurement.method for measurement in self.measurements))

    def timed(self, method: str, size_class: str | None = None) -> dict[int, Measurement]:
        """A method's good measurements, by rising size."""
        return {
            case.n: case
            for case in sorted(self.measurements, key=lambda case: case.n)
            if (case.method, case.status) == (method, "ok")
            and size_class in (None, case.size_class)
        }

    def ratio(self, slow: str, fast: str, n: int) -> float | None:
        """How many times as long one method takes as another, if both were timed at n.

        It warns if either was timed only while the machine was busy.
        """
        first = self.timed(slow).get(n)
        second = self.timed(fast).get(n)
        if first is None or second is None:
            return None
        if busy := [operand.method for operand in (first, second) if operand.state == "busy"]:
            message = f"The machine was busy whenever {busy[0]} was timed at N = {n}."
            warnings.warn(f"{message} That biases this ratio.", stacklevel=2)
        return first.time / second.time

    def ratio_interval(self, slow: str, fast: str, n: int) -> tuple[float, float] | None:
        """The 95% interval for that ratio in another run, unless either time is a busy one."""
        first = self.timed(slow).get(n)
        second = self.timed(fast).get(n)
        if first is None or second is None or "busy" in (first.state, second.state):
            return None
        ratio = first.time / second.time
        factor = math.exp(math.hypot(first._margin(), second._margin()))
        return ratio / factor, ratio * factor


def _html_row(tag: str, cells: Iterable[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def symbol_for(problem: str | None) -> str:
    """Return what a problem's sizes are called: N for the paper's grids, and n for a user's."""
    return "N" if problem is None else "n"


def symbol_of_size(run: Run) -> str:
    return symbol_for(run.settings.problem)


def method_in(run: Run, label: str) -> Method:
    """Return the method behind one of a run's labels. A function itself is left out."""
    try:
        return Method(str(label), stands_for=run.stands_for.get(label))
    except UsageError:  # a file may have any text as a label
        return Method(str(label), stands_for=FUNCTION)


def label_of(run: Run, text: str) -> str:
    """Return the label under which a run has a method, which may be a name of the user's."""
    named = [label for label, method in run.stands_for.items() if method == text]
    return text if text in run.methods or not named else named[0]


def probes_of(run: Run) -> list[float]:
    return [
        probe for measurement in run.measurements for probe in measurement.probe_samples if probe
    ]


def with_times_from_samples(run: Run, level: float | None) -> Run:
    """Mark each sample quiet or busy, and compute each case's time and interval from them.

    Every sample is judged anew, since a later round may show that an earlier one was busy.
    """
    if level is None:
        return run
    measurements = tuple(measurement._settled(level) for measurement in run.measurements)
    return replace(run, measurements=measurements, quiet_probe_seconds=level)


def as_csv(run: Run, columns: Sequence[str] = CSV_COLUMNS) -> str:
    rows = ([getattr(case, name) for name in columns] for case in run.measurements)
    return to_csv(columns, rows)


def results_path(path: Path) -> Path:
    return path / "sweep.json" if path.is_dir() else path


def _restored(run: Run, document: Any) -> Run:
    """Put back what a file lacks: what its labels carry, and the fields that an old one lacks."""
    measurements = tuple(map(_upgraded, run.measurements, document["measurements"]))
    settings = run.settings
    named = {name: NamedLabel(name, method) for name, method in run.stands_for.items()}
    if named:
        labels = [named.get(label, label) for label in settings.methods]
        settings = replace(settings, methods=tuple(labels))
    if settings.problem is not None and ":" not in settings.problem:
        settings = replace(settings, problem=NamedLabel(settings.problem))
    return replace(run, measurements=measurements, settings=settings)


def _upgraded(case: Measurement, saved: Any) -> Measurement:
    """Return a measurement from an older file, with today's fields.

    Before these fields existed, the only record of them was the start of the reason.
    """
    reason = case.reason or ""
    if "declined" not in saved and case.status == "skipped":
        case = replace(case, declined=reason.startswith("NotImplementedError"))
    if "failure" not in saved and reason.startswith("the worker crashed"):
        case = replace(case, failure="died")
    return case


def as_run(document: Any, path: Path) -> Run:
    version = document.get("format") if isinstance(document, dict) else None
    if type(version) is int and version > FORMAT:
        raise UsageError(
            f"{path} has format {version}, from a newer lensbench; this one reads format "
            f"{FORMAT}. Upgrade lensbench."
        )
    if version != FORMAT or "measurements" not in document:
        raise UsageError(f"{path} is not a lensbench results file. Give the sweep.json of a sweep.")
    try:
        return _restored(msgspec.convert(document, Run), document)
    except (msgspec.ValidationError, UnicodeError) as error:
        raise UsageError(f"{path} is damaged: {error}. Restore it, or sweep again.") from None


def read_run(path: str | Path) -> Run:
    """Read a saved sweep.

    Parameters
    ----------
    path
        The sweep's folder, or its ``sweep.json``.

    Returns
    -------
    Run

    Raises
    ------
    ValueError
        If the file is missing, damaged, or from a newer lensbench.

    Examples
    --------
    >>> "dct" in lensbench.read_run("results/reference").methods
    True
    """
    path = results_path(Path(path))
    return as_run(read_json(path), path)


def read_square_run(path: Path) -> Run:
    """Read a sweep of the paper's own problem, and refuse any other."""
    run = read_run(path)
    if run.settings.problem is not None:
        raise UsageError(f"{path} timed a problem of your own. Give a sweep of the paper's.")
    if run.settings.field != "square":
        raise UsageError(f"{path} timed a masked field. Give a sweep of the full square.")
    return run
