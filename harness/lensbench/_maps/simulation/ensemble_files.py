"""An ensemble that lives in a folder. Its FITS file is both the result and the checkpoint."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from lensbench._maps.fits import FORMAT, image_hdus, open_fits, write_hdus
from lensbench._output.errors import UsageError
from lensbench._output.files import require_free, starting
from lensbench._output.progress import Progress
from lensbench._output.tables import Table
from lensbench._types import Array

from .ensemble import Engine, Moments, accumulate
from .observation import Scene, Setup
from .simulation import field_panels, inner

PICTURES = ("ensemble.png", "ensemble.pdf")
FILES = ("ensemble.fits", *PICTURES)
_SAVE_EVERY = 1.0  # seconds


def read_ensemble(path: Path) -> tuple[Setup, int, Moments]:
    """Return the set-up, the realisations asked for, and what is done."""
    with open_fits(path) as hdus:
        header = hdus[0].header
        if "NWANTED" not in header or not isinstance(header.get("LBFORMAT"), int):
            raise UsageError(f"{path} is not a lensbench ensemble. Choose another --out.")
        if header["LBFORMAT"] > FORMAT:
            raise UsageError(f"{path} is from a newer lensbench. Upgrade lensbench.")
        setup = Setup(*(header[name] for name in Setup().cards))
        mean, squares = (np.array(hdus[name].data, float) for name in ("MEAN", "SQUARES"))
        return setup, header["NWANTED"], Moments(header["NDONE"], mean, squares)


@contextmanager
def open_ensemble(
    folder: Path, given: dict[str, Any], realisations: int | None, resume: bool, overwrite: bool
) -> Iterator[tuple[Scene, int, Moments]]:
    """Open a new or a saved ensemble in its folder.

    On resuming, settings that are not given are the saved ones.
    """
    path = folder / FILES[0]
    if resume and path.exists():
        setup, wanted, done = read_ensemble(path)
        saved = vars(setup) | {"realisations": wanted}
        asked = given | {"realisations": realisations or wanted}
        # A header keeps sixteen digits, not seventeen.
        if changed := [name for name in asked if not math.isclose(saved[name], asked[name])]:
            differences = "; ".join(f"{name} was {saved[name]:g}" for name in changed)
            raise UsageError(
                f"That ensemble has other settings: {differences}. "
                "Leave those options out to resume it, or choose another --out."
            )
        yield Scene.of(Setup(**vars(setup) | given)), wanted, done
        return
    setup = Setup(**given)
    if path.exists() and not overwrite:
        raise UsageError(f"{path} exists. Choose another --out, or add --resume or --overwrite.")
    require_free((folder / name for name in FILES), overwrite)
    scene = Scene.of(setup)
    wanted = realisations or 1000
    done = Moments.empty(setup.size)
    pictures = (folder / name for name in PICTURES)
    with starting(path, pictures, lambda: _save(scene, scene.smoothed_kappa(), done, wanted, path)):
        yield scene, wanted, done


def _save(scene: Scene, smoothed: Array, done: Moments, realisations: int, path: Path) -> None:
    maps = {"MEAN": done.mean, "BIAS": done.mean - smoothed, "VARIANCE": done.variance}
    maps |= {"MODEL": _model_variance(scene, smoothed), "SQUARES": done.squares}
    counts = {"NWANTED": (realisations, "realisations"), "NDONE": (done.count, "so far")}
    write_hdus(path, image_hdus(maps, scene.setup.frame.wcs(), scene.setup.cards | counts))


def _model_variance(scene: Scene, smoothed: Array) -> Array:
    """The weak-limit noise is that of K, and d kappa = -(1 - kappa) dK."""
    return (scene.setup.noise * (1 - smoothed)) ** 2


def finish_ensemble(
    scene: Scene,
    done: Moments,
    realisations: int,
    engine: Engine,
    folder: Path,
    progress: Progress,
    clock: Callable[[], float] = time.monotonic,
) -> Moments:
    smoothed = scene.smoothed_kappa()
    saved_at = -math.inf
    for later in accumulate(scene, done, realisations, engine):
        done = later
        if done.count == realisations or clock() - saved_at > _SAVE_EVERY:
            _save(scene, smoothed, done, realisations, folder / FILES[0])
            saved_at = clock()
        progress(done.count / realisations, f"{done.count} of {realisations} realisations")
    return done


def summary(scene: Scene, done: Moments) -> Table:
    smoothed = scene.smoothed_kappa()
    quantities = {
        "rms bias": (done.mean - smoothed) ** 2,
        "scatter": done.variance,
        "noise model": _model_variance(scene, smoothed),
        "noise model, weak limit": np.full_like(smoothed, scene.setup.noise**2),
    }
    rows = [
        [name, *(f"{np.sqrt(part.mean()):.4f}" for part in (inner(squared), squared))]
        for name, squared in quantities.items()
    ]
    return Table(f"kappa over {done.count} realisations", ["", "inner field", "whole field"], rows)


def draw(scene: Scene, done: Moments, folder: Path) -> None:
    from lensbench._maps.writers.mass_picture import show_map
    from lensbench._output import style

    smoothed = scene.smoothed_kappa()
    figure, panels, place = field_panels(scene.setup, 3)
    title = f"Bias over {done.count} realisations"
    show_map(panels[0], done.mean - smoothed, title, r"$\Delta\kappa$", signed=True, **place)
    model = _model_variance(scene, smoothed)
    place |= {"vmin": 0, "vmax": max(np.quantile(done.variance, 0.95), model.max())}
    show_map(panels[1], done.variance, "Variance", r"Var $\kappa$", **place)
    show_map(panels[2], model, "Noise model, far from the edges", r"Var $\kappa$", **place)
    style.save(figure, *(folder / name for name in PICTURES))
