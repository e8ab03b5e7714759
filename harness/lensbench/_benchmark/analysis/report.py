"""A run as one HTML page that needs no other file."""

import base64
from importlib import resources

import jinja2

from lensbench._benchmark.sweep.results import Run
from lensbench._output.files import SIGNATURE
from lensbench._output.style import rendered

from . import figures, summary


def report(run: Run) -> str:
    source = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    template = jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined)
    timing, error = (
        base64.b64encode(rendered(draw(run), "png")).decode()
        for draw in (figures.timing_figure, figures.error_figure)
    )
    return str(template.render(run=run, summary=summary, timing=timing, error=error, by=SIGNATURE))
