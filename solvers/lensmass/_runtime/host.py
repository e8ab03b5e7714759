"""The machine that this runs on."""

import os
import platform
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from .memory import available_memory


@dataclass(frozen=True)
class Host:
    """What the library knows of this machine.

    Attributes
    ----------
    processor
        Its model's name.
    memory
        The bytes that a job may take now: the default of the option ``max_memory``.
    cache
        The folder for what is kept between runs.
    """

    processor: str
    memory: float
    cache: Path


def processor() -> str:
    with suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        return next(line for line in lines if "model name" in line).partition(":")[2].strip()
    return platform.processor() or platform.machine()


def cache_folder() -> Path:
    import platformdirs

    return Path(os.environ.get("LENSBENCH_CACHE") or platformdirs.user_cache_dir("lensbench"))


def host() -> Host:
    """Describe this machine, as it is now.

    Returns
    -------
    Host
        With the ``processor``, the ``memory`` in bytes that a job may take, and the
        ``cache`` folder.

    Examples
    --------
    >>> lensmass.host().memory > 0
    True
    """
    return Host(processor(), available_memory(), cache_folder())
