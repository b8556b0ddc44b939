"""The `init` command."""

from typing import Any

import click

from edf2arrow.cli import options as shared
from edf2arrow.cli import printing
from edf2arrow.cli.convert import given_options, table_options
from edf2arrow.cli.help_page import Command, Heading
from edf2arrow.cli.options import flag, text
from edf2arrow.lake.format.settings import load_settings
from edf2arrow.lake.ingest.initialising import init_lake
from edf2arrow.storage.open_store import open_store
from edf2arrow.urls import shown_name

_settings: shared.Decorator[Any] = shared.under(
    Heading.LAKE,
    flag(
        "--protect",
        "Refuse any change but remove that would lose an exact copy that the lake has. New "
        "recordings need not be exact.",
    ),
    flag("--delta", "Make the tables Delta Lake tables too."),
)
_deidentification: shared.Decorator[Any] = shared.under(
    Heading.DEIDENTIFICATION,
    flag("--anonymize", "De-identify every recording that enters the lake."),
    shared.keep(),
    shared.keep_attributes,
    text("--keep-annotations", "REGEX", "With --anonymize, let in only those that match."),
)


@click.command(
    cls=Command,
    short_help="Store a lake's settings, which every convert inherits.",
    main_options=["--values", "--compact", "--protect", "--anonymize"],
    examples=["archive --values digital --compact --protect", "public --anonymize --keep age,sex"],
)
@click.argument("lake")
@table_options
@_settings
@_deidentification
@shared.as_json
def init(lake: str, as_json: bool, **options: Any) -> None:
    """Store a lake's settings, which every convert into it then inherits.

    A lake works without this step. If it has recordings already, they must agree with the
    options that you give, and they decide those that you leave out.
    """
    init_lake(lake, **given_options(options))
    if as_json:
        printing.say_json(load_settings(open_store(lake)))
    else:
        printing.say(f"{shown_name(lake)} is set up.")
