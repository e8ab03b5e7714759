"""--help lists every command and option once, with the usual options first."""

import re

import pytest
from typer.main import get_command

from lensbench._cli import app

COMMANDS = get_command(app).commands


def test_every_command_is_in_a_group(cli):
    listed = re.findall(r"^  ([a-z]+)  ", cli("--help").out, re.MULTILINE)
    assert sorted(listed) == sorted(COMMANDS)


@pytest.mark.parametrize("name", COMMANDS)
def test_every_option_is_listed_and_few_come_first(cli, name):
    usual, _, further = cli(name, "--help").out.partition("Further options:")
    assert len(re.findall(r"^  -", usual, re.MULTILINE)) <= 8
    for parameter in COMMANDS[name].params:
        if parameter.param_type_name == "option" and not parameter.hidden:
            assert parameter.opts[0] in usual + further
