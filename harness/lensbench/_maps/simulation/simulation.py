"""The paper's second figure, with the catalogue and the maps behind it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import lensmass
from lensbench._maps.fits import add_cards, image_hdus, write_hdus
from lensbench._maps.mapping.catalogue_grid import HINT_CARDS
from lensbench._maps.mapping.sky import ShearModel, project
from lensbench._output.tables import Table
from lensbench._types import Array

from .observation import SKY_CENTRE, Galaxies, Scene, Setup, distances

FILES = ("catalogue.fits", "maps.fits", "reconstruction.png", "reconstruction.pdf")


@dataclass(frozen=True)
class Simulation:
    """One simulated observation of the cluster, with its true and reconstructed maps.

    kappa by the default method, and by the paper's two, which solve on one field.

    ``residual`` is direct less over-relaxation, in K.
    """

    scene: Scene
    galaxies: Galaxies
    kappa: Array
    direct: Array
    relaxed: Array
    residual: Array
    total_of_k: float


def simulate(setup: Setup) -> Simulation:
    scene = Scene.of(setup)
    galaxies = scene.observe()
    u = lensmass.u_from_shear(*scene.shear(galaxies))
    direct = lensmass.solve(*u, "dct-paper")
    relaxed = lensmass.solve(*u, "sor-plain")

    def kappa(log: Array) -> Array:
        unfixed = -np.expm1(log)
        return ShearModel(spread=1.0).move_sheet(unfixed, unfixed.mean(), scene.mean_kappa)

    return Simulation(
        scene=scene,
        galaxies=galaxies,
        kappa=scene.reconstruct(galaxies),
        direct=kappa(direct),
        relaxed=kappa(relaxed),
        residual=direct - relaxed,
        total_of_k=float(direct.mean()),
    )


def inner(values: Array) -> Array:
    """The central half of each side."""
    margin = len(values) // 4
    return values[margin:-margin, margin:-margin]


def ring(values: Array, depth: int) -> float:
    """The rms over the pixels ``depth`` in from the edge, on all four sides."""
    y, x = (np.minimum(np.arange(n), np.arange(n)[::-1]) for n in values.shape)
    distance = np.minimum.outer(y, x)
    return float(np.sqrt(np.mean(values[distance == depth] ** 2)))


def summary(result: Simulation) -> Table:
    scene = result.scene
    setup = scene.setup
    scale, critical = distances(setup.z_lens, setup.z_source)
    side = scale * setup.field
    error = inner(result.kappa - scene.smoothed_kappa())
    rows = [
        ["galaxies", str(len(result.galaxies.x))],
        ["side of the field", f"{side:.3g} Mpc"],
        ["mass in the true map", f"{scene.kappa().mean() * critical * side**2:.4g} solar masses"],
        ["largest true kappa", f"{scene.kappa().max():.3f}"],
        ["rms error of kappa, inner field", f"{np.sqrt(np.mean(error**2)):.4f}"],
        ["noise model", f"{setup.noise:.4f}"],
        ["direct - over-relaxation in K, rms at the edge", f"{ring(result.residual, 0):.1e}"],
        ["the same, one pixel in", f"{ring(result.residual, 1):.1e}"],
    ]
    return Table("Simulated cluster", ["quantity", "value"], rows)


def _write_catalogue(result: Simulation, path: Path) -> None:
    from astropy.io import fits

    setup = result.scene.setup
    galaxies = result.galaxies
    pixels = (
        (coordinate + setup.field / 2) / setup.pixel - 0.5
        for coordinate in (galaxies.x, galaxies.y)
    )
    ra, dec = setup.frame.wcs().pixel_to_world_values(*pixels)
    turns = np.ones(len(ra), complex)
    project(ra, dec, SKY_CENTRE, shapes=turns)
    e = galaxies.ellipticity / turns  # about each galaxy's own North
    columns = {"ra": ra, "dec": dec, "g1": e.real, "g2": e.imag, "weight": np.ones(len(ra))}
    units = {"ra": "deg", "dec": "deg"}
    table = fits.BinTableHDU.from_columns(
        [fits.Column(name, "D", units.get(name), array=values) for name, values in columns.items()],
        name="GALAXIES",
    )
    hints = *SKY_CENTRE, setup.field, setup.size, setup.smoothing, result.scene.mean_kappa
    cards = {
        name: (value, "for reconstruct") for name, value in zip(HINT_CARDS, hints, strict=True)
    }
    add_cards(table.header, setup.cards | cards)
    write_hdus(path, [fits.PrimaryHDU(), table])


def field_panels(setup: Setup, count: int) -> tuple[Any, list[Any], dict[str, Any]]:
    """A row of panels in arcminutes, and the options that place a map in one."""
    from lensbench._output.style import new_figure

    figure = new_figure(4.3 * count, 3.7)
    panels = list(figure.subplots(1, count, sharey=True))
    for axes in panels:
        axes.set_xlabel(r"$\theta_1$ (arcmin)")
    panels[0].set_ylabel(r"$\theta_2$ (arcmin)")
    return figure, panels, {"extent": np.array([-1, 1, -1, 1]) * setup.field / 2}


def save(result: Simulation, folder: Path) -> None:
    from lensbench._maps.writers.mass_picture import show_map
    from lensbench._output import style

    scene = result.scene
    setup = scene.setup
    truth = scene.kappa()
    catalogue, maps, *pictures = (folder / name for name in FILES)
    _write_catalogue(result, catalogue)
    images = {"KAPPA": result.kappa, "TRUE": truth, "SMOOTHED": scene.smoothed_kappa()}
    images |= {"DIRECT": result.direct, "SOR": result.relaxed, "RESIDUAL": result.residual}
    write_hdus(maps, image_hdus(images, setup.frame.wcs(), setup.cards))

    figure, panels, place = field_panels(setup, 3)
    both = np.array([truth, result.direct])
    scale: dict[str, Any] = {"vmin": both.min(), "vmax": both.max()}
    show_map(panels[0], truth, "True map", r"$\kappa$", **place, **scale)
    show_map(panels[1], result.direct, "Direct reconstruction", r"$\kappa$", **place, **scale)
    title = "Direct minus over-relaxation"
    show_map(panels[2], result.residual, title, r"$\Delta K$", signed=True, **place)
    for axes in panels:  # a margin, since the frame would hide the outermost pixel
        axes.set(xlim=1.04 * place["extent"][:2], ylim=1.04 * place["extent"][2:])
    style.save(figure, *pictures)
