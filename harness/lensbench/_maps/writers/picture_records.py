"""All that a mass map's picture shows, as plain values. Lengths are in pixels along x."""

from collections.abc import Sequence
from dataclasses import dataclass

from lensbench._types import Array, Shape


@dataclass(frozen=True)
class Axis:
    name: str
    places: Sequence[float]
    labels: Sequence[str]


@dataclass(frozen=True)
class Circle:
    x: float
    y: float
    radius: float


@dataclass(frozen=True)
class ScaleBar:
    length: float
    label: str


@dataclass(frozen=True)
class ProfilePanel:
    title: str
    unit: str
    radius: Array
    tangential: Array
    cross: Array
    error: Array | None
    model: Array | None


@dataclass(frozen=True)
class Picture:
    """``source`` and ``warnings`` may hold a user's text. The maps may have fewer pixels."""

    source: str
    after_source: str
    shape: Shape
    aspect: float
    x_axis: Axis
    y_axis: Axis
    kappa: Array
    kappa_title: str
    highest_kappa: float
    snr: Array | None
    highest_snr: float
    levels: Sequence[int]
    b_mode: Array
    b_mode_is_snr: bool
    peaks: Sequence[tuple[float, ...]]
    apertures: Sequence[Circle]
    window: float
    scale_bar: ScaleBar
    profile: ProfilePanel | None
    masses: Sequence[str]
    key: str
    warnings: Sequence[str]
