"""What a timing depends on, with no host or user name in it."""

import hashlib
import os
import platform
import re
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

_LIBRARIES = ("lensbench", "numpy", "scipy", "numba", "pyfftw", "ducc0", "pyamg", "cvxopt")


@dataclass(frozen=True)
class Machine:
    """``fingerprint`` tells two machines of one model apart, and is a salted hash.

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
    """As `lensmass.host` names it. Importing lensmass would bring NumPy into a suite's check."""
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
    digest = hashlib.sha256(f"lensbench {identity or platform.node()}".encode()).hexdigest()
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
