"""Which annotations are sleep stages, and how long each lasts."""

import re
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import accumulate
from typing import Literal, NamedTuple

from edf2arrow.edf.annotations import Annotation
from edf2arrow.model.feed import Feed

SleepStage = Literal["W", "N1", "N2", "N3", "R", "?"]

# Matched against `_squeezed` texts. NREM sleep of no stated depth has no stage of its own.
_NAMES: dict[SleepStage, str] = {
    "W": r"w|wk|a?wake|wakefulness|wakestate|s0",
    "N1": r"(n|s|nr|nrem|nonrem)1",
    "N2": r"(n|s|nr|nrem|nonrem)2",
    "N3": r"(n|s|nr|nrem|nonrem)(3|4|3[/+]?4)|sws|slowwave",
    "R": r"r|rem",
    "?": r"\?|mt|mvt|movement(time)?|unscored|notscored|unstaged|nostage|nrem|nonrem",
}
# These mean a stage only beside the word "stage".
_NUMBERS: dict[SleepStage, str] = {
    "W": r"0",
    "N1": r"1|i",
    "N2": r"2|ii",
    "N3": r"3|4|3[/+]?4|iii|iv",
    "R": r"5",
    "?": r"n|m|u|unknown",
}
_WRAPPED = re.compile(r"(?:sleep)?(?P<stage>stage)?(?P<name>.+?)(?:sleep)?")
# Texts that also name heartbeats, heart sounds, stimuli, responses or other events.
_DOUBTFUL = re.compile(r"[wr?]|s[0-4]|mt|mvt|movement(time)?|unscored|notscored|awake|wk")
# The shortest epoch in common use, in seconds.
_SHORTEST_EPOCH = 20


class ScoredStage(NamedTuple):
    """A stretch of one stage, in seconds, and the text that it was written as."""

    onset: float
    duration: float
    stage: SleepStage
    text: str


def _squeezed(text: str) -> str:
    """In lower case, without separators, a channel, or NSRR's prefix and code."""
    text = text.partition("@@")[0].strip().lower()
    # BrainVision pads the numbers of its stimuli.
    if re.fullmatch(r"s +[0-9]", text):
        return ""
    text = re.sub(r"^s[dr]o:|\|[0-9]+$|[\s_:-]", "", text)
    return text.replace("nonrapideyemovementsleep", "").replace("rapideyemovement", "rem")


@lru_cache(maxsize=1024)
def stage_of(text: str) -> SleepStage | None:
    """The stage that a text names, if it names one. A bare number does not.

    Stage 4 is N3, and movement time and unscored epochs are "?".
    """
    if len(text) > 200 or not (match := _WRAPPED.fullmatch(_squeezed(text))):
        return None
    for stage, names in _NAMES.items():
        if re.fullmatch(f"{names}|{_NUMBERS[stage]}" if match["stage"] else names, match["name"]):
            return stage
    return None


def stage_marks(annotations: Sequence[Annotation]) -> list[tuple[Annotation, SleepStage]]:
    """The annotations that are stages. A doubtful text, such as R, is judged by its company."""
    stages = {text: stage for text in {a.text for a in annotations} if (stage := stage_of(text))}
    doubtful = {
        text: name
        for text in stages
        if "|" not in text and _DOUBTFUL.fullmatch(name := _squeezed(text))
    }
    found = set(stages.values())
    if len(doubtful) == len(stages) and not ("W" in found and found & {"N1", "N2", "N3"}):
        return []
    marks = [a for a in annotations if a.text in stages]
    certain = [a for a in marks if a.text not in doubtful]
    onsets = [a.onset for a in certain]
    ends = list(accumulate((a.onset + (a.duration or 0) for a in certain), max))

    def is_event(mark: Annotation) -> bool:
        if mark.text not in doubtful:
            return False
        if doubtful[mark.text] == "movement" and (mark.duration or 0) < _SHORTEST_EPOCH:
            return True
        before = bisect_right(onsets, mark.onset)
        return before > 0 and 2 * (ends[before - 1] - mark.onset) > (mark.duration or 0)

    return [(mark, stages[mark.text]) for mark in marks if not is_event(mark)]


def scored_stages(annotations: Sequence[Annotation], end: float) -> list[ScoredStage]:
    """The stages among annotations that are sorted by onset.

    A mark without a duration lasts until the next stage, and the last until `end` seconds.
    """
    return _with_durations(stage_marks(annotations), end)


def _with_durations(
    marks: Sequence[tuple[Annotation, SleepStage]], end: float
) -> list[ScoredStage]:
    onsets = [mark.onset for mark, _ in marks]

    def duration(mark: Annotation) -> float:
        if mark.duration:
            return float(mark.duration)
        if (following := bisect_right(onsets, mark.onset)) < len(onsets):
            return float(onsets[following] - mark.onset)
        return max(round(end - float(mark.onset), 9), 0.0)

    return [ScoredStage(float(m.onset), duration(m), stage, m.text) for m, stage in marks]


def stages_of_feed(
    feed: Feed, marks: Sequence[tuple[Annotation, SleepStage]] | None = None
) -> list[ScoredStage]:
    """The last mark lasts until the end of the samples, if there are any.

    `marks` are its `stage_marks`, if the caller has found them already.
    """
    marks = stage_marks(feed.annotations) if marks is None else marks
    return _with_durations(marks, float(feed.timeline.bounds[1]) if feed.sampled else 0)


def seconds_in_each(stages: Iterable[ScoredStage]) -> dict[SleepStage, float]:
    """For the stages that occur, from W on. Time that is scored twice alike counts once."""
    seconds: dict[SleepStage, float] = {}
    reached: dict[SleepStage, float] = {}
    for onset, duration, stage, _ in stages:
        begin = max(onset, reached.get(stage, onset))
        reached[stage] = max(begin, onset + duration)
        seconds[stage] = seconds.get(stage, 0) + reached[stage] - begin
    return {stage: round(seconds[stage], 6) for stage in _NAMES if stage in seconds}
