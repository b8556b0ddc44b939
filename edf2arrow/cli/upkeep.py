"""`verify` and `remove`."""

import sys

import click

from edf2arrow.cli import options as shared
from edf2arrow.cli.printing import on_terminal, say, say_json
from edf2arrow.lake.lake import open_lake
from edf2arrow.text import plural


@click.command(short_help="Prove that a lake is whole.")
@click.argument("lake")
@click.argument("ids", metavar="[ID...]", nargs=-1)
@shared.as_json
def verify(lake: str, ids: tuple[str, ...], as_json: bool) -> None:
    """Prove that each recording gives back its source's SHA-256, or is what was written.

    Names what is missing, altered or left over, and then exits with 1. Writes nothing.
    """
    report = open_lake(lake).verify(ids or None, progress=on_terminal())
    if as_json:
        say_json({"ok": report.ok} | vars(report))
        sys.exit(0 if report.ok else 1)
    for verdict in report.recordings:
        proof = "gives back its source's SHA-256" if verdict.sha256 else "is as it was written"
        say(f"{verdict.id}: {'FAILED' if verdict.problems else f'ok, {proof}'}")
        for problem in verdict.problems:
            say(f"  {problem}")
    for path in report.leftovers:
        say(f"leftover: {path}")
    good = sum(not verdict.problems for verdict in report.recordings)
    say(f"{good:,} of {plural(len(report.recordings), 'recording')} verified.")
    if report.leftovers:
        say(
            f"{plural(len(report.leftovers), 'leftover')}: run the interrupted convert or remove "
            "again, and delete other files."
        )
    sys.exit(0 if report.ok else 1)


@click.command(short_help="Erase recordings from a lake.")
@click.argument("lake")
@click.argument("ids", metavar="ID...", nargs=-1, required=True)
def remove(lake: str, ids: tuple[str, ...]) -> None:
    """Erase recordings entirely: their tables, metadata, source bytes and leftovers."""
    open_lake(lake).remove(ids)
    say(f"Removed {plural(len(set(ids)), 'recording')}.")
