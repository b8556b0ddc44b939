"""Windows with an integer target: a sleep stage, or the class of the events that cover them."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from numbers import Integral
from typing import Literal, NamedTuple

from edf2arrow.analysis.labels import Overlaps, chooser, lasting_annotations
from edf2arrow.analysis.windows import Grid, Window
from edf2arrow.edf.numbers import to_fraction
from edf2arrow.errors import OptionError, warn
from edf2arrow.model import clock
from edf2arrow.model.feed import Feed
from edf2arrow.model.stages import ScoredStage, stage_marks, stages_of_feed

Classes = Literal["aasm"] | Mapping[str, int]
AASM = {"W": 0, "N1": 1, "N2": 2, "N3": 3, "R": 4}
# Scoring files round their times.
_SLACK = Fraction(1, 1000)
# The start, the end and the stage.
_Run = tuple[Fraction, Fraction, str]


@dataclass(frozen=True)
class ClassRule:
    """`patterns` is None for the sleep stages. `min_overlap` is a share of the window."""

    patterns: tuple[tuple[str, int], ...] | None
    min_overlap: float
    background: int | None


class Classified(NamedTuple):
    """`matched` are the patterns that found an annotation."""

    windows: list[Window]
    targets: list[int]
    matched: frozenset[str] = frozenset()


def class_rule(
    classes: Classes | None, min_overlap: float | None, background: int | None
) -> ClassRule | None:
    if not isinstance(classes, Mapping):
        if classes not in (None, "aasm"):
            raise OptionError(f'classes is {classes!r}; give "aasm", or numbers by regex.')
        if min_overlap is not None or background is not None:
            raise OptionError("min_overlap and background are for classes that are given by regex.")
        return ClassRule(None, 1, None) if classes else None
    if not classes or not all(isinstance(number, Integral) for number in classes.values()):
        raise OptionError(f"classes is {classes!r}; give a whole number for each regex.")
    share = 0.5 if min_overlap is None else float(clock.exact(min_overlap, "min_overlap"))
    if not 0 <= share <= 1:
        raise OptionError(
            f"min_overlap is {min_overlap!r}; it is a share of a window, from 0 to 1."
        )
    for pattern in classes:
        chooser(pattern)
    patterns = tuple((pattern, int(number)) for pattern, number in classes.items())
    return ClassRule(patterns, share, None if background is None else int(background))


def _scored(feed: Feed) -> list[ScoredStage]:
    """Where each epoch has a mark without a duration, the last one too stands for one epoch."""
    marks = stage_marks(feed.annotations)
    stages = stages_of_feed(feed, marks)
    gaps = [after.onset - before.onset for before, after in pairwise(stages)]
    if len(gaps) > 1 and not marks[-1][0].duration and max(gaps) - min(gaps) <= 2 * _SLACK:
        return [*stages[:-1], stages[-1]._replace(duration=min(stages[-1].duration, gaps[-1]))]
    return stages


def _stage_runs(feed: Feed) -> Iterator[_Run]:
    """Like stages that follow each other, joined. After a gap the scoring may have a new grid."""
    onsets = sorted(map(feed.timeline.onset, feed.timeline.segments))
    run: _Run | None = None
    for stage in _scored(feed):
        start = to_fraction(stage.onset)
        end = start + to_fraction(stage.duration)
        unbroken = run and bisect_right(onsets, run[0]) == bisect_right(onsets, start)
        if run and unbroken and stage.stage == run[2] and start <= run[1] + _SLACK:
            run = run[0], max(run[1], end), run[2]
            continue
        if run:
            yield run
        run = start, end, stage.stage
    if run:
        yield run


def _undisputed(feed: Feed) -> Iterator[tuple[Fraction, _Run]]:
    """The parts of each run that no other stage contradicts, each after the start of its run."""
    runs, doubts, latest = list(_stage_runs(feed)), 0, dict[str, Fraction]()
    for place, (start, end, stage) in enumerate(runs):
        low = max([start, *(reach for other, reach in latest.items() if other != stage)])
        doubts += low > start + _SLACK
        latest[stage] = max(end, latest.get(stage, end))
        for begins, ends, other in runs[place + 1 : bisect_left(runs, (end,))]:
            if other != stage:
                yield start, (low, begins, stage)
                low = max(low, ends)
        yield start, (low, end, stage)
    if doubts:
        warn(f"{feed.name}: its stages overlap in {doubts:,} place(s), which get no epoch.")


def on_scoring_grid(feed: Feed, seconds: Fraction, step: Fraction, count: int) -> Classified:
    """Windows that lie within one stage and one segment, each from the sample nearest its start."""
    timeline = feed.timeline
    segments = sorted(timeline.segments, key=timeline.onset)
    ends, rate = list(map(timeline.end, segments)), count / timeline.record_duration
    found: dict[Window, int] = {}
    for start, (low, high, stage) in _undisputed(feed):
        for number in range(bisect_right(ends, low), len(segments)) if stage in AASM else ():
            segment = segments[number]
            if (onset := timeline.onset(segment)) >= high:
                break
            held, samples = segment.samples(count), int(seconds * rate)
            first = max(math.ceil((max(low, onset - 1 / rate) - _SLACK - start) / step), 0)
            last = (min(high, ends[number] + 1 / rate) + _SLACK - seconds - start) // step
            for k in range(first, last + 1):
                sample = math.floor((start + k * step - segment.shift) * rate + Fraction(1, 2))
                if held.start <= sample and sample + samples <= held.stop:
                    found[Window(segment, Fraction(sample, count))] = AASM[stage]
    return Classified(list(found), list(found.values()))


def by_patterns(
    feed: Feed, windows: Sequence[Window] | Grid, seconds: Fraction, rule: ClassRule
) -> Classified:
    """The class that covers most of a window wins; of equals, the one that was named first."""
    assert rule.patterns
    every, _ = lasting_annotations(feed)
    texts = {annotation.text for annotation in every}
    found = {pattern: set(filter(chooser(pattern), texts)) for pattern, _ in rule.patterns}
    of_class: dict[int, set[str]] = {}
    for pattern, number in rule.patterns:
        of_class.setdefault(number, set()).update(found[pattern])
    finders = {
        n: Overlaps([a for a in every if a.text in own]) for n, own in of_class.items() if own
    }
    result = Classified([], [], frozenset(pattern for pattern in found if found[pattern]))
    needed = round(rule.min_overlap * float(seconds), 9)
    for window in (windows[number] for number in range(len(windows))):
        onset = window.segment.shift + window.start * feed.timeline.record_duration
        span = float(onset), float(onset + seconds)
        covered = ((number, finder.covered(*span)) for number, finder in finders.items())
        enough = {
            number: length for number, length in covered if length is not None and length >= needed
        }
        if (target := max(enough, key=enough.__getitem__, default=rule.background)) is not None:
            result.windows.append(window)
            result.targets.append(target)
    return result


def warn_of_unmatched(name: str, rule: ClassRule, matched: frozenset[str]) -> None:
    if unmatched := [repr(pattern) for pattern, _ in rule.patterns or () if pattern not in matched]:
        warn(f"{name}: no annotation matches the classes {', '.join(unmatched)}.")


def warn_of_straddling(feed: Feed, onsets: Sequence[float], seconds: Fraction) -> None:
    """Where the stage changes inside a window, no one label is right for it."""
    changes = [
        after.onset
        for before, after in pairwise(stages_of_feed(feed))
        if before.stage != after.stage
        and abs(before.onset + before.duration - after.onset) < _SLACK
    ]
    ordered, slack = sorted(onsets) if changes else [], float(10 * _SLACK)
    latest = (bisect_right(ordered, change - slack) - 1 for change in changes)
    inside = sum(
        n >= 0 and at < ordered[n] + seconds - slack for n, at in zip(latest, changes, strict=True)
    )
    if inside:
        warn(
            f"{feed.name}: windows of {float(seconds):g} s straddle {inside:,} of its changes of "
            'sleep stage. `--classes aasm` (classes="aasm") puts them on the scoring\'s own grid.'
        )
