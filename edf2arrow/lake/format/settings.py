"""How a recording's tables are stored."""

from dataclasses import dataclass

from edf2arrow.errors import OptionError, check_choice
from edf2arrow.lake.format.layout import FORMATS, LAYOUTS
from edf2arrow.parquet.chunks import CODECS
from edf2arrow.sinks.arrow.batches import ColumnOptions

NAMES = ("label", "safe")
WRITERS = ("fast", "pyarrow")
COMPRESSIONS = tuple(CODECS)


@dataclass(frozen=True)
class Settings:
    format: str
    layout: str
    compression: str
    names: str
    writer: str
    compact: bool
    columns: ColumnOptions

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
