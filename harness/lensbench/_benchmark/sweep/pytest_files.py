"""Read the JSON files that pytest-benchmark saves."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec

from lensbench._output.json_files import Amount, Positive, read_json

from .results import Run, as_run, results_path


@dataclass(frozen=True)
class Statistics:
    """Seconds per call."""

    median: Positive
    iqr: Amount | None = None
    q1: Amount | None = None
    q3: Amount | None = None


@dataclass(frozen=True)
class Benchmark:
    name: str
    stats: Statistics
    fullname: str | None = None
    params: dict[str, Any] | None = None
    extra_info: Any = None


@dataclass(frozen=True)
class PytestFile:
    machine_info: dict[str, Any]
    benchmarks: list[Benchmark]

    @property
    def machine(self) -> str:
        cpu = self.machine_info.get("cpu")
        if not isinstance(cpu, dict):
            cpu = {}
        return f"{cpu.get('brand_raw', 'unknown')}, {cpu.get('count', '?')} cores"


def read_timings(path: str | Path) -> Run | PytestFile:
    """Read a sweep or a file of pytest-benchmark's, whichever the path holds."""
    file = results_path(Path(path))
    document = read_json(file)
    is_pytest = isinstance(document, dict) and "benchmarks" in document and "format" not in document
    if not is_pytest:
        return as_run(document, file)
    try:
        return msgspec.convert(document, PytestFile)
    except msgspec.ValidationError as error:
        raise ValueError(
            f"{file} is not a whole pytest-benchmark file: {error}. Save one with --benchmark-json."
        ) from None
