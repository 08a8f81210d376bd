"""The program `ssfilter`: its entry point, and the groups of commands that make it up."""

import atexit
import gc
import io
import sys
from typing import Annotated

import typer

import ssfilter as sf
from ssfilter.cli import advice_commands, classical_commands, general_commands, stock_commands, study_commands
from ssfilter.io.inputs import forget_inputs

app = typer.Typer(
    help="Fit a state-space model with several engines, and learn which answers to trust.\n\n"
    "Try: ssfilter compare demo-stock",
    epilog="Exit status: 0 done, 1 the fit asked for did not converge, 2 bad input.",
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
app.add_typer(general_commands.app)
app.add_typer(stock_commands.app)
app.add_typer(advice_commands.app)
app.add_typer(classical_commands.app)
app.add_typer(study_commands.app)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"ssfilter {sf.__version__}")
        raise typer.Exit


@app.callback()
def _before_commands(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Options that come before a command."""
    forget_inputs()  # one process may run several commands, and each reports its own input files


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may have letters that the terminal lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    # Libraries make many objects as they load, and a short run would spend long searching them for garbage.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    app(prog_name="ssfilter")
