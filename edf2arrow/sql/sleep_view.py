"""The usual figures of a sleep study, from the stages. docs/stages.md defines them."""

import heapq
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import pyarrow as pa

from edf2arrow.batch.recording_set import ID_FIELD, RecordingSet, TableParts
from edf2arrow.model import arrays
from edf2arrow.sql.stages_view import RECORDINGS_PER_TABLE, sample_gaps, sample_spans, stage_table

_MINUTES_COLUMNS = {stage: f"minutes_{stage.lower()}" for stage in ("W", "N1", "N2", "N3", "R")}
_FIGURES = [
    *("time_in_bed", "total_sleep_time", "sleep_latency", "rem_latency", "waso"),
    *_MINUTES_COLUMNS.values(),
    "sleep_efficiency",
]
_SLEEP = pa.schema([ID_FIELD, *((name, pa.float64()) for name in _FIGURES)])
_GAP = "gap"
# Where bouts overlap, the lowest rank counts. All other stages have rank 1.
_RANKS = {_GAP: 0, "NREM": 2}


class _Bout(NamedTuple):
    """A stage, or a gap between samples, with its bounds in seconds."""

    start: float
    stop: float
    stage: str


def _hypnogram(bouts: Sequence[_Bout]) -> list[_Bout]:
    """Return the scored time in order, as pieces that do not overlap.

    Of overlapping bouts of one rank, the one that began last counts, then the shortest, then
    the first that was given.
    """
    waiting = sorted(enumerate(bouts), key=lambda item: item[1].start, reverse=True)
    bounds = {bout.start for bout in bouts} | {bout.stop for bout in bouts}
    begun: list[tuple[tuple[float, ...], _Bout]] = []
    pieces = []
    for start, stop in pairwise(sorted(bounds)):
        while waiting and waiting[-1][1].start <= start:
            index, bout = waiting.pop()
            priority = (_RANKS.get(bout.stage, 1), -bout.start, bout.stop, index)
            heapq.heappush(begun, (priority, bout))
        while begun and begun[0][1].stop <= start:
            heapq.heappop(begun)
        if begun and (stage := begun[0][1].stage) != _GAP:
            pieces.append(_Bout(start, stop, stage))
    return pieces


def _minutes(pieces: Sequence[_Bout]) -> float:
    return round(sum(piece.stop - piece.start for piece in pieces), 6) / 60


def _minutes_between(start: float, stop: float) -> float:
    return round(stop - start, 6) / 60


def _figures(pieces: Sequence[_Bout]) -> dict[str, float | None]:
    """Work out the figures of a hypnogram. Those that it does not define are None."""
    figures: dict[str, float | None] = dict.fromkeys(_FIGURES)
    if not pieces or not (time_in_bed := _minutes_between(pieces[0].start, pieces[-1].stop)):
        return figures
    sleep = [piece for piece in pieces if piece.stage != "W"]
    figures["time_in_bed"] = time_in_bed
    figures["total_sleep_time"] = _minutes(sleep)
    figures["sleep_efficiency"] = 100 * (_minutes(sleep) / time_in_bed)
    for stage, column in _MINUTES_COLUMNS.items():
        figures[column] = _minutes([piece for piece in pieces if piece.stage == stage])
    if sleep:
        onset = sleep[0].start
        figures["sleep_latency"] = _minutes_between(pieces[0].start, onset)
        sleep_period = [piece for piece in pieces if onset <= piece.start < sleep[-1].stop]
        figures["waso"] = _minutes([piece for piece in sleep_period if piece.stage == "W"])
        if first_rem := next((piece for piece in sleep if piece.stage == "R"), None):
            figures["rem_latency"] = _minutes_between(onset, first_rem.start)
    return figures


def _sleep_table(recordings: RecordingSet, ids: Sequence[str]) -> pa.Table:
    bouts: dict[str, list[_Bout]] = {}
    spans = sample_spans(recordings, ids)
    stages = stage_table(recordings, ids, spans)
    for id, onset, duration, stage in zip(*stages.to_pydict().values(), strict=True):
        scored = bouts.setdefault(id, [])
        if stage != "?":
            scored.append(_Bout(round(onset, 9), round(onset + duration, 9), stage))
    for id, start, stop in sample_gaps(spans):
        if id in bouts:
            bouts[id].append(_Bout(start, stop, _GAP))
    rows = [{"recording_id": id, **_figures(_hypnogram(own))} for id, own in bouts.items()]
    return arrays.table_of_rows(rows, _SLEEP)


def sleep_rows(recordings: RecordingSet, ids: Sequence[str]) -> TableParts:
    """Return the `sleep` view of some recordings. Its rows are worked out when they are read."""

    def read() -> Iterator[pa.Table]:
        for first in range(0, len(ids), RECORDINGS_PER_TABLE):
            yield _sleep_table(recordings, ids[first : first + RECORDINGS_PER_TABLE])

    return TableParts(_SLEEP, read)
