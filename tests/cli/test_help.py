"""Help is quick, and free of Python's types."""

import re
import subprocess
import sys

import pytest
from pinchoff.cli import COMMANDS


@pytest.mark.parametrize("command", COMMANDS)
def test_help_shows_no_types_or_doubled_brackets(cli, command):
    page = cli(command, "--help").out
    assert re.match(rf"Usage: pinchoff {command} \[OPTIONS\]( (\[\w+\]|\w+)(\.\.\.)?)*\n", page)
    assert not re.search(r"<\w|x>=", page)


def test_every_command_is_listed_under_a_job_with_its_whole_summary(cli):
    listing = cli("--help").out.partition("Get started:")[2]
    assert re.findall(r"(?m)^  (\w+)  +[A-Z]", listing) == COMMANDS and "..." not in listing


def test_help_imports_no_numerical_library():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "pinchoff", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "typer" in done.stderr and "numpy" not in done.stderr
