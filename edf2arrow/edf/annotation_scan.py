"""One pass over the annotation signals: the annotations, and the time of every record."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from edf2arrow.edf.annotations import Annotation, parse_lists, parse_stamp
from edf2arrow.edf.findings import Findings
from edf2arrow.edf.header import Header
from edf2arrow.edf.samples import Records

_STAMP_BYTES = 32
_BATCH_BYTES, _BATCH_RECORDS = 1 << 19, 1 << 14


def _stamps_without_events(rows: Records) -> NDArray[np.float64]:
    """The stamp of each row that holds a well-formed stamp and nothing else; NaN for the rest."""
    stamps = np.full(len(rows), np.nan)
    width = min(rows.shape[1], _STAMP_BYTES)
    if width < 5:
        return stamps
    # With the records side by side, each step runs along all of them at once.
    head = np.ascontiguousarray(rows[:, :width].T)
    end = np.argmax(head[:-2] == 0x14, axis=0).astype(np.int8)
    every, stamp = np.arange(len(rows)), np.arange(width, dtype=np.int8)[:, None] < end
    digits, points, used = (
        marked.sum(axis=0, dtype=np.int8)
        for marked in ((head - ord("0") < 10) & stamp, (head == ord(".")) & stamp, head != 0)
    )
    lone = (head[0] == ord("+")) & (digits + points == end - 1) & (points <= 1)
    lone &= (digits > 0) & (digits <= 20) & (head[end + 1, every] == 0x14)
    lone &= (head[1] != ord(".")) & (head[end - 1, every] != ord("."))
    lone &= (used == end + 2) & ~rows[:, width:].any(axis=1)
    text = np.ascontiguousarray((head * stamp).T[lone])
    stamps[lone] = text.view(f"S{width}")[:, 0].astype(np.float64)
    return stamps


def gap_tolerance(header: Header) -> Fraction:
    """The largest stamp error that is no gap: 1 ms, or half the shortest sample period if less."""
    most = max((signal.samples_per_record for signal in header.channels), default=0)
    return min(Fraction(1, 1000), header.record_duration / (2 * max(most, 1)))


class AnnotationScan:
    """Collects annotations and gaps from the records' annotation bytes, which come in order."""

    def __init__(self, header: Header, encoding: str) -> None:
        self.records = self._parsed = 0
        self._waiting: list[list[Records]] = []
        self.garbled = 0
        # Of the records after the first: those without a stamp, and those with an event's.
        self._unstamped = self._event_stamped = 0
        self.annotations: list[Annotation] = []
        # The first record of each segment, and how much later than by its index it starts.
        self._breaks: list[tuple[int, Fraction]] = [(0, Fraction(0))]
        self._header, self._encoding = header, encoding
        self._tolerance = gap_tolerance(header)
        self._findings = Findings()
        self._signals = list(header.annotation_ranges)

    def add(self, signals: Sequence[Records]) -> None:
        """`signals` holds the next records' bytes for each annotation signal."""
        self._waiting.append([rows.copy() for rows in signals])
        self.records += len(signals[0])
        if (self.records - self._parsed) * sum(rows.shape[1] for rows in signals) > _BATCH_BYTES:
            self._parse_waiting()

    def _parse_waiting(self) -> None:
        signals, self._waiting = list(map(np.concatenate, zip(*self._waiting, strict=True))), []
        for start in range(0, self.records - self._parsed, _BATCH_RECORDS):
            self._parse([rows[start : start + _BATCH_RECORDS] for rows in signals])

    def _parse(self, signals: Sequence[Records]) -> None:
        time_keeping = signals[0]
        stamps = _stamps_without_events(time_keeping)
        todo = np.column_stack([np.isnan(stamps), *(rows.any(axis=1) for rows in signals[1:])])
        for row, place in np.argwhere(todo).tolist():
            record, signal = self._parsed + row, self._signals[place]
            raw = signals[place][row].tobytes()
            contents = parse_lists(raw, record, signal, self._findings, self._encoding)
            self.annotations += contents.annotations
            if place == 0 and contents.stamp is not None:
                stamps[row] = contents.stamp
                self._event_stamped += record > 0 and contents.stamp_has_text
            elif place == 0:
                self.garbled += contents.garbled
                self._unstamped += record > 0
                message = "the record has no time stamp"
                self._findings.add("stamp-missing", message, signal=signal, record=record)
        self._find_breaks(stamps, time_keeping)
        self._parsed += len(time_keeping)

    def _find_breaks(self, stamps: NDArray[np.float64], time_keeping: Records) -> None:
        """Start a new segment wherever a record's stamp is off by more than the tolerance.

        Floats rule out the stamps that are on time; only the others are parsed as exact numbers.
        """
        duration = self._header.record_duration
        by_index = np.arange(self._parsed, self._parsed + len(stamps)) * float(duration)
        lateness = stamps - by_index
        noise = 4 * np.spacing(np.maximum(np.abs(stamps), by_index))
        current = float(self._breaks[-1][1])
        if self._parsed and not (np.abs(lateness - current) > noise).any():
            return
        tolerance = float(self._tolerance)
        for row, (late, slack) in enumerate(zip(lateness.tolist(), noise.tolist(), strict=True)):
            record, off = self._parsed + row, abs(late - current)
            if late != late or (record and off <= slack):
                continue
            if record == 0 or off > tolerance - slack:
                stamp = parse_stamp(time_keeping[row, :256].tobytes())
                assert stamp is not None
                exact = Fraction(stamp) - record * duration
                if record == 0:
                    self._breaks = []
                if record == 0 or abs(exact - self._breaks[-1][1]) > self._tolerance:
                    self._breaks.append((record, exact))
                    current = float(exact)
                    continue
            if not self._header.variant.endswith("+D"):
                message = f"a stamp is {off:.3g} s off the end of the previous record"
                self._findings.add("stamp-jitter", message, record=record)

    def result(self) -> tuple[list[tuple[int, Fraction]], Findings]:
        """The breaks and the findings.

        A break is a segment's first record, with the seconds by which its stamp exceeds `record *
        record_duration`.
        """
        self._parse_waiting()
        findings, breaks = Findings(self._findings), self._breaks
        discontinuous = self._header.variant.endswith("+D")
        if not 0 <= breaks[0][1] < 1:
            message = f"the first stamp is {float(breaks[0][1]):g} s, not within the first second"
            findings.add("stamp-first", message, record=0)
        steps = [(breaks[i][0], breaks[i][1] - breaks[i - 1][1]) for i in range(1, len(breaks))]
        backward = [(record, step) for record, step in steps if step < 0]
        # Records without duration have no time but their stamps.
        trust_stamps = discontinuous or not self._header.record_duration
        # Neurosoft stamps the first record alone, and opens each event with an empty text.
        only_events = self._unstamped and self._unstamped + self._event_stamped == self.records - 1
        if steps and only_events and not trust_stamps:
            message = "events stand where the time stamps belong, and other records have none"
            findings.add("stamp-event", message, record=steps[0][0], count=self._event_stamped)
            return breaks[:1], findings
        if backward:
            message = f"a record starts {-float(backward[0][1]):g} s before the previous one ends"
            code = "record-overlap" if trust_stamps else "stamp-order"
            findings.add(code, message, record=backward[0][0], count=len(backward))
            if not trust_stamps:
                return breaks[:1], findings
        if steps and not discontinuous and not backward:
            message = f"a gap of {float(steps[0][1]):g} s in a file that is marked as continuous"
            findings.add("unmarked-gap", message, record=steps[0][0], count=len(steps))
        return breaks, findings
