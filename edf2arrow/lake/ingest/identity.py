"""Whether the recording that a lake holds under an id came from this source and these options."""

import hashlib
import hmac
import json
import os
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from edf2arrow.errors import OptionError
from edf2arrow.lake.format.settings import Settings
from edf2arrow.model import clock
from edf2arrow.model.metadata import Json, to_json
from edf2arrow.storage.locations import FileState, Location, locate, open_source
from edf2arrow.transforms.steps import Steps
from edf2arrow.urls import safe_cause

KEY_VARIABLE = "EDF2ARROW_KEY"

# These leave what is stored the same.
_NEUTRAL = ("writer", "strict", "force")
# These can name the patient, the date or a file.
_PRIVATE = (
    *("start_time", "annotations", "channels", "exclude", "channel_map"),
    *("filter_channels", "montage", "keep_annotations", "start", "stop"),
)


def secret(key: str | bytes | None) -> bytes:
    key = key or os.environ.get(KEY_VARIABLE)
    if not key:
        raise OptionError(
            "--anonymize needs a secret key, under which ids become pseudonyms. Give --key-file, "
            f"set {KEY_VARIABLE}, or in Python pass key=. Keep it apart from the lake."
        )
    return key.encode() if isinstance(key, str) else key


def _plain(name: str, value: Any) -> Any:
    """An option in one spelling, whether it came from Python or from the command line."""
    if isinstance(value, list):
        return [_plain(name, item) for item in value]
    if name in ("annotations", "channel_map"):
        return (value if isinstance(value, Location) else locate(value)).name
    if name in (
        "scoring_epoch",
        "notch",
        "highpass",
        "lowpass",
        "bandpass",
        "resample",
        "start",
        "stop",
    ):
        try:
            return to_json(clock.exact(value, name))
        except OptionError:
            return str(value)
    return value if isinstance(value, bool | str) else str(value)


class Fingerprints:
    """With a key, the digests tell nothing to anyone who lacks it."""

    def __init__(self, settings: Settings, steps: Steps, key: bytes | None) -> None:
        self._key, self._steps = key, steps
        self._options = asdict(settings) | asdict(settings.columns)
        del self._options["columns"]
        # Like a step, it counts only where it is given, so that older lakes keep their digests.
        if not settings.compact:
            del self._options["compact"]
        self._options |= {name: _plain(name, value) for name, value in sorted(steps.given.items())}

    @property
    def options(self) -> Json:
        """As the metadata document shows them."""
        return {k: "X" if self._key and k in _PRIVATE else v for k, v in self._options.items()}

    def differing(self, stored: Json) -> list[str]:
        """The options, as flags, that a metadata document shows otherwise."""
        ours = json.loads(json.dumps(self.options))
        names = (ours.keys() | stored.keys()) - set(_NEUTRAL)
        return sorted(f"--{n.replace('_', '-')}" for n in names if ours.get(n) != stored.get(n))

    def digest(self, *facts: Any) -> str:
        text = json.dumps(facts, sort_keys=True).encode()
        return hmac.digest(self._key or b"", text, "sha256").hex()[:32]

    def pseudonym(self, id: str) -> str:
        return f"anon-{self.digest('id', id)[:16]}"

    def of_options(self, companions: Sequence[Location], history: Sequence[str]) -> str:
        """Files that options name count by their content."""
        sums = []
        for path in (*self._steps.given.get("annotations", ()), *companions):
            source = open_source(path)
            sums.append(hashlib.sha256(source.read(0, source.size)).hexdigest())
            source.close()
        options = {k: v for k, v in self._options.items() if k not in _NEUTRAL}
        options |= {"annotations": sums, "channel_map": self._steps.channel_map.entries}
        return self.digest(options, list(history))

    def of_file(self, location: Location, listed: FileState | None) -> str | None:
        """From its place, size and time, so without reading it. None for a pipe."""
        try:
            state = listed or location.state()
        except OSError as error:
            raise location.failure("cannot be opened", error) from safe_cause(error)
        place = location.shown if location.filesystem else os.path.realpath(location.path)
        return self.digest(place, *state) if state and state.time else None
