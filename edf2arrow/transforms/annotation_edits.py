"""These transforms add, replace and drop annotations."""

import os
import re
from bisect import bisect_left
from collections.abc import Sequence
from decimal import Decimal
from functools import cached_property
from hashlib import sha256
from operator import attrgetter

from edf2arrow.edf.annotations import Annotation
from edf2arrow.edf.findings import Finding
from edf2arrow.edf.numbers import EXACT, plain
from edf2arrow.errors import OptionError, warn
from edf2arrow.model.feed import Derived, Feed, Origin
from edf2arrow.model.provenance import SourceRelation
from edf2arrow.model.triggers import status_signal, trigger_annotations, trigger_signal
from edf2arrow.sources.scoring.own_rows import OWN_ROWS_NOTE, OwnRows
from edf2arrow.sources.scoring.scoring_options import ScoringOptions
from edf2arrow.storage.locations import Location
from edf2arrow.text import abbreviate, plural

# Two copies of an event may differ by these seconds, as when one was rounded to a sample at 100 Hz.
_SAME_TIME = Decimal("0.005")


def _is_same_length(first: Annotation, second: Annotation) -> bool:
    """Tell whether two durations agree. An event without one agrees with any."""
    if not first.duration or not second.duration:
        return True
    return abs(first.duration - second.duration) <= _SAME_TIME


def joined_annotations(own: Sequence[Annotation], added: Sequence[Annotation]) -> list[Annotation]:
    """Join two lists in order of time. An event that is in both is taken once, from `own`.

    Each event stands for at most one of the other list, so repeats within a list stay.
    """
    merged = sorted(own, key=attrgetter("onset"))
    unmatched: dict[str, list[tuple[Decimal, int]]] = {}
    for index, event in enumerate(merged):
        unmatched.setdefault(event.full_text, []).append((event.onset, index))
    for event in added:
        candidates = unmatched.get(event.full_text, [])
        first = bisect_left(candidates, (event.onset - _SAME_TIME, 0))
        stop = bisect_left(candidates, (event.onset + _SAME_TIME, len(own)))
        for position in range(first, stop):
            _, index = candidates[position]
            if _is_same_length(merged[index], event):
                if event.duration and not merged[index].duration:
                    merged[index] = merged[index]._replace(duration=event.duration)
                del candidates[position]
                break
        else:
            merged.append(event)
    return sorted(merged, key=attrgetter("onset"))


def _short_digest(text: str) -> str:
    """Return a stand-in for a text in the history, which must hold no patient data."""
    return sha256(text.encode()).hexdigest()[:16]


class WithAnnotations(Derived):
    """This feed adds annotations to its parent's, or with `replace` puts them in their place.

    `findings` were noted while they were read, and `origins` say where they came from.
    """

    def __init__(
        self,
        parent: Feed,
        added: Sequence[Annotation],
        *,
        replace: bool,
        findings: Sequence[Finding] = (),
        origins: Sequence[Origin] = (),
    ) -> None:
        digest = _short_digest(repr(list(added)))
        if replace:
            super().__init__(parent, f"replace annotations {digest}", SourceRelation.CHANGED)
        else:
            super().__init__(parent, f"add annotations {digest}", SourceRelation.AMENDED)
        self._added = added
        self._replace = replace
        self.added_findings = findings
        self._origins = origins

    @cached_property
    def annotations(self) -> list[Annotation]:
        kept = [] if self._replace else self.parent.annotations
        return joined_annotations(kept, self._added)

    @property
    def findings(self) -> list[Finding]:
        return [*self.parent.findings, *self.added_findings]

    @property
    def origins(self) -> tuple[Origin, ...]:
        return (*self.parent.origins, *self._origins)


def with_scoring(
    feed: Feed, given: object, options: ScoringOptions, *, replace: bool = False
) -> Feed:
    """Read annotations from a file, table, feed or rows, and add them with their findings."""
    from edf2arrow.sources.scoring.any_scoring import read_scoring

    scoring = read_scoring(given, feed, options)
    origins = scoring.origins
    is_rows_of_file = isinstance(given, OwnRows) and given.path is not None
    if not origins and (is_rows_of_file or isinstance(given, str | os.PathLike | Location)):
        # Only an EDF file has a header of its own, but the name of any file can identify someone.
        file_name = re.split(r"[/\\]", scoring.name.removesuffix(OWN_ROWS_NOTE))[-1]
        origins = (Origin(feed.header, (file_name,)),)
    return WithAnnotations(
        feed,
        scoring.annotations,
        replace=replace,
        findings=scoring.findings,
        origins=origins,
    )


