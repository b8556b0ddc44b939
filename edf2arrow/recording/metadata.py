"""A recording described as JSON. The header's numbers are exact, so they are strings."""

import dataclasses
import datetime as dt
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from edf2arrow.edf.calibration import Calibration
from edf2arrow.edf.header import Header, Investigation, Patient, Signal
from edf2arrow.edf.numbers import plain, to_decimal
from edf2arrow.recording import catalogue
from edf2arrow.recording.feed import Feed
from edf2arrow.recording.statistics import all_findings

Json = dict[str, Any]
_LIMITS = ("physical_min", "physical_max", "digital_min", "digital_max")


def to_json(value: Any) -> Any:
    """Dataclasses as objects, dates as ISO 8601, and fractions as `0.25` or `1/3`."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Fraction):
        return str(value) if 10**40 % value.denominator else plain(to_decimal(value))
    if isinstance(value, dt.date):
        return value.isoformat()
    if isinstance(value, Mapping):
        return {key: to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    return {field.name: to_json(getattr(value, field.name)) for field in dataclasses.fields(value)}


def _signal(json: Json) -> Signal:
    exact: Json = {name: json[name] and Fraction(json[name]) for name in _LIMITS}
    if scale := json["calibration"]:
        gain, offset = Fraction(scale["gain"]), Fraction(scale["offset"])
        exact["calibration"] = Calibration(gain, offset, scale["log_slope"])
    return Signal(**json | exact)


def header_from_json(json: Json) -> Header:
    def dated(field: Json, key: str) -> Json:
        return field | {key: field[key] and dt.date.fromisoformat(field[key])}

    parsed: Json = {
        "patient": Patient(**dated(json["patient"], "birthdate")),
        "recording": Investigation(**dated(json["recording"], "startdate")),
        "start": json["start"] and dt.datetime.fromisoformat(json["start"]),
        "record_duration": Fraction(json["record_duration"]),
        "signals": tuple(map(_signal, json["signals"])),
    }
    return Header(**json | parsed)


def describe(feed: Feed, outside: Mapping[int, int], sha256: str | None = None) -> Json:
    """What `Recording.metadata`, `info` and the lake's metadata document share."""
    origin, timeline = feed.origin, feed.timeline
    summary = catalogue.recording_row(feed, {})
    return {
        "source": {
            "name": origin.name if origin else None,
            "size": origin.size if origin else None,
            "sha256": sha256 or (origin.sha256 if origin else None),
        },
        **{
            key: to_json(summary[key])
            for key in ("start_time", "duration", "recorded_duration", "record_count")
        },
        "header": to_json(feed.header),
        "channels": catalogue.channel_rows(feed, outside),
        "rate_groups": [
            {
                "name": group.name,
                "sample_rate": float(group.rate) if group.rate else None,
                "samples_per_record": group.samples_per_record,
                "rows": timeline.sample_count(group.samples_per_record),
                "columns": [feed.columns[signal.index] for signal in group.signals],
            }
            for group in feed.groups.values()
        ],
        "findings": to_json(all_findings(feed, outside)),
    }
