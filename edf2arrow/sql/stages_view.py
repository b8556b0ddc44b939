"""The sleep stages of many recordings, from their annotations."""

import math
from collections.abc import Iterator, Sequence
from decimal import Decimal
from itertools import groupby, pairwise
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import pyarrow as pa

from edf2arrow.batch.recording_set import ID_FIELD, RecordingSet, TableParts
from edf2arrow.edf.annotations import Annotation
from edf2arrow.model import arrays
from edf2arrow.model.stages import clipped, possible_stage, scored_stages
from edf2arrow.sinks.arrow.catalogue import ANNOTATIONS, CHANNELS, SEGMENTS, STAGES
from edf2arrow.sql.relations import conformed

RECORDINGS_PER_TABLE = 100
_STAGES = STAGES.insert(0, ID_FIELD)
_SPANS = pa.schema([ID_FIELD, SEGMENTS.field("onset"), SEGMENTS.field("duration")])
_SIGNALS = pa.schema([ID_FIELD, CHANNELS.field("samples_per_record")])
_SPANS_WITH_TEXT = _SPANS.append(ANNOTATIONS.field("text"))


def small_rows(
    recordings: RecordingSet, name: str, ids: Sequence[str], schema: pa.Schema
) -> Iterator[tuple[Any, ...]]:
    """Yield the rows of a small table as tuples, with the columns of `schema`."""
    parts = recordings.small_table(name, ids, in_memory=True)
    tables = [conformed(table, schema) for table in parts.read()]
    columns = pa.concat_tables([schema.empty_table(), *tables]).to_pydict()
    yield from zip(*columns.values(), strict=True)


class SampleSpans(NamedTuple):
    """This holds the ids that have signals, and the id, onset and duration of each segment."""

    with_signals: set[str]
    segments: list[tuple[Any, ...]]


def sample_spans(recordings: RecordingSet, ids: Sequence[str]) -> SampleSpans:
    """Read where some recordings have samples."""
    channels = small_rows(recordings, "channels", ids, _SIGNALS)
    with_signals = {id for id, samples_per_record in channels if samples_per_record}
    return SampleSpans(with_signals, list(small_rows(recordings, "segments", ids, _SPANS)))


def sample_gaps(spans: SampleSpans) -> Iterator[tuple[str, float, float]]:
    """Yield the id, and the seconds of the start and the end, of each gap between samples."""
    # Records without a duration are instants, and the time between them is no gap.
    lasting = sorted(row for row in spans.segments if row[0] in spans.with_signals and row[2])
    for (id, onset, duration), (next_id, next_onset, _) in pairwise(lasting):
        if id == next_id:
            yield id, round(onset + duration, 9), round(next_onset, 9)


def _sample_bounds(spans: SampleSpans) -> dict[str, tuple[float, float]]:
    """Return the seconds at which the samples begin and end, for the recordings with signals."""
    bounds: dict[str, tuple[float, float]] = {}
    for id, onset, duration in spans.segments:
        end = round(onset + duration, 9)
        start, stop = bounds.get(id, (onset, end))
        bounds[id] = (min(start, onset), max(stop, end))
    return {id: bounds.get(id, (0, 0)) for id in spans.with_signals}


def _stage_annotations(
    recordings: RecordingSet, ids: Sequence[str]
) -> Iterator[tuple[str, list[Annotation]]]:
    """Yield each id with those of its annotations that may be a sleep stage, sorted by onset."""
    rows = small_rows(recordings, "annotations", ids, _SPANS_WITH_TEXT)
    scored = (
        (id, onset, duration, text)
        for id, onset, duration, text in rows
        if text and possible_stage(text)
    )
    for id, own_rows in groupby(scored, itemgetter(0)):
        annotations = [
            Annotation(Decimal(repr(onset)), duration and Decimal(repr(duration)), text)
            for _, onset, duration, text in own_rows
        ]
        yield id, sorted(annotations, key=attrgetter("onset"))


def stage_table(recordings: RecordingSet, ids: Sequence[str], spans: SampleSpans) -> pa.Table:
    """Return the stages of some recordings, clipped to the `spans` of their samples."""
    bounds = _sample_bounds(spans)
    rows = []
    for id, annotations in _stage_annotations(recordings, ids):
        start, stop = bounds.get(id, (-math.inf, math.inf))
        end = stop if id in bounds else 0
        stages = clipped(scored_stages(annotations, end), start, stop)
        rows += [{"recording_id": id} | stage._asdict() for stage in stages]
    return arrays.table_of_rows(rows, _STAGES)


def stage_rows(recordings: RecordingSet, ids: Sequence[str]) -> TableParts:
    """Return the `stages` view of some recordings. Its rows are worked out when they are read."""

    def read() -> Iterator[pa.Table]:
        for first in range(0, len(ids), RECORDINGS_PER_TABLE):
            batch = ids[first : first + RECORDINGS_PER_TABLE]
            yield stage_table(recordings, batch, sample_spans(recordings, batch))

    return TableParts(_STAGES, read)
