"""The `verify` command."""

import sys
from itertools import pairwise

import click

from edf2arrow.cli import options as shared
from edf2arrow.cli.help_page import Command
from edf2arrow.cli.printing import on_terminal, say, say_json
from edf2arrow.lake.format.layout import is_read_as_table
from edf2arrow.lake.lake import open_lake
from edf2arrow.lake.verify.integrity import VerifyReport
from edf2arrow.text import abbreviate, plural


class _TakingSources(Command):
    """A command whose `--sources` takes every word up to the next option, as a glob gives them."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Repeat `--sources` before each further word, since click takes one value at a time."""
        words = []
        is_among_sources = False
        for before, word in pairwise(["", *args]):
            if word.startswith("-") and word != "-":
                is_among_sources = word.partition("=")[0] == "--sources"
            elif is_among_sources and before != "--sources":
                words.append("--sources")
            words.append(word)
        return super().parse_args(ctx, words)


def _say_recordings(report: VerifyReport) -> None:
    """Print the verdict on each recording, and what else is amiss in the lake."""
    for verdict in report.recordings:
        proof = "gives back its source's SHA-256" if verdict.sha256 else "is as it was written"
        status = "FAILED" if verdict.problems else f"ok, {proof}"
        say(f"{verdict.id}: {status}")
        for problem in verdict.problems:
            say(f"  {problem}")
    for path in report.leftovers:
        say(f"leftover: {path}")
    for path in report.foreign:
        risk = "; other engines will read it as part of the table" if is_read_as_table(path) else ""
        say(f"not ours: {path}{risk}")
    for problem in report.index_problems:
        say(f"index: {problem.rstrip('.')}. `edf2arrow index` builds the index again.")
    for problem in report.delta_problems:
        say(f"delta: {problem}")
    good = sum(not verdict.problems for verdict in report.recordings)
    say(f"{good:,} of {plural(len(report.recordings), 'recording')} verified.")
    if report.leftovers:
        say(
            f"An interrupted run left {plural(len(report.leftovers), 'leftover')}. Run that "
            "convert or remove again, which finishes its work."
        )


def _say_sources(report: VerifyReport) -> None:
    """Print for each source file whether the lake gives it back."""
    for verdict in report.sources:
        if verdict.status == "held":
            caveat = f", but {verdict.reason}" if verdict.reason else ""
            say(f"{verdict.source}: held, as {verdict.id}{caveat}")
        else:
            say(f"{verdict.source}: {verdict.status.upper()}: {verdict.reason}")
    held = sum(verdict.status == "held" for verdict in report.sources)
    advice = "" if report.ok else " Keep the others."
    say(f"The lake gives back {held:,} of {plural(len(report.sources), 'source')} exactly.{advice}")
    if report.other_files:
        say(
            f"Not checked, and not in the lake: {plural(len(report.other_files), 'other file')} in "
            f"these folders, {abbreviate(report.other_files)}. --json lists them all."
        )


@click.command(
    cls=_TakingSources,
    short_help="Prove that a lake is whole, or holds your originals.",
    examples=["lake", "lake --sources recordings"],
)
@click.argument("lake")
@click.argument("ids", metavar="[ID...]", nargs=-1)
@shared.text(
    "--sources",
    "SOURCE...",
    "Prove instead that the lake gives back each of these files, folders or globs byte for byte.",
    multiple=True,
)
@shared.ids
@shared.where
@shared.parallel
@shared.as_json
def verify(
    lake: str,
    ids: tuple[str, ...],
    sources: tuple[str, ...],
    id: tuple[str, ...],
    where: str | None,
    jobs: int | None,
    scheduler: str | None,
    as_json: bool,
) -> None:
    """Prove that each recording gives back its source's SHA-256, or is what was written.

    It names what is missing, altered or left over, and then exits with 1. It writes nothing.
    """
    opened = open_lake(lake)
    with shared.cluster(scheduler) as client:
        report = opened.verify(
            ids + id or None,
            where=where,
            sources=sources or None,
            jobs=jobs,
            executor=client,
            progress=on_terminal(),
        )
    if as_json:
        say_json({"ok": report.ok} | vars(report))
    elif sources:
        _say_sources(report)
    else:
        _say_recordings(report)
    sys.exit(0 if report.ok else 1)
