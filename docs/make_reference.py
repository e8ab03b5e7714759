"""Write reference.md from the docstrings of the public names. Run it with ``nox -s reference``."""

import inspect
import re
from pathlib import Path

import lensbench
import lensmass
from lensbench._benchmark.analysis.orders import Order
from lensbench._benchmark.sweep.results import Measurement
from lensbench._gate.verdicts import Check, Finding
from lensbench._maps.mapping.records import Peak

PAGE = Path(__file__).with_name("reference.md")
INTRODUCTION = """# Reference

This page is made from the docstrings, by `nox -s reference`. The examples assume
`import numpy as np`, `import lensmass` and `import lensbench`. Those that read files run in a
clone, after `lensbench simulate --out cluster`.
"""


def public_names():
    return [(package, name) for package in (lensmass, lensbench) for name in package.__all__]


def _signature(name, function):
    """Without annotations, which the descriptions make needless."""
    signature = inspect.signature(function)
    plain = []
    for parameter in signature.parameters.values():
        if callable(parameter.default) and parameter.default is not parameter.empty:
            parameter = parameter.replace(default=None)
        if parameter.name != "self":
            plain.append(parameter.replace(annotation=parameter.empty))
    return name + str(signature.replace(parameters=plain, return_annotation=signature.empty))


def _entries(body):
    """Each entry is a line with a name, and then its indented description."""
    for entry in re.split(r"\n(?=\S)", body):
        name, _, description = entry.partition("\n")
        description = " ".join(description.split())
        yield f"- `{name}`: {description}" if description else f"- `{name}`"


def _markdown(docstring):
    summary, *sections = re.split(r"\n\n(\w+)\n-+\n", docstring)
    parts = [summary]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            parts.append(f"```pycon\n{body}\n```")
        else:
            parts += [f"**{title}**", "\n".join(_entries(body))]
    return re.sub(r"(?<!`)``(?!`)", "`", "\n\n".join(parts))


def _section(name, thing):
    parts = [f"## {name}"]
    if inspect.isfunction(thing):
        parts.append(f"`{_signature(name, thing)}`")
    return "\n\n".join([*parts, _markdown(inspect.getdoc(thing))]) + "\n"


def page():
    sections = [INTRODUCTION]
    for package, name in public_names():
        sections.append(_section(f"{package.__name__}.{name}", getattr(package, name)))
        if name == "Solver":
            sections.append(_section("lensmass.Solver.solve", lensmass.Solver.solve))
    for record in (Check, Finding, Measurement, Order, Peak):
        sections.append(_section(f"{record.__name__} (returned, not imported)", record))
    return "\n".join(sections)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
