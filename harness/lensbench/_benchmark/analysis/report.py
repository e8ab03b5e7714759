"""A run as one HTML page, with its answer, figures and tables. It needs no other file."""

import base64
from collections.abc import Callable, Sequence
from functools import partial
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import jinja2
from matplotlib.figure import Figure

from lensbench._benchmark.sweep.results import Run, as_csv
from lensbench._output.files import SIGNATURE
from lensbench._output.style import rendered
from lensbench._output.tables import some_of, typeset

from . import summary
from .answer import answer
from .claims import Claim, claim_table
from .figures import error_figure, timing_figure
from .findings import findings
from .paper_figures import PAPER_FIGURES

_PHONE_INCHES = 3.6
_VERDICT_CLASSES = {
    "holds": "holds",
    "near miss": "differs",
    "has moved": "differs",
    "does not hold": "fails",
}


class _Images(NamedTuple):
    """A figure's two PNG files in base 64: for a wide screen, and for a phone."""

    wide: str
    narrow: str


def _encoded(contents: bytes) -> str:
    return base64.b64encode(contents).decode()


def _png(name: str, draw: Callable[[], Figure | None], drawn: Path | None) -> str | None:
    """Return a figure in base 64. It is read if it has just been ``drawn`` in a folder."""
    if drawn is not None and (file := drawn / f"{name}.png").exists():
        return _encoded(file.read_bytes())
    figure = draw()
    return None if figure is None else _encoded(rendered(figure, "png"))


def _images(name: str, draw: Callable[..., Figure | None], drawn: Path | None) -> _Images | None:
    wide = _png(name, draw, drawn)
    narrow = _png(name, partial(draw, width=_PHONE_INCHES), None)
    return _Images(wide, narrow) if wide and narrow else None


def _title(run: Run, has_claims: bool) -> str:
    if has_claims:
        return "Lombardi & Bertin (1999), timed again"
    settings = run.settings
    subject = settings.problem or f"the {settings.field} field"
    return f"{some_of(run.methods) or 'No method'} on {subject}"


def report(run: Run, claims: Sequence[Claim] = (), drawn: Path | None = None) -> str:
    """Return the page. With the ``claims`` of `paper`, it opens with the answer to the paper.

    ``drawn`` is a folder in which the run's figures have just been saved.
    """
    source = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["typeset"] = partial(typeset, names=run.methods)
    paper_figures = PAPER_FIGURES if claims else {}
    return environment.from_string(source).render(
        run=run,
        summary=summary,
        by=SIGNATURE,
        title=_title(run, bool(claims)),
        answer=answer(run, claims) if claims else None,
        findings=findings(run),
        claims=claim_table(claims),
        beyond_claims=[claim for claim in claims if claim.verdict == "no claim"],
        verdict_classes=_VERDICT_CLASSES,
        paper={name: _png(name, partial(draw, run), drawn) for name, draw in paper_figures.items()},
        timing=_images("timing", partial(timing_figure, run), drawn),
        error=_images("error", partial(error_figure, run), drawn),
        csv=_encoded(as_csv(run).encode(errors="replace")),
    )
