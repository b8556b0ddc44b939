"""The options and the report that `features` and `epochs` share."""

from collections.abc import Sequence
from typing import Any

import click

from edf2arrow.analysis.chosen_attributes import check_one_target
from edf2arrow.analysis.cleaning import drop_rule
from edf2arrow.analysis.tally import describe_dropped
from edf2arrow.analysis.windows import window_lengths
from edf2arrow.batch.recording_set import RecordingSet
from edf2arrow.cli import options as shared
from edf2arrow.cli import printing
from edf2arrow.cli.help_page import Heading
from edf2arrow.cli.opening import open_many
from edf2arrow.cli.options import once, text

_TARGETS_LISTED = 30


def say_counts(
    targets: dict[int, int], dropped: dict[str, int], class_names: list[str] | None
) -> None:
    """Print how many windows each class got, and how many were dropped for each reason."""
    counts = sorted(targets.items())
    if class_names:
        rows = [(target, class_names[target], count) for target, count in counts]
        printing.say_table(["target", "class", "epochs"], rows, indent="  ")
    elif len(counts) > _TARGETS_LISTED:
        printing.say(f"The {len(counts):,} targets run from {min(targets)} to {max(targets)}.")
    elif counts:
        printing.say_table(["target", "epochs"], counts, indent="  ")
    for sentence in describe_dropped(dropped):
        printing.say(sentence)


def open_recordings(source: str, options: dict[str, Any], ids: Sequence[str]) -> RecordingSet:
    """Open a command's source, and take the options for reading files out of `options`."""
    # Opening many recordings takes long, so bad options are refused before that.
    window_lengths(options["epoch"], options["step"])
    drop_rule(options["reject"], options["flat"], options["trim_wake"])
    check_one_target(options["target"], options["classes"])
    # Types and classes come from all recordings, whichever are chosen.
    uses_attributes = options["target"] is not None or options["columns"]
    return open_many(source, options, () if uses_attributes else ids)


def _parse_classes(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> Any:
    """Parse --classes into None, "aasm", or a dict with the target of each regex."""
    if not given:
        return None
    if given == ("aasm",):
        return "aasm"
    targets = {}
    for item in given:
        pattern, _equals, number = item.rpartition("=")
        if not pattern or not number.strip().lstrip("-").isdecimal():
            raise click.BadParameter("give aasm, or REGEX=NUMBER once for each class.")
        targets[pattern] = int(number)
    return targets


windows: shared.Decorator[Any] = shared.together(
    shared.under(
        Heading.EPOCHS,
        text("--epoch", "SECONDS", "The length of an epoch.", default="30", show_default=True),
        text(
            "--step",
            "SECONDS",
            "The time from one epoch's start to the next.  [default: their length]",
        ),
        text(
            "--classes",
            "aasm|REGEX=N",
            "Give each epoch a target. aasm makes W, N1, N2, N3 and R 0 to 4. REGEX=N gives N to "
            "the epochs that a matching annotation covers; repeat it for each class.",
            multiple=True,
            callback=_parse_classes,
        ),
        text(
            "--min-overlap",
            "SHARE",
            "The share of an epoch that a class must cover.  [default: 0.5]",
            type=float,
        ),
        text(
            "--background",
            "N",
            "The target of epochs that have no class.  [default: they are dropped]",
            type=int,
        ),
        once("--target", "ATTRIBUTE", "Take the target from this attribute, not from --classes."),
        text(
            "--columns",
            "A,B",
            "Add these attributes, as subject,age, to each epoch.",
            multiple=True,
        ),
    ),
    shared.under(
        Heading.CLEANING,
        text(
            "--reject",
            "MAX",
            "Drop an epoch if a channel's peak-to-peak amplitude, in its unit, is above this.",
        ),
        text(
            "--flat",
            "MIN",
            "Drop an epoch if a channel's peak-to-peak amplitude, in its unit, is below this.",
        ),
        text(
            "--trim-wake",
            "SECONDS",
            "Keep only this many seconds before the first sleep and after the last.",
        ),
    ),
    shared.ids,
    shared.where,
    shared.attributes,
)
