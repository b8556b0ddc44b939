"""The names of a lake's folders and files, and the ids that are fit for them."""

import hashlib
import re
import unicodedata
from collections.abc import Sequence

from edf2arrow.errors import OptionError
from edf2arrow.recording.catalogue import SCHEMAS

FORMAT_VERSION = 1
FORMATS = ("parquet", "feather")
LAYOUTS = ("wide", "long")
CATALOGUE = tuple(SCHEMAS)
METADATA, SIGNALS, SOURCE, STAGING = "metadata", "signals", "source", "_staging"
SKELETON_ENDING = ".skeleton.zst"

_ID_BYTES = 200
_WINDOWS_DEVICES = re.compile(r"(?i)^(con|prn|aux|nul|com[0-9]|lpt[0-9])(?=\.|$)")


def document_path(id: str) -> str:
    return f"{METADATA}/{id}.json"


def skeleton_path(id: str) -> str:
    return f"{SOURCE}/{id}{SKELETON_ENDING}"


def group_folder(group: str) -> str:
    return f"{SIGNALS}/{group}"


def table_path(folder: str, id: str, format: str) -> str:
    return f"{folder}/{id}.{format}"


def id_of_file(name: str) -> str | None:
    """The recording that a file in one of the lake's folders would belong to."""
    endings = (".json", SKELETON_ENDING, *(f".{format}" for format in FORMATS))
    return next((name.removesuffix(e) for e in endings if name.endswith(e)), None)


def safe_id(name: str) -> str:
    """A file name on every system, which no engine takes for hidden or for a pattern."""
    letters = (c if c.isprintable() else "_" for c in unicodedata.normalize("NFC", name))
    id = re.sub(r'[<>:"/\\|?*\[\]{}]', "_", "".join(letters)).lstrip("_. ").rstrip(". ")
    if len(id.encode()) > _ID_BYTES:
        digest = hashlib.sha256(id.encode()).hexdigest()[:12]
        id = f"{id.encode()[: _ID_BYTES - 13].decode(errors='ignore')}-{digest}"
    return _WINDOWS_DEVICES.sub(r"\1_", id) or "recording"


def check_id(id: str) -> str:
    if not isinstance(id, str) or safe_id(id) != id:
        raise OptionError(f"The id {id!r} is not safe as a file name. Try {safe_id(str(id))!r}.")
    return id


def id_of_source(parts: Sequence[str]) -> str:
    """From a file's name, after the folders between it and the folder given as source."""
    stem = re.sub(r"(?i)(?<=.)(\.[a-z][a-z0-9+]{0,4})?(\.gz)?$", "", parts[-1], count=1)
    return safe_id("__".join([*parts[:-1], stem]))
