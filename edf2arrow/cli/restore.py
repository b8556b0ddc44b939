"""The `restore` command."""

import sys

import click

from edf2arrow.cli import options as shared
from edf2arrow.cli.help_page import Command
from edf2arrow.cli.printing import on_terminal, say, say_json
from edf2arrow.lake.lake import open_lake
from edf2arrow.lake.restore import RestoreReport
from edf2arrow.text import plural


def _say_report(report: RestoreReport) -> None:
    """Print each file of which there is something to say, and then the counts."""
    for file in report.files:
        if file.notes:
            name = f"{file.path} ({file.id})" if file.path else file.id
            is_exact = file.status in ("restored", "present")
            say(f"{name}: {file.status if is_exact else file.status.upper()}")
            for note in file.notes:
                say(f"  {note}")
    statuses = [file.status for file in report.files]
    summary = f"Restored {plural(statuses.count('restored'), 'file')}."
    if present := statuses.count("present"):
        summary += f" There already: {present:,}."
    if inexact := statuses.count("partial") + statuses.count("failed"):
        summary += f" Not given back exactly: {inexact:,}."
    say(summary)


@click.command(
    cls=Command,
    short_help="Write a lake's originals and their scoring files into a folder.",
    examples=["lake originals", "lake originals night"],
)
@click.argument("lake")
@click.argument("folder")
@click.argument("ids", metavar="[ID...]", nargs=-1)
@shared.ids
@shared.where
@shared.parallel
@shared.as_json
def restore(
    lake: str,
    folder: str,
    ids: tuple[str, ...],
    id: tuple[str, ...],
    where: str | None,
    jobs: int | None,
    scheduler: str | None,
    as_json: bool,
) -> None:
    """Write the original files and their scoring files into FOLDER, in their old subfolders.

    It checks each SHA-256, and replaces nothing. It names what it cannot give back exactly, and
    then exits with 1.
    """
    opened = open_lake(lake)
    with shared.cluster(scheduler) as client:
        report = opened.restore(
            folder,
            ids=ids + id or None,
            where=where,
            jobs=jobs,
            executor=client,
            progress=on_terminal(),
        )
    if as_json:
        say_json({"ok": report.ok} | vars(report))
    else:
        _say_report(report)
    sys.exit(0 if report.ok else 1)
