"""Decide what a mass map's picture shows. `mass_picture` draws it."""

import math
from typing import Any

import numpy as np

from lensbench._maps.mapping.records import MassMap
from lensbench._types import Array

from .mass_maps import axis_names
from .picture_records import Axis, Circle, Picture, ProfilePanel, ScaleBar

_MOST_DOTS = 600  # along a panel's side
_CONTOURS = (3, 5, 7, 10, 15, 20)
_MOST_TICKS = 5


def _round_down(length: float) -> float:
    decade = 10.0 ** math.floor(math.log10(length))
    return decade * max(step for step in (1, 2, 5) if step * decade <= length * 1.0001)


def _axis(wcs: Any, is_lower: bool, count: int, share: float) -> Axis:
    """Number the map's lower or left edge with the coordinate that changes most along it.

    ``share`` is the edge's length over that of the longer one.
    """
    places = np.linspace(-0.5, count - 0.5, 200)
    edge = np.full(len(places), -0.5)
    if is_lower:
        world = list(wcs.pixel_to_world_values(places, edge))
    else:
        world = list(wcs.pixel_to_world_values(edge, places))
    spans = [np.ptp(each) for each in world]
    if wcs.has_celestial:
        longitude = wcs.wcs.lng
        world[longitude] = np.unwrap(world[longitude], period=360)
        spans[longitude] = np.ptp(world[longitude]) * np.cos(np.radians(world[wcs.wcs.lat].mean()))
    if not np.isfinite(world).all():  # the edge is off the sky
        return Axis("", [], [])
    shown = int(np.argmax(spans))
    values = world[shown]
    step = _round_down(2.5 * np.ptp(values) / max(_MOST_TICKS * share, 1.5))
    # A tick goes wherever the coordinate crosses a multiple of the step.
    crossings = np.flatnonzero(np.diff(np.floor(values / step)))
    higher = np.maximum(values[crossings], values[crossings + 1])
    ticks = np.floor(higher / step) * step
    fraction = (ticks - values[crossings]) / np.diff(values)[crossings]
    if wcs.has_celestial and shown == wcs.wcs.lng:
        ticks %= 360
    decimals = max(0, -math.floor(math.log10(step)))
    name = axis_names(wcs)[shown]
    if unit := str(wcs.wcs.cunit[shown]):
        name += f" ({unit})"
    return Axis(
        name=name,
        places=(places[crossings] + fraction * (places[1] - places[0])).tolist(),
        labels=[f"{tick:z.{decimals}f}" for tick in ticks],
    )


def _with_error(value: float, error: float | None) -> str:
    """As mathtext, with one power of ten."""
    power = math.floor(math.log10(max(abs(value), error or 0, 1)))
    digits = f"{value / 10**power:.2f}"
    if error is not None:
        digits = rf"({digits} \pm {error / 10**power:.2f})"
    return rf"${digits} \times 10^{{{power}}}\,M_\odot$"


