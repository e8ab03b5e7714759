"""The machine: what a timing depends on, whether it is quiet, and the wait until it is.

A shared machine has busy spells, in which another tenant uses the same physical core. The process
keeps its processor, so no clock of the system shows them. They slow one method by 5% and another by
90%, so taking turns does not protect a ratio either. A probe of fixed work does show them: it takes
nearly twice as long, with little in between. A sample is quiet if the probes on both its sides are.
"""

import hashlib
import os
import platform
import re
import statistics
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

import msgspec

from lensbench._output.files import to_json, write_text
from lensbench._output.reading import Amount, Count, Positive

from .clock import Wait

_LIBRARIES = ("lensbench", "numpy", "scipy", "numba", "pyfftw", "ducc0", "pyamg", "cvxopt")
_JOB_VARIABLES = ("RUNNER_NAME", "GITHUB_RUN_ID", "GITHUB_RUN_ATTEMPT", "GITHUB_JOB")
BUSY_ABOVE = 1.3  # times the probe's quiet level
_FREAKS = 2  # this many of the fastest probes set no level
_SPELL_SHARE = 0.1  # of the samples: fewer busy ones are mere interruptions
_SPELLS_RECUR_FOR = 86400.0  # seconds

_WAITING_SHARE = 0.4  # of the time spent on other work
_ONE_WAIT = 0.5  # seconds, after which the most needy case is chosen again
_HOPELESS_AFTER = 180.0  # seconds without a quiet sample, which is several long spells
_TRUST_FOR_A_SAMPLE = 5.0  # seconds for which a level is kept unseen, for each sample that had it,
_MOST_TRUST = 900.0  # up to this
_FASTEST_RISE = 1.05  # of the remembered level in one run, so that it cannot creep up to a busy one
_LEAST_PROBE = 1e-6  # seconds: anything faster is no real clock's reading

Clock = Callable[[], float]


@dataclass(frozen=True)
class Machine:
    """What a timing depends on, with no host or user name in it.

    ``fingerprint`` tells two machines of one model apart, and is a salted hash.
    ``fft`` names the library whose transforms the paper's direct method uses there.
    """

    processor: str = "unknown"
    cores: int = 0
    memory_gb: int = 0
    system: str = "unknown"
    python: str = "unknown"
    libraries: dict[str, str] = field(default_factory=dict)
    fingerprint: str = ""
    fft: str = ""

    def __str__(self) -> str:
        return f"{self.processor}, {self.cores} cores, {self.memory_gb} GB, {self.system}"

    def same_hardware(self, other: "Machine") -> bool:
        return (str(self), self.fingerprint) == (str(other), other.fingerprint)


def cache_folder() -> Path:
    """The folder that `lensmass.host` names, which cannot be asked without importing NumPy."""
    import platformdirs

    cache = os.environ.get("LENSBENCH_CACHE") or platformdirs.user_cache_dir("lensbench")
    return Path(cache).resolve()


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _processor() -> str:
    """Return the name of the processor.

    As `lensmass.host` names it. Importing lensmass would bring NumPy into a suite's check.
    """
    with suppress(OSError):
        if named := re.search(r"model name\s*:(.*)", Path("/proc/cpuinfo").read_text()):
            return named[1].strip()
    return platform.processor() or platform.machine()


def this_machine() -> Machine:
    import psutil

    libraries = {}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            libraries[name] = metadata.version(name)
    identity = ""
    with suppress(OSError):
        identity = Path("/etc/machine-id").read_text().strip()
    identity = identity or platform.node()
    # GitHub's runners are copies of one image, with its name. Each job has a new machine.
    if os.environ.get("GITHUB_ACTIONS") and os.environ.get("RUNNER_ENVIRONMENT") != "self-hosted":
        identity += " ".join(os.environ.get(name, "") for name in _JOB_VARIABLES)
        with suppress(OSError):
            identity += Path("/proc/sys/kernel/random/boot_id").read_text()
    digest = hashlib.sha256(f"lensbench {identity}".encode()).hexdigest()
    return Machine(
        processor=_processor(),
        cores=os.cpu_count() or 1,
        memory_gb=round(psutil.virtual_memory().total / 2**30),
        system=f"{platform.system()} {platform.machine()}",
        python=platform.python_version(),
        libraries=libraries,
        fingerprint=digest[:8],
        fft="FFTW" if "pyfftw" in libraries and find_spec("pyfftw") else "SciPy",
    )


def is_quiet(probe: float | None, level: float) -> bool:
    return probe is not None and probe < BUSY_ABOVE * level


def quiet_level(probes: Sequence[float]) -> float:
    """The typical probe of the fastest group. The group is too wide to go by its fastest one."""
    anchor = sorted(probes)[: _FREAKS + 1][-1]
    return statistics.median(probe for probe in probes if is_quiet(probe, anchor))


def spell_slowdown(probes: Sequence[float], level: float) -> float:
    """How many times as long the probe took in busy spells, which is 1 if there were none."""
    busy = [probe for probe in probes if not is_quiet(probe, level)]
    if len(busy) <= max(_FREAKS, _SPELL_SHARE * len(probes)):
        return 1.0
    return statistics.median(busy) / level


@dataclass(frozen=True)
class _ProbeHistory:
    """The speed of the probe in earlier runs on this machine.

    Without it, a run that falls wholly in a spell would look steady.

    ``samples`` were quiet by ``level``, and none has been in the last ``unseen_seconds`` of timing.
    ``slowdown`` is that of the last busy spell, at the time ``spell_at``.
    """

    level: Positive
    samples: Count
    unseen_seconds: Amount = 0.0
    slowdown: Positive = 1.0
    spell_at: float = 0.0


