"""The `epochs` command."""

import sys
from collections import Counter
from typing import TYPE_CHECKING, Any

import click

from edf2arrow.analysis.epochs.normalising import SCALES
from edf2arrow.analysis.tally import Tally
from edf2arrow.api.archive import Archive
from edf2arrow.cli import epoch_options, printing
from edf2arrow.cli import options as shared
from edf2arrow.cli.help_page import Command, Heading
from edf2arrow.cli.options import choice, text
from edf2arrow.text import abbreviate, plural
from edf2arrow.urls import shown_name

if TYPE_CHECKING:
    from edf2arrow.analysis.epochs.epochs import Epochs

_CHANNELS_LISTED = 12


@click.command(
    cls=Command,
    short_help="Save epochs of many recordings, ready for training.",
    main_options=[
        "--epoch",
        "--channels",
        "--group",
        "--resample",
        "--classes",
        "--target",
        "--scale",
        "--where",
    ],
    examples=["lake train --epoch 2 --channels C3,C4 --bandpass 0.3 35 --scale robust"],
)
@click.argument("lake")
@click.argument("out")
@epoch_options.windows
@shared.under(
    Heading.EPOCHS,
    text("--labels", "REGEX", "Add the text of the annotation that covers most of each epoch."),
    text("--around", "REGEX", "Put an epoch at each of these annotations, not in even steps."),
    text(
        "--offset", "SECONDS", "The time from such an annotation to its epoch's start.", default="0"
    ),
    text("--group", "RATE", "The rate group, as 256hz, where there are several."),
)
@shared.under(
    Heading.CLEANING,
    choice(
        "--scale",
        SCALES,
        "Scale each recording's channels by median and IQR, or by mean and standard deviation.",
    ),
    text(
        "--baseline",
        "FROM TO",
        "Subtract the mean of these seconds. They count from the event with --around, and "
        "otherwise from the epoch's start.",
        nargs=2,
    ),
    text("--clip", "LIMIT", "Limit the values to plus and minus this, after scaling."),
)
@shared.reading
@shared.strict
@shared.shaping
@shared.drop_bad
@shared.parallel
@shared.overwrite
@shared.as_json
def epochs(
    lake: str,
    out: str,
    id: tuple[str, ...],
    scheduler: str | None,
    overwrite: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Write epochs of one shape to the folder OUT, as an Arrow file for each recording.

    LAKE may also be a recording, or a folder or glob of them. OUT may be a URL. A rerun goes on
    where one ended.
    """
    from edf2arrow.analysis.epochs.epochs import tally_of

    recordings = epoch_options.open_recordings(lake, options, id)
    epoch = options.pop("epoch")
    steps = shared.take_steps(options)
    archive = Archive(recordings.name, lambda: recordings)
    with shared.cluster(scheduler) as client:
        running = {
            "jobs": options.pop("jobs"),
            "executor": client,
            "progress": printing.on_terminal(),
        }
        placed = archive.epochs(epoch, ids=id or None, **running, **options, **steps)
        saved = placed.save(out, overwrite=overwrite, **running)
    _report(saved, tally_of(placed), out, as_json)
    sys.exit(1 if saved.failed else 0)


def _report(saved: "Epochs", tally: Tally, out: str, as_json: bool) -> None:
    """Print how many epochs were saved, their channels and targets, and what was dropped."""
    table = saved.table
    targets: Counter[int] = Counter()
    if "target" in table.column_names:
        targets.update(table["target"].to_pylist())
    count = len(table["recording_id"].unique())
    if as_json:
        printing.say_json(
            {
                "epochs": len(saved),
                "recordings": count,
                "channels": saved.channels,
                "sample_rate": saved.sample_rate,
                "targets": dict(sorted(targets.items())),
                "class_names": saved.class_names,
                "dropped": dict(tally.dropped),
                "failed": saved.failed,
            }
        )
    else:
        printing.say(
            f"{shown_name(out)} holds {plural(len(saved), 'epoch')} "
            f"from {plural(count, 'recording')}; {len(saved.failed):,} failed. "
            f"Channels at {saved.sample_rate:g} Hz: {abbreviate(saved.channels, _CHANNELS_LISTED)}."
        )
        # A class without an epoch is listed too.
        counts = {**dict.fromkeys(tally.targets, 0), **targets}
        epoch_options.say_counts(counts, tally.dropped, saved.class_names)