class _Planner:
    def __init__(self, result: MassMap) -> None:
        self._result = result
        self._cards = {name: value for name, (value, _) in result.settings.items()}
        self._unit = result.settings["SMOOTH"][1].partition("[")[2].removesuffix("]")
        self._places = [
            tuple(map(float, result.wcs.world_to_pixel_values(peak.x, peak.y)))
            for peak in result.peaks
        ]

    def _shown(self, values: Any) -> Any:
        if values is None:
            return None
        ny, nx = values.shape
        step = 1 + max(ny, nx) // _MOST_DOTS
        if step == 1 or min(ny, nx) < 2 * step:
            return values
        return np.ascontiguousarray(values[step // 2 :: step, step // 2 :: step])

    def _scale_bar(self) -> ScaleBar:
        pixel = self._cards["PIXEL"]
        quarter = self._result.mask.shape[1] * pixel / 4
        if mpc_per_arcminute := self._cards.get("ARCMIN"):
            mpc = _round_down(quarter * mpc_per_arcminute)
            return ScaleBar(mpc / mpc_per_arcminute / pixel, f"{mpc:g} Mpc")
        length = _round_down(quarter)
        if self._unit in ("arcmin", "pixel"):
            return ScaleBar(length / pixel, f"{length:g} {self._unit}")
        return ScaleBar(length / pixel, f"{length:g}")

    def _apertures(self) -> list[Circle]:
        return [
            Circle(place[0], place[1], self._cards["APERTURE"] / self._cards["PIXEL"])
            for place, peak in zip(self._places, self._result.peaks, strict=True)
            if peak.aperture is not None and peak.no_mass is None
        ]

    def _masses(self) -> list[str]:
        lines = []
        for rank, peak in enumerate(self._result.peaks, 1):
            if peak.aperture is None or peak.no_mass is not None:
                continue
            radius = self._cards["APERTURE"] * self._cards["ARCMIN"]
            mass = _with_error(peak.aperture.mass, peak.aperture.error)
            line = f"Peak {rank}: {mass} within {radius:.3g} Mpc (dashed)."
            if halo := peak.halo:
                line += f" M200c = {_with_error(halo.m200, halo.m200_error)}, c = {halo.c200:.1f}."
            lines.append(line)
        return lines

    def _key(self, levels: list[int]) -> str:
        sentences = []
        if levels:
            sentences.append(f"Contours: S/N = {', '.join(map(str, levels))}.")
        if smoothing := self._cards["SMOOTH"]:
            sentences.append(f"Corner circle: the smoothing, {smoothing:.3g} ({self._unit}).")
        if not self._result.mask.all():
            sentences.append("Grey: masked.")
        return " ".join(sentences)

    def _title(self) -> str:
        flipped = {"none": "", "both": ", with g1 and g2 flipped"}
        flip = self._cards["FLIP"]
        return flipped.get(flip, f", with {flip} flipped")

    def _kappa_title(self) -> str:
        zero = {"given": "zero from the given mean", "NFW fit": "zero from the NFW fit"}
        return f"Convergence ({zero.get(self._cards.get('SHEETFIX', ''), 'zero is arbitrary')})"

    def _profile(self) -> ProfilePanel | None:
        profile = self._result.profile
        if profile is None or not len(profile.radius):
            return None
        return ProfilePanel(
            title=f"Shear around peak {profile.peak + 1}",
            unit=self._unit,
            radius=profile.radius,
            tangential=profile.tangential,
            cross=profile.cross,
            error=profile.error,
            model=profile.model,
        )

    def picture(self) -> Picture:
        result = self._result
        ny, nx = result.mask.shape
        height = ny * self._cards["ASPECT"]
        highest = _largest(result.snr)
        levels = [level for level in _CONTOURS if level < highest]
        b_mode = result.b_mode
        if result.b_mode_snr is not None:
            b_mode = result.b_mode_snr
        return Picture(
            source=str(self._cards["SOURCE"]),
            after_source=self._title(),
            shape=(ny, nx),
            aspect=self._cards["ASPECT"],
            x_axis=_axis(result.wcs, is_lower=True, count=nx, share=min(nx / height, 1)),
            y_axis=_axis(result.wcs, is_lower=False, count=ny, share=min(height / nx, 1)),
            kappa=self._shown(result.kappa),
            kappa_title=self._kappa_title(),
            highest_kappa=_largest(result.kappa),
            snr=self._shown(result.snr),
            highest_snr=highest,
            levels=levels,
            b_mode=self._shown(b_mode),
            b_mode_is_snr=result.b_mode_snr is not None,
            peaks=self._places,
            apertures=self._apertures(),
            window=self._cards["SMOOTH"] / self._cards["PIXEL"],
            scale_bar=self._scale_bar(),
            profile=self._profile(),
            masses=self._masses(),
            key=self._key(levels),
            warnings=result.warnings,
        )


def _largest(values: Array | None) -> float:
    if values is None:
        return 0.0
    return float(np.fmax.reduce(values, axis=None))


def plan_picture(result: MassMap) -> Picture:
    return _Planner(result).picture()
