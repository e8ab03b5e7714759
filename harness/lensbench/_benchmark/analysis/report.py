"""A run as one HTML page that needs no other file."""

import base64
from collections.abc import Sequence
from importlib import resources

import jinja2

from lensbench._benchmark.sweep.results import Run
from lensbench._output.files import SIGNATURE
from lensbench._output.style import rendered

from . import summary
from .claims import Claim, claim_table
from .figures import error_figure, timing_figure
from .findings import findings

_PHONE_INCHES = 3.6


def report(run: Run, claims: Sequence[Claim] = ()) -> str:
    """Each figure is there twice, so that its text is legible on a phone as well."""
    figures = {
        "timing": timing_figure(run),
        "timing_narrow": timing_figure(run, width=_PHONE_INCHES),
        "error": error_figure(run),
        "error_narrow": error_figure(run, width=_PHONE_INCHES),
    }
    images = {
        name: base64.b64encode(rendered(figure, "png")).decode() for name, figure in figures.items()
    }
    source = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    template = jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined)
    answer = {"findings": findings(run, claims), "claims": claim_table(claims)}
    return str(template.render(run=run, summary=summary, by=SIGNATURE, **answer, **images))
