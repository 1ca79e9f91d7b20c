"""Run the `eifkit` command in this process."""

import sys
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from unittest.mock import patch

import pytest

from eifkit.cli import main


def command(*arguments):
    """The exit status, standard output and standard error."""
    with (
        patch.object(sys, "argv", ["eifkit", *arguments]),
        redirect_stdout(StringIO()) as out,
        redirect_stderr(StringIO()) as err,
        pytest.raises(SystemExit) as stop,
    ):
        main()
    return stop.value.code, out.getvalue(), err.getvalue()
