"""The `convert` command."""

import codecs
import os
import re
import signal
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import click
from click.core import ParameterSource

from edf2arrow.cli import options as shared
from edf2arrow.cli import printing
from edf2arrow.cli.help_page import Command, Heading
from edf2arrow.cli.options import choice, flag, text
from edf2arrow.lake.format import layout, settings
from edf2arrow.lake.ingest import conversion, privacy
from edf2arrow.lake.ingest.reports import ConversionInterrupt, ConvertReport, Outcome, json_log
from edf2arrow.model.values import VALUES
from edf2arrow.storage.locations import locate
from edf2arrow.storage.open_store import open_store
from edf2arrow.text import abbreviate, plural

# Up to this many recordings are reported one by one. More are summed up.
_MAX_LISTED = 20
# A process that a signal ends exits with this number plus the signal's.
_SIGNAL_EXIT_BASE = 128
# Notes of one kind differ only in these pieces, which are known by their punctuation alone.
_PARTICULARS = re.compile(
    r"""(
        ^[^']*?(?=:[ ])                     # the file that a note names before a colon
        | (?<!\w)'(?:[^'\\]|\\.)*'          # a text in single quotes
        | (?<!\w)"(?:[^"\\]|\\.)*"          # a text in double quotes
        | (?<!\S)\(.*\)                     # a remark in brackets
        | (?<!\S)-?\d+(?:[.,]\d+)*(?!\w)    # a number
    )""",
    re.VERBOSE,
)
table_options: shared.Decorator[Any] = shared.under(
    Heading.LAKE,
    choice(
        "--format",
        layout.FORMATS,
        "The file format of the tables.  [default: the lake's, or parquet]",
    ),
    choice(
        "--layout",
        layout.LAYOUTS,
        "Write a column per signal, or a row per sample.  [default: the lake's, or wide]",
    ),
    choice("--compression", settings.COMPRESSIONS, "How the tables are compressed.", "zstd"),
    flag("--compact", "Write the smallest files, more slowly. Some engines cannot read them."),
    choice(
        "--values",
        VALUES,
        "Store values in each signal's unit, or with digital the file's own integers.",
        "float32",
    ),
    flag("--timestamps", "Add a timestamp column."),
    text(
        "--timezone", "ZONE", "The zone of the recorder's clock, as Europe/Berlin. Adds timestamps."
    ),
    choice(
        "--names",
        settings.NAMES,
        "Name columns by their labels, or with safe as [a-z][a-z0-9_]*.",
        "label",
    ),
)


def given_options(options: dict[str, Any]) -> dict[str, Any]:
    """Leave out those of a lake's options that were not typed, so that its settings decide."""
    source_of = click.get_current_context().get_parameter_source
    return {
        name: value
        for name, value in options.items()
        if name not in settings.LAKE_OPTIONS or source_of(name) is not ParameterSource.DEFAULT
    }


