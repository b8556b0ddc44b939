"""How a recording's tables are stored, and the settings that `init` gives to a whole lake."""

import json
from dataclasses import asdict, dataclass
from typing import Any

from edf2arrow.errors import LakeError, OptionError, check_choice
from edf2arrow.lake.format.layout import FORMATS, LAYOUTS
from edf2arrow.parquet.chunks import CODECS
from edf2arrow.sinks.arrow.batches import ColumnOptions
from edf2arrow.storage.lake_folders import METADATA, SETTINGS_NAME
from edf2arrow.storage.stores import Store

NAMES = ("label", "safe")
WRITERS = ("fast", "pyarrow")
COMPRESSIONS = tuple(CODECS)
# No id begins with an underscore, so this is never taken for a recording's document.
SETTINGS_PATH = f"{METADATA}/{SETTINGS_NAME}"
_SETTINGS_VERSION = 1
# These are the options that `init` stores, with their defaults.
LAKE_OPTIONS: dict[str, Any] = {
    "format": "parquet",
    "layout": "wide",
    "compression": "zstd",
    "compact": False,
    "values": "float32",
    "timestamps": False,
    "timezone": None,
    "names": "label",
    "anonymize": False,
    "keep": [],
    "keep_attributes": [],
    "keep_annotations": None,
}


@dataclass(frozen=True)
class Settings:
    format: str
    layout: str
    compression: str
    names: str
    writer: str
    compact: bool
    columns: ColumnOptions
    delta: bool = False

    def __post_init__(self) -> None:
        check_choice("format", self.format, FORMATS)
        check_choice("layout", self.layout, LAYOUTS)
        check_choice("compression", self.compression, COMPRESSIONS)
        check_choice("names", self.names, NAMES)
        check_choice("writer", self.writer, WRITERS)
        if self.format == "feather" and self.compression not in ("zstd", "lz4", "none"):
            raise OptionError(
                f"Feather has no {self.compression} compression; choose zstd, lz4 or none."
            )
        if self.compact and self.compression == "none":
            raise OptionError("--compact always compresses. Leave it or --compression none out.")


@dataclass(frozen=True)
class LakeSettings:
    """What `init_lake` has stored for a lake.

    options: The options of the tables and of de-identification, which every `convert` inherits.
    protect: Whether `convert` and `attach` refuse to give up an exact copy.
    delta: Whether the tables are Delta tables too.
    key_fingerprint: A hash by which the lake knows its key, once one has been used.
    """

    options: dict[str, Any]
    protect: bool = False
    delta: bool = False
    key_fingerprint: str | None = None


def table_settings(options: dict[str, Any], writer: str = "fast", delta: bool = False) -> Settings:
    """Check the options of tables among a lake's `options`, and return them as `Settings`."""
    return Settings(
        format=options["format"],
        layout=options["layout"],
        compression=options["compression"],
        names=options["names"],
        writer=writer,
        compact=options["compact"],
        columns=ColumnOptions(options["values"], options["timestamps"], options["timezone"]),
        delta=delta,
    )


def load_settings(store: Store) -> LakeSettings | None:
    """Read a lake's settings. Return None if it has none, and refuse any that are damaged."""
    text = store.read(SETTINGS_PATH)
    if text is None:
        return None
    name = store.at(SETTINGS_PATH).shown
    try:
        content = json.loads(text)
        if content["settings_version"] > _SETTINGS_VERSION:
            raise LakeError(f"{name} is of a newer edf2arrow. Upgrade edf2arrow.")
        options = {option: content["options"][option] for option in LAKE_OPTIONS}
        table_settings(options)
        flags = [content["protect"], content["delta"], options["anonymize"], options["compact"]]
        if not all(isinstance(flag, bool) for flag in flags):
            raise TypeError("a flag is neither true nor false")
        return LakeSettings(
            options, content["protect"], content["delta"], content["key_fingerprint"]
        )
    except (LookupError, TypeError, ValueError, OptionError) as error:
        raise LakeError(
            f"{name} is damaged ({type(error).__name__}: {error}). Restore it, or delete it and "
            "run `init` again."
        ) from error


def save_settings(store: Store, settings: LakeSettings) -> None:
    content = {"settings_version": _SETTINGS_VERSION, **asdict(settings)}
    with store.reporting_errors("written"):
        store.put(SETTINGS_PATH, json.dumps(content, indent=2).encode() + b"\n")
        store.sync(METADATA)
