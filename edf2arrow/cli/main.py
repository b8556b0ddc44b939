"""The `edf2arrow` command. Exit 0: done. 1: some input failed. 2: wrong usage."""

import io
import sys
from typing import Any

import click

from edf2arrow.cli import analysing, converting, inspecting, querying, upkeep, writing
from edf2arrow.cli.printing import fail
from edf2arrow.errors import Edf2ArrowError, OptionError
from edf2arrow.version import __version__

_INTERRUPTED = 130


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except Edf2ArrowError as error:
            fail(error)
            ctx.exit(2 if isinstance(error, OptionError) else 1)
        except KeyboardInterrupt:
            fail("Interrupted. Nothing was left half written.")
            ctx.exit(_INTERRUPTED)
        except MemoryError:
            fail("There is not enough memory for this. Select fewer channels or a shorter window.")
            ctx.exit(1)


@click.group(
    cls=_Commands,
    commands=[
        converting.convert,
        inspecting.info,
        inspecting.validate,
        querying.sql,
        analysing.features,
        analysing.plot,
        writing.rebuild,
        writing.build,
        writing.edit,
        upkeep.verify,
        upkeep.remove,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="edf2arrow")
def commands() -> None:
    """Stream EDF, EDF+, BDF and BDF+ recordings into Parquet or Feather lakes, and back."""


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    commands(prog_name="edf2arrow")
