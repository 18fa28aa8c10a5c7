"""The `xevmiss` command.

A subcommand's module is imported only when it runs, so that `--help` is quick and no command waits
for libraries that only another needs.
"""

import gc
from difflib import get_close_matches
from importlib import import_module
from typing import Any

import click

from xevmiss._version import __version__
from xevmiss.cli.terminal import clean_interrupts, one_line_errors, one_line_warnings
from xevmiss.core.interrupts import is_command, restore_interrupts

# Each command's module, and its line of help
COMMANDS = {
    "demo": ("simulations", "Simulate a grid with gaps, fit it, and draw the result."),
    "screen": ("screen", "List the values of a raw record that may be wrong."),
    "fit": ("fit", "Fit a GEV distribution to a series, a network or a grid."),
    "summary": ("summary", "Print the summary of a saved fit."),
    "cautions": ("cautions", "List a saved fit's cautions, with the place and year of each."),
    "levels": ("answers", "Give a saved fit's return levels, as a table."),
    "rarity": ("answers", "Give the return period of a value, or attribute it."),
    "attribute": ("attribution", "Attribute an event by fits to observations and models."),
    "synthesis": ("attribution", "Join estimates from observations and models."),
    "design-level": ("design", "Give the level for a service life and a risk."),
    "risk": ("design", "Give the chance that a level is passed in a service life."),
    "interpolate": ("ungauged", "Give a network's fit at places with no gauge."),
    "leave-one-out": ("ungauged", "Say how good an interpolated fit is."),
    "backtest": ("design", "Score sets of options on a record's later years."),
    "report": ("plot", "Write a saved fit up as one HTML page."),
    "plot": ("plot", "Draw a saved fit."),
    "study": ("simulations", "Compare the methods on simulated records."),
    "compile": ("compiling", "Compile all that any analysis needs, now and on all cores."),
}
# Python's names for what a command does
GUESSES = {"return-level": "levels", "return-period": "rarity", "probability-ratio": "rarity"}
EXAMPLES = """\b
Examples:
  xevmiss demo
  xevmiss fit ozone.csv
  xevmiss fit "tx_*.nc" --variable tx --output fit.nc
  xevmiss levels fit.nc --return-periods 100 200 --output levels.xlsx
  xevmiss report fit.nc --output report.html
  xevmiss fit --help
"""


class Subcommands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, name: str) -> click.Command | None:
        if name not in COMMANDS:
            return None
        module, _ = COMMANDS[name]
        return getattr(import_module(f"xevmiss.cli.{module}"), name.replace("-", "_"))

    def resolve_command(self, ctx: click.Context, args: list[str]) -> tuple[Any, Any, list[str]]:
        name = args[0]
        if name in COMMANDS or name.startswith("-") or ctx.resilient_parsing:
            return super().resolve_command(ctx, args)
        near = [GUESSES.get(name.replace("_", "-")), *get_close_matches(name, COMMANDS, 1)]
        meant = f"fit {name}" if "." in name else next(filter(None, near), None)
        advice = f" Did you mean 'xevmiss {meant}'?" if meant else ""
        raise click.UsageError(f"No such command {name!r}.{advice}", ctx)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, text) for name, (_, text) in COMMANDS.items()])

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with one_line_errors():
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> object:
        with clean_interrupts(), one_line_errors(), one_line_warnings():
            return super().invoke(ctx)


@click.group(cls=Subcommands, epilog=EXAMPLES)
@click.version_option(__version__, prog_name="xevmiss", message="%(prog)s %(version)s")
def main() -> None:
    """Extreme value analysis of records with gaps."""
    # The subcommand has been imported. From here on, Ctrl-C must let its work clean up.
    restore_interrupts()
    if is_command():
        # Garbage collection was off during the imports, and need never look at what they made.
        gc.freeze()
        gc.enable()
