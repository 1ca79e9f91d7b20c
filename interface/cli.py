"""The `eifkit` command. Each subcommand has a file of its own, and imports what is slow only when it runs."""

import sys

import typer

from eifkit.commands.demo import demo
from eifkit.commands.derive import derive
from eifkit.commands.estimate import WithEntries, estimands, estimate
from eifkit.errors import EifkitError

app = typer.Typer(
    help="Derive, verify and estimate with efficient influence functions.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(derive)
app.command(cls=WithEntries)(estimate)
app.command()(estimands)
app.command()(demo)


def main() -> None:
    """Run the command line. A refusal is one message on stderr, and exit status 1."""
    # Formulas have Greek letters, which a legacy console or a redirected stream may not encode.
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")
    try:
        app(prog_name="eifkit")
    except EifkitError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(1)
