"""Options that several commands share."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import click

from edf2arrow.cli.help_page import Heading
from edf2arrow.cli.printing import remark
from edf2arrow.errors import SourceError, require
from edf2arrow.jobs.workers import MAX_JOBS
from edf2arrow.text import abbreviate
from edf2arrow.transforms.corrections import OUT_OF_RANGE
from edf2arrow.transforms.montage.absent import MISSING_CHOICES
from edf2arrow.transforms.options import OPTIONS
from edf2arrow.urls import redact_pieces

SOURCE_OPTIONS = ("annotations", "attributes", "path_fields", "bids")

F = TypeVar("F", bound=Callable[..., Any])
Decorator = Callable[[F], F]


def together(*decorators: Decorator[Any]) -> Decorator[F]:
    """Combine options into one decorator, which declares them in this order."""

    def decorate(command: F) -> F:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def under(heading: Heading, *options: Decorator[Any]) -> Decorator[F]:
    """Combine options that the help lists under `heading`, with any others that name it."""

    def decorate(command: Any) -> Any:
        # click collects a function's options here until it becomes a command.
        declared = vars(command).setdefault("__click_params__", [])
        earlier = len(declared)
        together(*options)(command)
        for option in declared[earlier:]:
            option.heading = heading
        return command

    return decorate


def flag(name: str, help: str) -> Decorator[F]:
    return click.option(name, is_flag=True, help=help)


def text(name: str, metavar: str, help: str, **more: Any) -> Decorator[F]:
    """Declare an option that takes a value, which the help calls `metavar`."""
    return click.option(name, metavar=metavar, help=help, **more)


def once(name: str, metavar: str, help: str) -> Decorator[F]:
    """Declare an option that refuses a repeat, of which click would silently keep the last."""

    def only_value(_: click.Context, __: click.Parameter, values: tuple[str, ...]) -> str | None:
        if len(values) > 1:
            raise click.UsageError(f"Give {name} only once. It takes a single {metavar.lower()}.")
        return values[0] if values else None

    return text(name, metavar, help, multiple=True, callback=only_value)


def choice(
    name: str, choices: tuple[str, ...], help: str, default: str | None = None
) -> Decorator[F]:
    return click.option(
        name, type=click.Choice(choices), default=default, show_default=True, help=help
    )


as_json = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
overwrite: Decorator[Any] = flag("--overwrite", "Replace what is already there.")
encoding: Decorator[Any] = text(
    "--encoding", "NAME", "The encoding of text that is not UTF-8, such as cp1251 or shift_jis."
)
start_time: Decorator[Any] = under(
    Heading.TIME, text("--start-time", "TIME", "Set the start, as 2024-03-30T22:15:00.")
)

reading: Decorator[Any] = under(
    Heading.READING, encoding, flag("--force", "Read a file that looks damaged.")
)
strict: Decorator[Any] = under(Heading.READING, flag("--strict", "Fail on any finding."))
_channels: Decorator[Any] = under(
    Heading.CHANNELS,
    text(
        "--channels",
        "A,B",
        "Keep only these signals, by label, column name or index.",
        multiple=True,
    ),
    text("--exclude", "A,B", "Leave these signals out.", multiple=True),
    text(
        "--code-channels",
        "A,B",
        "Treat these signals as codes, like Status: never filter or interpolate them.",
        multiple=True,
    ),
    text("--channel-map", "FILE", "A CSV file of label, name and unit."),
    text(
        "--montage",
        "A-B|C-D,...",
        "Derivations in uV, each with its alternatives; or banana, tcp, aasm or bipolar.",
        multiple=True,
    ),
    choice(
        "--missing",
        MISSING_CHOICES,
        "What to do if a recording lacks a channel or a derivation.",
        "error",
    ),
    text("--to-units", "UNIT", "Convert signals to this unit, such as uV, where that is possible."),
    choice(
        "--out-of-range",
        OUT_OF_RANGE,
        "What to do with samples beyond their digital limits.",
        "keep",
    ),
)
drop_bad: Decorator[Any] = under(
    Heading.CHANNELS,
    flag(
        "--drop-bad",
        "Leave out the channels that BIDS marks as bad. If --channels or --montage needs one, "
        "--missing decides.",
    ),
)
_filters: Decorator[Any] = under(
    Heading.FILTERS,
    text("--notch", "HZ", "Remove a frequency, such as the mains'.", type=float, multiple=True),
    text("--highpass", "HZ", "Butterworth high-pass filter.", type=float),
    text("--lowpass", "HZ", "Butterworth low-pass filter.", type=float),
    text("--bandpass", "LOW HIGH", "Butterworth band-pass filter.", type=float, nargs=2),
    text("--filter-order", "N", "The order of the Butterworth filters.  [default: 4]", type=int),
    text("--filter-channels", "A,B", "Filter only these signals.", multiple=True),
    flag("--causal", "Filter forward only, not with zero phase."),
    text("--resample", "HZ", "Bring all signals to one rate.", type=float),
)
_window: Decorator[Any] = under(
    Heading.TIME,
    text("--start", "TIME", "Begin at these seconds, at hh:mm:ss elapsed, or at a date and time."),
    text("--stop", "TIME", "End before this time."),
    flag(
        "--fill-gaps",
        "Make the recording continuous. A gap holds nulls, or in EDF the value of --fill or the "
        "one nearest to 0.",
    ),
)
scoring_format: Decorator[Any] = together(
    text(
        "--annotation-columns",
        "onset=A,text=B",
        "A scoring sheet's headings, or column numbers from 1; also duration, end and channel.",
    ),
    text("--stage-codes", "CODES", "What the codes of stages mean: aasm, rk, or as 0=W,S1=N1."),
    text(
        "--scoring-epoch",
        "SECONDS",
        "The length of an epoch, in files that list a stage for each.  [default: 30]",
    ),
)
scoring: Decorator[Any] = under(
    Heading.ANNOTATIONS,
    text(
        "--annotations",
        "FILE",
        "Add the events of a scoring file. A pattern, as '{stem}.xml', finds each recording's own "
        "file; on a lake only attach takes one. A sheet with a recording_id column gives each "
        "recording its own rows.",
        multiple=True,
    ),
    scoring_format,
)
bids: Decorator[Any] = flag(
    "--bids", "Read folders as BIDS data sets, with their ids, events and attributes."
)
attribute_sheet: Decorator[Any] = once(
    "--attributes",
    "FILE",
    "Add the facts in a sheet, such as each subject's age. Its first column is the key: "
    "recording_id, or an attribute such as subject.",
)
attributes: Decorator[Any] = under(
    Heading.ATTRIBUTES,
    attribute_sheet,
    once(
        "--path-fields",
        "PATTERN",
        "Take attributes from each EDF file's path, as '{diagnosis}/{subject}_*'.",
    ),
    bids,
)
ids: Decorator[Any] = under(
    Heading.SOURCES,
    text("--id", "ID", "Choose this recording. Repeat it to choose several.", multiple=True),
)
where: Decorator[Any] = under(
    Heading.SOURCES,
    once(
        "--where",
        "CONDITION",
        'Choose recordings by SQL over the views recordings and attributes, as "age>=18".',
    ),
)
pair: Decorator[Any] = text(
    "--pair",
    "START END",
    "Give each start annotation the duration up to the next end annotation. Both are regexes.",
    nargs=2,
    multiple=True,
)
_annotations: Decorator[Any] = under(
    Heading.ANNOTATIONS,
    flag("--triggers", "Add the triggers in BioSemi's Status to the annotations."),
    text("--trigger-mask", "BITS", "The bits of Status that count, as 0xFF. Implies --triggers."),
    pair,
    text("--keep-annotations", "REGEX", "Drop the annotations that do not match."),
)
keep_attributes: Decorator[Any] = under(
    Heading.DEIDENTIFICATION,
    text(
        "--keep-attributes",
        "A,B",
        "The attributes that de-identified recordings keep.",
        multiple=True,
    ),
)
_deidentification: Decorator[Any] = under(
    Heading.DEIDENTIFICATION,
    flag("--anonymize", "Remove the patient's details and the date."),
)
shaping: Decorator[Any] = together(_channels, _filters, _window, scoring, _annotations)
transforms: Decorator[Any] = together(
    reading,
    strict,
    start_time,
    shaping,
    _deidentification,
)
parallel: Decorator[Any] = under(
    Heading.PARALLEL,
    text(
        "--jobs",
        "N",
        "How many recordings to work on at once.  [default: one for each core]",
        type=click.IntRange(1, MAX_JOBS),
    ),
    text("--scheduler", "ADDRESS", "Run on a Dask cluster, as tcp://host:8786."),
)


def keep(details: str = "age,sex,time,intervals") -> Decorator[Any]:
    """Declare --keep, for a command that can keep these details."""
    help = "The details that --anonymize keeps. time is the time of day."
    if "intervals" in details:
        help += " intervals moves all dates of a subject by one secret number of days."
    return under(Heading.DEIDENTIFICATION, text("--keep", details, help))


def take_steps(options: dict[str, Any]) -> dict[str, Any]:
    """Move the transforms and `annotations` out of a command's options."""
    taken = {name: options.pop(name) for name in (*SOURCE_OPTIONS, *OPTIONS) if name in options}
    return {name: value for name, value in taken.items() if value != ()}


@contextmanager
def cluster(address: str | None) -> Iterator[Any]:
    """Connect to the Dask scheduler at `address`, and yield its client, or None for no address."""
    if address is None:
        yield None
        return
    require("distributed", "dask")
    import logging

    from distributed import Client

    try:
        client = Client(address, timeout="10s", set_as_default=False)
    except (OSError, ValueError) as error:
        message = f"The Dask scheduler at {address} cannot be reached: {error}"
        raise SourceError(redact_pieces(message, address)) from None

    def has_no_traceback(record: logging.LogRecord) -> bool:
        return not record.exc_info

    # Dask logs its attempt to reach a lost scheduler, which would bury our one error.
    log = logging.getLogger("distributed.client")
    log.addFilter(has_no_traceback)
    try:
        with client:
            yield client
    finally:
        log.removeFilter(has_no_traceback)


def remark_notes(source: str, notes: Sequence[str], scrubbed_words: Sequence[str]) -> None:
    """Print a recording's notes, and the words that de-identification replaced in it."""
    for note in notes:
        remark(f"{source}: {note}.")
    if scrubbed_words:
        remark(f"{source}: these words became X: {abbreviate(scrubbed_words, 20)}.")
