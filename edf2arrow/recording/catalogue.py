"""The small tables that describe a recording: annotations, channels, segments, recordings."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

import pyarrow as pa

from edf2arrow.edf.annotations import Annotation
from edf2arrow.recording import arrays, statistics
from edf2arrow.recording.feed import Feed

_TEXT, _FLOAT, _INT, _LONG = pa.string(), pa.float64(), pa.int32(), pa.int64()

ANNOTATIONS = pa.schema(
    {"onset": _FLOAT, "duration": _FLOAT, "text": _TEXT, "channel": _TEXT}
    | {"record": _LONG, "signal_index": _INT}
)
CHANNELS = pa.schema(
    {"signal_index": _INT, "label": _TEXT, "column_name": _TEXT, "rate_group": _TEXT}
    | {"sample_rate": _FLOAT, "samples_per_record": _LONG}
    | {"unit": _TEXT, "transducer": _TEXT, "prefilter": _TEXT}
    | {"physical_min": _FLOAT, "physical_max": _FLOAT, "digital_min": _FLOAT, "digital_max": _FLOAT}
    | {"gain": _FLOAT, "physical_offset": _FLOAT, "out_of_range_samples": _LONG}
    | {"original_label": _TEXT, "original_unit": _TEXT}
)
SEGMENTS = pa.schema(
    {"segment": _LONG, "onset": _FLOAT, "duration": _FLOAT}
    | {"first_record": _LONG, "record_count": _LONG}
)
RECORDINGS = pa.schema(
    {"start_time": pa.timestamp("us"), "duration": _FLOAT, "recorded_duration": _FLOAT}
    | {"variant": _TEXT, "record_count": _LONG, "record_duration": _FLOAT}
    | {"patient": _TEXT, "patient_code": _TEXT, "patient_sex": _TEXT}
    | {"patient_birthdate": pa.date32(), "patient_name": _TEXT, "patient_additional": _TEXT}
    | {"recording": _TEXT, "recording_startdate": pa.date32(), "recording_code": _TEXT}
    | {"recording_technician": _TEXT, "recording_equipment": _TEXT, "recording_additional": _TEXT}
    | {"source_name": _TEXT, "source_size": _LONG, "source_sha256": _TEXT}
)
SCHEMAS = {
    "annotations": ANNOTATIONS,
    "channels": CHANNELS,
    "segments": SEGMENTS,
    "recordings": RECORDINGS,
}


def _float(value: Fraction | None) -> float | None:
    return None if value is None else float(value)


def annotation_table(annotations: Sequence[Annotation]) -> pa.Table:
    columns = {
        "onset": [float(a.onset) for a in annotations],
        "duration": [None if a.duration is None else float(a.duration) for a in annotations],
        "text": [a.text for a in annotations],
        "channel": [a.channel for a in annotations],
        "record": [a.record for a in annotations],
        "signal_index": [a.signal_index for a in annotations],
    }
    return arrays.table(columns, ANNOTATIONS)  # type: ignore[arg-type]


def channel_rows(feed: Feed, outside: Mapping[int, int]) -> list[dict[str, Any]]:
    groups = {group.samples_per_record: group for group in feed.groups.values()}
    rows = []
    for signal in feed.header.channels:
        group, scale = groups.get(signal.samples_per_record), signal.calibration
        linear = scale if scale and scale.log_slope is None else None
        rows.append(
            {
                "signal_index": signal.index,
                "label": signal.label,
                "column_name": feed.columns.get(signal.index),
                "rate_group": group.name if group else None,
                "sample_rate": _float(group.rate) if group else None,
                "samples_per_record": signal.samples_per_record,
                "unit": signal.unit,
                "transducer": signal.transducer,
                "prefilter": signal.prefilter,
                "physical_min": _float(signal.physical_min),
                "physical_max": _float(signal.physical_max),
                "digital_min": _float(signal.digital_min),
                "digital_max": _float(signal.digital_max),
                "gain": float(linear.gain) if linear else None,
                "physical_offset": float(linear.offset) if linear else None,
                "out_of_range_samples": outside.get(signal.index),
                "original_label": signal.original_label,
                "original_unit": signal.original_unit,
            }
        )
    return rows


def channel_table(feed: Feed, stats: bool) -> pa.Table:
    """Without `stats`, samples out of range are counted only where that takes no reading."""
    rows, schema = channel_rows(feed, statistics.known_outside(feed)), CHANNELS
    if stats:
        summary = statistics.summarise(feed)
        rows = [row | summary[row["signal_index"]] for row in rows]
        schema = pa.schema([*schema, *((name, _FLOAT) for name in ("min", "mean", "max"))])
    return arrays.table_of_rows(rows, schema)


def segment_rows(feed: Feed) -> list[dict[str, Any]]:
    timeline = feed.timeline
    return [
        {
            "segment": number,
            "onset": float(timeline.onset(segment)),
            "duration": float((segment.stop - segment.start) * timeline.record_duration),
            "first_record": math.floor(segment.start),
            "record_count": math.ceil(segment.stop) - math.floor(segment.start),
        }
        for number, segment in enumerate(timeline.segments)
    ]


def recording_row(feed: Feed, source: Mapping[str, Any]) -> dict[str, Any]:
    header, timeline = feed.header, feed.timeline
    row = {
        "start_time": feed.start_time,
        "duration": float(timeline.bounds[1] - timeline.bounds[0]),
        "recorded_duration": float(timeline.recorded_duration),
        "variant": header.variant,
        "record_count": timeline.record_count,
        "record_duration": float(header.record_duration),
    }
    for prefix, field in (("patient", header.patient), ("recording", header.recording)):
        row |= {f"{prefix}_{k}".removesuffix("_text"): v for k, v in vars(field).items()}
    return row | {f"source_{key}": value for key, value in source.items()}