@click.command(
    cls=Command,
    short_help="Convert recordings into a lake.",
    main_options=[
        "--values",
        "--annotations",
        "--attributes",
        "--channels",
        "--anonymize",
        "--key-file",
        "--dry-run",
        "--update",
        "--overwrite",
    ],
    examples=["recordings lake", "night.edf eeg --channels C3,C4 --highpass 0.3 --format feather"],
)
@click.argument("paths", metavar="SOURCE... LAKE", nargs=-1, required=True)
@shared.under(
    Heading.SOURCES,
    text("--id", "ID", "Give a single recording this id.  [default: its file name]"),
    text("--manifest", "FILE", "A CSV file of source, id and annotations."),
)
@shared.where
@table_options
@shared.under(
    Heading.LAKE,
    choice(
        "--writer",
        settings.WRITERS,
        "Write the signal tables with our own writer, or with pyarrow's.",
        "fast",
    ),
)
@shared.attributes
@shared.transforms
@shared.drop_bad
@shared.keep()
@shared.keep_attributes
@shared.under(
    Heading.DEIDENTIFICATION,
    text(
        "--key-file",
        "FILE",
        f"The secret for --anonymize's ids.  [default: ${privacy.KEY_VARIABLE}]",
        type=click.File("rb"),
    ),
)
@shared.parallel
@text("--log", "FILE", "Add a JSON line for each recording, as it ends.")
@flag("--dry-run", "Show the plan, and write nothing.")
@flag("--update", "Replace the recordings whose source has changed, and skip the rest.")
@shared.overwrite
@shared.as_json
def convert(
    paths: tuple[str, ...],
    key_file: IO[bytes] | None,
    scheduler: str | None,
    log: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Convert recordings into a Parquet or Feather lake.

    A SOURCE is a file, a folder, a glob, a URL, another lake, or - for a pipe. What the lake
    already has from the same source and options is skipped. --where chooses among the recordings
    of a SOURCE that is a lake.
    """
    *sources, lake = paths
    if not sources and not options["manifest"]:
        raise click.UsageError(
            "Name the recordings, then the lake: edf2arrow convert night.edf lake/"
        )
    key = key_file.read().removeprefix(codecs.BOM_UTF8).strip() if key_file else None
    began = time.monotonic()
    steps = shared.take_steps(options)
    stopped_by = None
    if log and (steps.get("anonymize") or _is_set_to_anonymize(lake)):
        privacy.warn_if_inside(locate(lake), locate(log), privacy.LOG_RISK)
    if key_file and os.path.isfile(key_file.name):
        privacy.warn_if_inside(locate(lake), locate(key_file.name), privacy.KEY_RISK)
    with ExitStack() as stack:
        write_line = stack.enter_context(json_log(log, sources)) if log else None

        def report_outcome(outcome: Outcome) -> None:
            if write_line:
                write_line(outcome)
            if outcome.status == "failed":
                printing.print_error(outcome.reason or outcome.source)

        client = stack.enter_context(shared.cluster(scheduler))
        received_signals = stack.enter_context(_interrupting_on_sigterm())
        try:
            report = conversion.convert(
                sources,
                lake,
                key=key,
                executor=client,
                progress=printing.on_terminal(),
                log=report_outcome,
                **given_options(options),
                **steps,
            )
        except ConversionInterrupt as interrupt:
            report = interrupt.report
            stopped_by = received_signals[0] if received_signals else signal.SIGINT
    _remark_findings(report)
    _remark_notes(report)
    if as_json:
        printing.say_json(report)
    else:
        _summarise(report, options["dry_run"], time.monotonic() - began)
    if stopped_by:
        left = plural(len(report.planned), "recording")
        printing.print_error(
            f"Interrupted, with {left} to go. Run the same command again to finish."
        )
        sys.exit(_SIGNAL_EXIT_BASE + stopped_by)
    sys.exit(0 if report.ok else 1)


def _is_set_to_anonymize(lake: str) -> bool:
    stored = settings.load_settings(open_store(lake))
    return stored is not None and bool(stored.options["anonymize"])


class _Terminated(KeyboardInterrupt):
    """Raised on SIGTERM.

    It is a subclass because Python exits by SIGINT once a plain KeyboardInterrupt has passed
    through `exec`, as it does in an import.
    """


@contextmanager
def _interrupting_on_sigterm() -> Iterator[list[int]]:
    """Treat SIGTERM like Ctrl-C. Yield a list, which gets the signal's number if it comes."""
    received: list[int] = []

    def interrupt(number: int, _: object) -> None:
        received.append(number)
        raise _Terminated

    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            previous_handler = signal.signal(signal.SIGTERM, interrupt)
            stack.callback(signal.signal, signal.SIGTERM, previous_handler)
        yield received


def _sum_up(sources_by_kind: dict[str, list[str]], hint: str) -> None:
    """Print a line for each of the commonest kinds of finding or note, and then the hint."""
    commonest = sorted(sources_by_kind.items(), key=lambda item: -len(item[1]))[:_MAX_LISTED]
    for kind, sources in commonest:
        printing.remark(f"{plural(len(sources), 'recording')}: {kind} ({abbreviate(sources, 3)})")
    printing.remark(hint)


def _remark_findings(report: ConvertReport) -> None:
    """Print each recording's findings or, if many have some, the recordings of each kind."""
    outcomes = [outcome for outcome in report.converted if outcome.findings]
    if len(outcomes) <= _MAX_LISTED:
        for outcome in outcomes:
            printing.remark_findings(outcome.source, outcome.findings)
        return
    sources_by_kind: dict[str, list[str]] = {}
    for outcome in outcomes:
        kinds = dict.fromkeys(f"{each.severity} {each.code}" for each in outcome.findings)
        for kind in kinds:
            sources_by_kind.setdefault(kind, []).append(outcome.source)
    _sum_up(sources_by_kind, "`edf2arrow sql LAKE 'from findings'` lists all findings.")


def _split_note(note: str, source: str) -> list[str]:
    """Split a note into its wording, at the even indexes, and its particulars, at the odd ones."""
    if note.startswith(f"{source} "):
        note = "..." + note.removeprefix(source)
    return _PARTICULARS.split(note)


def _sources_by_note(outcomes: Sequence[Outcome]) -> dict[str, list[str]]:
    """Group the notes that have the same wording, and return the sources of each group.

    A group is named by its notes' text, with "..." for each particular in which they differ.
    """
    split_notes: dict[tuple[str, ...], list[list[str]]] = {}
    sources: dict[tuple[str, ...], list[str]] = {}
    for outcome in outcomes:
        own_wordings = set()
        for note in outcome.notes:
            pieces = _split_note(note, outcome.source)
            wording = tuple(pieces[::2])
            split_notes.setdefault(wording, []).append(pieces)
            if wording not in own_wordings:
                own_wordings.add(wording)
                sources.setdefault(wording, []).append(outcome.source)
    sources_by_text: dict[str, list[str]] = {}
    for wording, notes in split_notes.items():
        text = ""
        for variants in zip(*notes, strict=True):
            text += variants[0] if len(set(variants)) == 1 else "..."
        sources_by_text.setdefault(text, []).extend(sources[wording])
    return sources_by_text


def _remark_notes(report: ConvertReport) -> None:
    """Print the recordings' notes, summed up if many have some, and then those on the whole run."""
    unfailed = [*report.converted, *report.skipped, *report.planned]
    outcomes = [outcome for outcome in unfailed if outcome.notes]
    if len(outcomes) <= _MAX_LISTED:
        for outcome in outcomes:
            shared.remark_notes(outcome.source, outcome.notes, outcome.scrubbed_words)
    else:
        _sum_up(_sources_by_note(outcomes), "--json and --log give each recording's notes.")
        words = Counter(word for outcome in outcomes for word in outcome.scrubbed_words)
        shared.remark_notes("In all", [], [word for word, _ in words.most_common()])
    for note in report.notes:
        printing.remark(note)


def _summarise(report: ConvertReport, dry_run: bool, seconds: float) -> None:
    """Print what was converted, or in a dry run what would be, and the totals."""
    rest = f"{len(report.skipped):,} skipped, {len(report.failed):,} failed"
    if dry_run:
        for verb, outcomes in (("convert", report.planned), ("skip", report.skipped)):
            for outcome in outcomes:
                reason = f" ({outcome.reason})" if outcome.reason else ""
                printing.say(f"{verb} {outcome.source} -> {outcome.id}{reason}")
        printing.say(f"Dry run: {plural(len(report.planned), 'recording')} to convert, {rest}.")
        return
    if len(report.converted) <= _MAX_LISTED:
        for outcome in report.converted:
            printing.say(f"{outcome.source} -> {outcome.id}")
    size = printing.size_text(sum(outcome.size or 0 for outcome in report.converted))
    printing.say(f"{len(report.converted):,} converted ({size}), {rest}, in {seconds:.1f} s.")
