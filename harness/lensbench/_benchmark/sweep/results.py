"""The results file: its records, and how they are read and written."""

import codecs
import gzip
import json
import statistics
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from lensbench._output.files import to_json, write_csv, write_text
from lensbench._timing.machine import Machine

from .sizes import SizeClass

# 1: the first. Fields may be added, with defaults, under the same number.
FORMAT = 1
_LARGEST_FILE = 200_000_000

Positive = Annotated[float, Meta(gt=1e-15, lt=1e15)]
Amount = Annotated[float, Meta(ge=0, lt=1e300)]
Count = Annotated[int, Meta(ge=0, lt=10**15)]
Size = Annotated[int, Meta(ge=2, le=10**6)]
Status = Literal["ok", "skipped", "failed"]


@dataclass(frozen=True)
class Settings:
    """What to measure. The budgets are for one call, and for one set-up with its call.

    Up to N = ``plain_reach``, `sor-plain` is timed whatever the time budget.
    """

    methods: tuple[str, ...] = ()
    sizes: tuple[Size, ...] = ()
    rounds: Count = 5
    passes: Count = 5  # samples of each case in each round
    budget_seconds: Positive = 1.0
    memory_bytes: Positive = 1.1e9
    threads: Count = 1
    field: str = "square"
    seed: Count = 0
    plain_reach: Count = 0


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

    def __post_init__(self) -> None:
        if self.status == "ok" and self.seconds is None:
            raise ValueError("a measurement that is ok needs seconds")

    @property
    def time(self) -> float:
        """``seconds``, for a measurement known to be ok."""
        assert self.seconds is not None
        return self.seconds

    @property
    def by_round(self) -> list[float]:
        """Each round's median. A round has its own process, so these are independent."""
        rounds: dict[int, list[float]] = {}
        for index, sample in zip(self.sample_rounds, self.samples, strict=False):
            rounds.setdefault(index, []).append(sample)
        return [statistics.median(samples) for samples in rounds.values()] or [self.time]

    @property
    def quartiles(self) -> tuple[float, float]:
        if len(self.samples) < 2:
            return self.time, self.time
        low, _, high = statistics.quantiles(self.samples, method="inclusive")
        return low, high


@dataclass(frozen=True, kw_only=True)
class Run:
    """A sweep, finished or not. ``code`` has a digest or a version for each module timed."""

    format: int = FORMAT
    date: str = ""
    machine: Machine
    settings: Settings
    rounds_done: Count | None = None
    measurements: tuple[Measurement, ...]
    code: dict[str, str] = field(default_factory=dict)

    @property
    def complete(self) -> bool:
        return self.rounds_done is None or self.rounds_done >= self.settings.rounds

    @property
    def methods(self) -> list[str]:
        return list(dict.fromkeys(each.method for each in self.measurements))

    def timed(self, method: str, size_class: str | None = None) -> dict[int, Measurement]:
        """A method's good measurements, by rising size."""
        return {
            each.n: each
            for each in sorted(self.measurements, key=lambda each: each.n)
            if (each.method, each.status) == (method, "ok")
            and size_class in (None, each.size_class)
        }

    def ratio(self, slow: str, fast: str, n: int) -> float | None:
        first, second = self.timed(slow).get(n), self.timed(fast).get(n)
        return first.time / second.time if first and second else None


def results_path(path: Path) -> Path:
    return path / "sweep.json" if path.is_dir() else path


def read_json(path: Path) -> Any:
    """Read JSON in any Unicode encoding, gzipped or not."""
    if not path.is_file():
        raise ValueError(
            f"There is no results file {path}. Give a sweep's folder or its sweep.json."
        )
    try:
        with path.open("rb") as file:
            zipped = file.read(2) == b"\x1f\x8b"
        with gzip.open(path) if zipped else path.open("rb") as file:
            data = file.read(_LARGEST_FILE + 1)
        if len(data) <= _LARGEST_FILE:
            try:
                return json.loads(data)
            except UnicodeDecodeError:  # saved again by an editor in a legacy encoding
                return json.loads(data.removeprefix(codecs.BOM_UTF8).decode("cp1252"))
    except (ValueError, EOFError, RecursionError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(
            f"{path} is truncated or is not JSON ({error}). Give the sweep.json that a sweep "
            "wrote, or copy it again."
        ) from None
    raise ValueError(f"{path} is over 200 MB, so it is not a results file. Give a sweep.json.")


def as_run(document: Any, path: Path) -> Run:
    version = document.get("format") if isinstance(document, dict) else None
    if type(version) is int and version > FORMAT:
        raise ValueError(
            f"{path} has format {version}, from a newer lensbench; this one reads format "
            f"{FORMAT}. Upgrade lensbench."
        )
    if version != FORMAT or "measurements" not in document:
        raise ValueError(f"{path} is not a lensbench results file. Give the sweep.json of a sweep.")
    try:
        return msgspec.convert(document, Run)
    except (msgspec.ValidationError, UnicodeError) as error:
        raise ValueError(f"{path} is damaged: {error}. Restore it, or sweep again.") from None


def read_run(path: str | Path) -> Run:
    """Read a sweep from its folder or its ``sweep.json``."""
    path = results_path(Path(path))
    return as_run(read_json(path), path)


def read_square_run(path: Path) -> Run:
    """Read a sweep for a purpose that the times of a masked field would mislead."""
    run = read_run(path)
    if run.settings.field != "square":
        raise ValueError(f"{path} timed a masked field. Give a sweep of the full square.")
    return run


def write_run(run: Run, folder: Path) -> None:
    columns = [name for name in Measurement.__dataclass_fields__ if "sample" not in name]
    rows = ([getattr(each, name) for name in columns] for each in run.measurements)
    write_csv(folder / "sweep.csv", columns, rows)
    write_text(folder / "sweep.json", to_json(run))  # last: it is the record of what is done
