"""How to know a lake from outside: the names of its folders, and its documents."""

import re

METADATA = "metadata"
SIGNALS = "signals"
SOURCE = "source"
COMPANIONS = f"{SOURCE}/companions"
STAGING = "_staging"
# A table's folder has this one within it, if the lake is kept for Delta readers too.
DELTA_LOG = "_delta_log"
# Such a lake also has merged copies of its small tables, and marks of what the logs still lack.
DELTA_MERGED = "merged"
DELTA_PENDING = "_pending"
# This file in `metadata/` holds what `init` stored.
SETTINGS_NAME = "_settings.json"
SMALL_TABLES = ("annotations", "channels", "segments", "recordings")
# A recording has these small tables only if it has rows for them.
OPTIONAL_TABLES = ("attributes", "channel_attributes")
ALL_SMALL_TABLES = (*SMALL_TABLES, *OPTIONAL_TABLES)
# This matches the name of one of our files in an id's folder under `_staging/`.
STAGED_NAME = re.compile(r"[0-9a-f]{12}\.([0-9a-f]{12}\.part|ready|amended|doomed)")
# Query engines skip a name that begins with an underscore, and no id begins with one.
EPOCHS_DOCUMENT = "_epochs.json"
# This matches the path, relative to the lake, of each folder that the lake itself writes to.
OWN_FOLDER = re.compile(
    f"(({SIGNALS}|{METADATA}|{STAGING})(/[^/]+)?|{SOURCE}|{COMPANIONS}|"
    f"{'|'.join(ALL_SMALL_TABLES)})(/{DELTA_LOG}(/.+)?|/{DELTA_MERGED})?"
)
# Those folders lie at most this many levels below the lake, counting the ones of a Delta log.
OWN_FOLDER_DEPTH = 4


def is_lake_document(raw: bytes) -> bool:
    """Tell whether these bytes begin a lake's metadata document, even a reformatted one."""
    if raw.startswith(b'{\n"format_version": 1,\n"format": "'):
        return True
    names_us = re.search(rb'"generator"\s*:\s*"edf2arrow ', raw) is not None
    return names_us and b'"recording_id"' in raw
