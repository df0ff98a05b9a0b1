import pytest
import typer

from geoassim import cli
from geoassim.cli.options import HEADINGS

COMMANDS = typer.main.get_command(cli.application()).commands


@pytest.mark.parametrize("name", COMMANDS)
def test_every_option_stands_once_under_a_heading(name, geoassim):
    listed, _, others = geoassim(f"{name} --help").out.partition("Other options:")
    assert others.split()[:2] == ["-h,", "--help"] and others.count("--") == 1
    for option in COMMANDS[name].params:
        if option.param_type_name == "option":
            assert option.opts[0] in listed


def test_no_heading_names_what_no_command_has():
    names = " ".join(HEADINGS.values()).split()
    known = {option.name for command in COMMANDS.values() for option in command.params}
    assert len(set(names)) == len(names) and set(names) <= known