def _memory_file() -> Path:
    """One for each machine and interpreter, since the probe's speed depends on both."""
    machine = this_machine()
    key = f"{machine} {machine.fingerprint} {sys.version}"
    return cache_folder() / "quiet" / f"{hashlib.sha256(key.encode()).hexdigest()[:16]}.json"


@dataclass(frozen=True, eq=False)
class MissingSamples:
    """The quiet samples that a case still lacks.

    The case should have ``wanted`` of them, and each costs about ``seconds``.
    ``probes`` returns those of its samples so far, or None once the case has failed.
    """

    wanted: int
    seconds: float
    probes: Callable[[], Sequence[float | None] | None]
    sample: Callable[[Wait], None]


class NoiseMonitor:
    """Tells quiet spells of the machine from busy ones, by the probes of one run.

    It spends a bounded share of the run's time on waiting for a quiet spell.
    ``earlier`` are the probes of a run that is resumed. ``extra_seconds`` may be waited beyond that
    share. Tests give a fake ``clock``.
    """

    def __init__(
        self, earlier: Iterable[float] = (), extra_seconds: float = 0.0, clock: Clock = time.time
    ) -> None:
        self._probes = list(earlier)
        self._first_new = len(self._probes)
        self._extra_seconds = extra_seconds
        self._clock = clock
        self._began = clock()
        self._waited = 0.0
        self._file = _memory_file()
        self._memory: _ProbeHistory | None = None
        with suppress(OSError, msgspec.DecodeError):
            self._memory = msgspec.json.decode(self._file.read_bytes(), type=_ProbeHistory)
        self._last_quiet = self._began - (self._memory.unseen_seconds if self._memory else 0)
        self._moments: list[float] = []  # of the new probes

    def note(self, probe: float) -> None:
        self._probes.append(probe)
        self._moments.append(self._clock())

    @property
    def new_probes(self) -> list[float]:
        return self._probes[self._first_new :]

    def _unseen_seconds(self, level: float) -> float:
        """How long it is since a sample was quiet by that level, counting earlier runs."""
        seen = zip(self._moments, self.new_probes, strict=True)
        moments = [moment for moment, probe in seen if is_quiet(probe, level)]
        return max(self._clock() - max(moments, default=self._last_quiet), 0)

    def _trusted_memory(self) -> _ProbeHistory | None:
        """A level that is not seen again was a freak, or the machine has changed."""
        memory = self._memory
        if memory is None:
            return None
        trust = min(_TRUST_FOR_A_SAMPLE * memory.samples, _MOST_TRUST)
        return memory if self._unseen_seconds(memory.level) < trust else None

    @property
    def level(self) -> float | None:
        """The probe's time on the quiet machine: this run's own, unless that is a busy one."""
        if not self._probes:
            return None
        own = quiet_level(self._probes)
        memory = self._trusted_memory()
        if memory is None or is_quiet(own, memory.level):
            return own
        return memory.level

    @property
    def slowdown(self) -> float:
        """That of the probe in this run's busy spells, or else in those of the last day."""
        own = spell_slowdown(self.new_probes, self.level or 1)
        memory = self._memory
        if own == 1 and memory and self._clock() - memory.spell_at < _SPELLS_RECUR_FOR:
            return memory.slowdown
        return own

    def _seconds_left(self, level: float) -> float:
        """The time that may still be spent on timing cases again."""
        spent = self._clock() - self._began
        is_hopeless = self._unseen_seconds(level) > _HOPELESS_AFTER
        earned = 0.0 if is_hopeless else _WAITING_SHARE * (spent - self._waited)
        return earned + self._extra_seconds - self._waited

    def resample_when_quiet(self, cases: Sequence[MissingSamples]) -> None:
        """Go back to the cases that lack quiet samples, the most needy first, while time allows."""
        tries: Counter[MissingSamples] = Counter()
        while (level := self.level) is not None:
            began = self._clock()
            left = self._seconds_left(level)
            ranks = {}
            for case in cases:
                probes = case.probes()
                if probes is None or case.seconds >= left:
                    continue
                quiet = sum(is_quiet(probe, level) for probe in probes)
                if quiet < case.wanted:
                    # Tries count too, so that a case that is never quiet cannot take all the time.
                    ranks[case] = (quiet + tries[case] / 4, case.seconds)
            if not ranks:
                return
            case = min(ranks, key=ranks.__getitem__)
            known = len(self._probes)
            case.sample(Wait(BUSY_ABOVE * level, min(left - case.seconds, _ONE_WAIT)))
            tries[case] += len(self._probes) - known
            self._waited += self._clock() - began

    def remember(self) -> None:
        """Save the level for later runs. Timing goes on without it if the cache is read-only."""
        level = self.level
        if level is None or level < _LEAST_PROBE or not self.new_probes:
            return
        samples = sum(is_quiet(probe, level) for probe in self.new_probes)
        memory = _ProbeHistory(level, samples, self._unseen_seconds(level))
        earlier = self._trusted_memory()
        if earlier is not None and is_quiet(earlier.level, level):  # the same level, but for drift
            memory = replace(
                earlier,
                level=min(level, _FASTEST_RISE * earlier.level),
                samples=samples + earlier.samples,
                unseen_seconds=memory.unseen_seconds,
            )
        elif earlier is not None:  # what passed for quiet was a spell
            memory = replace(memory, slowdown=earlier.level / level, spell_at=self._clock())
        if (slowdown := spell_slowdown(self.new_probes, level)) > 1:
            memory = replace(memory, slowdown=slowdown, spell_at=self._clock())
        with suppress(OSError, ValueError):
            write_text(self._file, to_json(memory))
