"""The digest of a history's options, by which --resume knows that it measures the same thing."""

import hashlib
from dataclasses import replace
from typing import Any

from lensbench._gate.settings import GateSettings

_VERSION = "2:"  # a digest of version 1 has no prefix
_VERSION_1_OPTIONS = (
    "methods", "sizes", "field", "pytest", "keyword", "pytest_args", "only", "accept", "limits",
    "memory", "python", "threads", "one_at_a_time", "build", "isolate", "max_pairs", "max_time",
    "timeout",
)  # fmt: skip


def _values(settings: GateSettings) -> dict[str, Any]:
    # A history may be resumed with other limits on time, which change no measurement.
    return vars(replace(settings, max_time=None, timeout=0))


def _unusual_values(settings: GateSettings) -> dict[str, Any]:
    """Return the options that are not at their default, so that a new option changes no digest."""
    usual = _values(GateSettings())
    return {name: value for name, value in _values(settings).items() if value != usual[name]}


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def settings_digest(settings: GateSettings) -> str:
    """Return the digest that a new history.json holds."""
    return _VERSION + _hash(repr(sorted(_unusual_values(settings).items())))


def _version_1_digest(settings: GateSettings) -> str:
    """Return the digest that earlier releases wrote: a hash of exactly this text."""
    texts = {name: repr(value) for name, value in _values(settings).items()}
    limits = f"threshold={texts.pop('threshold')}, by_pattern={texts.pop('thresholds')}"
    texts["limits"] = f"Limits({limits})"
    parts = [f"{name}={texts.pop(name)}" for name in _VERSION_1_OPTIONS] + ["two_sided=True"]
    unusual = _unusual_values(settings)
    parts += [f"{name}={text}" for name, text in texts.items() if name in unusual]
    return _hash(f"GateSettings({', '.join(parts)})")


def has_same_settings(saved_digest: str, settings: GateSettings) -> bool:
    """Say whether a saved digest, of either version, is that of these settings.

    A resumed history is saved with today's digest, which migrates the file.
    """
    digest_of = settings_digest if saved_digest.startswith(_VERSION) else _version_1_digest
    return saved_digest == digest_of(settings)
