"""The layout of --help: commands grouped by use, and the usual options before the rest."""

from typing import Any

from typer.core import TyperCommand, TyperGroup

_COMMAND_GROUPS = {
    "Time solvers or your own functions": "paper sweep peers plot report advise",
    "Catch performance regressions": "check history compare export",
    "Make mass maps": "reconstruct simulate ensemble",
}
# The options that most people need. A command that is not here has few enough for one list.
_USUAL_OPTIONS = {
    "sweep": "--quick --methods --sizes --problem --out --resume",
    "peers": "--methods --sizes --out",
    "plot": "--methods --x --y --out",
    "advise": "--method --problem --budget --memory --tolerance",
    "check": "--base --pytest -k --methods --threshold --out",
    "history": "--pytest -k --methods --threshold --out --resume",
    "reconstruct": "--out --columns --smoothing --flip --z-lens --z-source",
    "simulate": "--out --seed",
    "ensemble": "--out --workers --seed --resume",
}


def _write_section(formatter: Any, title: str, rows: list[tuple[str, str]]) -> None:
    if rows:
        with formatter.section(title):
            formatter.write_dl(rows)


class GroupedCommands(TyperGroup):
    """The top-level command, whose help lists the others by use."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        for title, names in _COMMAND_GROUPS.items():
            rows = [(name, self.commands[name].get_short_help_str(200)) for name in names.split()]
            _write_section(formatter, title, rows)


class GroupedOptions(TyperCommand):
    """A command whose help lists the usual options first."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        usual = _USUAL_OPTIONS.get(self.name or "", "").split()
        sections: dict[str, list[tuple[str, str]]] = {
            title: [] for title in ("Arguments", "Options", "Further options")
        }
        for parameter in self.get_params(ctx):
            if parameter.param_type_name == "argument":
                title = "Arguments"
            elif not usual or parameter.opts[0] in usual:
                title = "Options"
            else:
                title = "Further options"
            if row := parameter.get_help_record(ctx):
                sections[title].append(row)
        for title, rows in sections.items():
            _write_section(formatter, title, rows)
