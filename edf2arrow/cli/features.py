"""The `features` command."""

import sys
from typing import Any

import click

from edf2arrow.api.archive import Archive
from edf2arrow.cli import epoch_options, printing
from edf2arrow.cli import options as shared
from edf2arrow.cli.help_page import Command, Heading
from edf2arrow.cli.options import text
from edf2arrow.text import plural
from edf2arrow.urls import shown_name


def _bands(given: tuple[str, ...]) -> Any:
    """Parse each NAME=LOW:HIGH of --band. Return None if there is none, for the default bands."""
    bands = {}
    for item in given:
        name, _, edges = item.partition("=")
        if not name or edges.count(":") != 1:
            raise click.UsageError(f"--band is {item!r}; write it as sigma=12:16.")
        bands[name] = tuple(edges.split(":"))
    return bands or None


@click.command(
    cls=Command,
    short_help="Compute a table of features for each epoch and channel.",
    main_options=["--epoch", "--channels", "--classes", "--band", "--where"],
    examples=[
        "lake features.parquet",
        "lake sigma.parquet --epoch 10 --channels C3 --band sigma=12:16",
    ],
)
@click.argument("lake")
@click.argument("out")
@epoch_options.windows
@shared.under(
    Heading.EPOCHS,
    text("--labels", "REGEX", "The annotations that label epochs.  [default: sleep stages]"),
    text("--band", "NAME=LOW:HIGH", "A band in Hz, in place of delta to gamma.", multiple=True),
)
@shared.reading
@shared.strict
@shared.shaping
@shared.drop_bad
@shared.parallel
@shared.overwrite
@shared.as_json
def features(
    lake: str,
    out: str,
    band: tuple[str, ...],
    id: tuple[str, ...],
    scheduler: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Write a Parquet table with one row for each recording, epoch and channel.

    LAKE may also be a recording, or a folder or glob of them. OUT may be a URL.
    """
    recordings = epoch_options.open_recordings(lake, options, id)
    steps = shared.take_steps(options)
    archive = Archive(recordings.name, lambda: recordings)
    with shared.cluster(scheduler) as client:
        report = archive.features(
            out,
            ids=id or None,
            bands=_bands(band),
            executor=client,
            progress=printing.on_terminal(),
            **options,
            **steps,
        )
    for name, reason in report.failed.items():
        if name not in recordings.failed:
            printing.print_error(reason if name in reason else f"{name}: {reason}")
    for name, row_count in report.rows.items():
        if not row_count:
            left = " left" if report.dropped else ""
            printing.remark(
                f"{name} has no whole epoch of {options['epoch']} s{left}, and so no rows."
            )
    if as_json:
        printing.say_json(report)
    elif report.rows or report.ok:
        rows = plural(sum(report.rows.values()), "row")
        count = plural(len(report.rows), "recording")
        failed = f"{len(report.failed):,} failed"
        printing.say(f"Wrote {rows} from {count} to {shown_name(out)}; {failed}.")
        epoch_options.say_counts(report.targets, report.dropped, report.class_names)
    sys.exit(0 if report.ok else 1)