def compile_pattern(pattern: str) -> re.Pattern[str]:
    try:
        return re.compile(pattern)
    except re.error as error:
        raise OptionError(f"{pattern!r} is not a regular expression: {error}.") from None


class FilteredAnnotations(Derived):
    """This feed keeps, or drops, the annotations whose text matches `pattern`.

    Those dropped may be private, so a lake keeps no skeleton of the original file.
    """

    def __init__(self, parent: Feed, pattern: str, *, keep: bool) -> None:
        action = "keep" if keep else "drop"
        super().__init__(parent, f"{action} annotations {_short_digest(pattern)}")
        self._pattern = compile_pattern(pattern)
        self._keep = keep

    @cached_property
    def annotations(self) -> list[Annotation]:
        search = self._pattern.search
        return [each for each in self.parent.annotations if bool(search(each.text)) == self._keep]


def _match_length(pattern: re.Pattern[str], text: str) -> int:
    """Return the length of the pattern's first match in a text, or -1 if there is none."""
    match = pattern.search(text)
    return len(match[0]) if match else -1


def _paired(
    annotations: Sequence[Annotation], start: re.Pattern[str], end: re.Pattern[str]
) -> tuple[list[Annotation], list[Annotation]]:
    """Return the annotations with the start marks' durations, and the marks without a partner.

    A text that both patterns match belongs to the longer match. In a tie, such marks take turns.
    """
    marks = []
    for index, event in enumerate(annotations):
        as_start = _match_length(start, event.text)
        as_end = _match_length(end, event.text)
        if max(as_start, as_end) >= 0:
            # At equal onsets, one span ends before the next starts.
            marks.append((event.onset, as_start > as_end, index, as_start == as_end))
    result = list(annotations)
    lone = []
    open_by_channel: dict[str | None, int] = {}
    for onset, is_start, index, is_either in sorted(marks):
        channel = result[index].channel
        ended = [each for each in open_by_channel if each == channel or None in (each, channel)]
        if is_start or (is_either and not ended):
            if channel in open_by_channel:
                lone.append(open_by_channel[channel])
            open_by_channel[channel] = index
        elif not ended:
            lone.append(index)
        else:
            for opened in map(open_by_channel.pop, ended):
                duration = EXACT.subtract(onset, result[opened].onset)
                result[opened] = result[opened]._replace(duration=duration)
    return result, [result[index] for index in sorted([*lone, *open_by_channel.values()])]


class PairedAnnotations(Derived):
    """This feed gives each start mark the duration up to its end mark, which stays as it is."""

    def __init__(self, parent: Feed, start: str, end: str) -> None:
        digest = _short_digest(repr((start, end)))
        super().__init__(parent, f"pair annotations {digest}", SourceRelation.AMENDED)
        self._paired, lone = _paired(
            parent.annotations, compile_pattern(start), compile_pattern(end)
        )
        if lone:
            marks = abbreviate([f"{mark.text!r} at {plain(mark.onset)} s" for mark in lone])
            warn(
                f"{parent.name}: --pair found no partner for {plural(len(lone), 'mark')}, and "
                f"made no span there: {marks}."
            )

    @cached_property
    def annotations(self) -> list[Annotation]:
        return self._paired


class _WithTriggers(Derived):
    def __init__(self, parent: Feed, mask: int | None) -> None:
        step = "triggers" if mask is None else f"triggers {mask:#x}"
        super().__init__(parent, step, SourceRelation.RESTATED)
        self._mask = mask or "code"

    @cached_property
    def annotations(self) -> list[Annotation]:
        return joined_annotations(
            self.parent.annotations, trigger_annotations(self.parent, self._mask)
        )


def with_triggers(feed: Feed, mask: int | None) -> Feed:
    """Add the triggers of the `Status` signal as annotations.

    If a mask is given and there is no `Status`, the only other signal of codes stands in for it.
    """
    if status_signal(feed) or (mask and trigger_signal(feed)):
        return _WithTriggers(feed, mask)
    if mask:
        warn(f"{feed.name} has no Status signal, nor just one other of codes, and so no triggers.")
    return feed
