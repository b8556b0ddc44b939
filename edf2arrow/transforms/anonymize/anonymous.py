"""This transform removes the patient's identity from a recording."""

import datetime as dt
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property, partial

from edf2arrow.edf import subfields
from edf2arrow.edf.annotations import Annotation
from edf2arrow.edf.findings import Finding
from edf2arrow.edf.formatting import UNKNOWN_START
from edf2arrow.edf.header import Header, Patient, Signal
from edf2arrow.errors import OptionError, check_choice, warn
from edf2arrow.model.attributes import Attributes
from edf2arrow.model.feed import Derived, Feed, lineage
from edf2arrow.model.naming import column_names
from edf2arrow.text import plural
from edf2arrow.transforms.added_signals import added_feeds
from edf2arrow.transforms.anonymize import subjects
from edf2arrow.transforms.anonymize.ages import OLDEST
from edf2arrow.transforms.anonymize.coverage import covered_days
from edf2arrow.transforms.anonymize.scrubber import Scrubber
from edf2arrow.transforms.channels import relabelled

KEEPABLE = ("age", "sex", "time", "intervals")


def public_attributes(
    attributes: Attributes, keep_attributes: Collection[str], key: bytes | None
) -> Attributes:
    """Return what de-identification leaves of some attributes. Channels keep their labels.

    If `keep_attributes` names any, a lake is to hold no others, except for the subject.
    """
    kept = subjects.kept_attributes(attributes, keep_attributes, key)
    if not keep_attributes:
        return kept
    names = frozenset(["subject", *map(str.lower, keep_attributes)])
    return Attributes(kept.values, kept.channels, names)


def _birthdate(header: Header, new_start: dt.datetime) -> dt.date | None:
    """Return a date that gives the patient's age in whole years on the anonymous start date."""
    born = header.patient.birthdate
    start = header.start
    if not born or not start or born > start.date():
        return None
    age = start.year - born.year - ((start.month, start.day) < (born.month, born.day))
    return dt.date(new_start.year - min(age, OLDEST), 1, 1)


def keepable(keep: Iterable[str] | str) -> set[str]:
    """Parse and check the value of `--keep`."""
    if isinstance(keep, str):
        keep = keep.split(",")
    words = {word.strip().lower() for word in keep} - {""}
    for word in words:
        check_choice("What to keep", word, KEEPABLE)
    return words


def _start_with_time_of_day(feed: Feed) -> dt.datetime:
    """Return the anonymous start date with the feed's own time of day, if that is known."""
    if feed.start_time:
        return dt.datetime.combine(UNKNOWN_START, feed.start_time.time())
    if feed.header.undated_time is None:
        return UNKNOWN_START
    offset = dt.timedelta(microseconds=round(feed.first_stamp % 86_400 * 10**6))
    start = dt.datetime.combine(UNKNOWN_START, feed.header.undated_time) + offset
    return dt.datetime.combine(UNKNOWN_START, start.time())


def _moved_start(feed: Feed, key: bytes | None) -> dt.datetime:
    """Return the start for `--keep intervals`, which has the feed's own time of day."""
    if not key:
        raise OptionError(
            "--keep intervals needs a subject and a key, which only `convert` has. Convert into a "
            "lake, and `rebuild` files from that."
        )
    subject = subjects.subject_of(feed.attributes)
    if not subject:
        raise OptionError(
            "--keep intervals needs the attribute `subject`, and this recording has none. Give it "
            "with --path-fields, --attributes or --bids."
        )
    if feed.start_time and feed.start_time.date() != UNKNOWN_START.date():
        return subjects.moved_start(feed.start_time, subject, key)
    warn("its date is not known, so --keep intervals has none to move")
    return _start_with_time_of_day(feed)


def _covered_days(feeds: list[Feed]) -> list[range]:
    return [days for feed in feeds for days in covered_days(list(lineage(feed)))]


def _signal_texts(signal: Signal) -> dict[str, str]:
    names = ["label", "original_label", "transducer", "unit", "original_unit"]
    if not (signal.calibration and signal.calibration.log_slope):
        names.append("prefilter")
    return {name: getattr(signal, name) for name in names}


class Anonymous(Derived):
    """This feed has a blank header, and its texts are scrubbed of what the header held."""

    def __init__(
        self,
        parent: Feed,
        keep: Iterable[str] | str,
        keep_attributes: Collection[str] = (),
        key: bytes | None = None,
    ) -> None:
        self._keep = keepable(keep)
        super().__init__(parent, None)
        old = parent.header
        feeds = [parent, *added_feeds(parent)]
        origins = [origin for feed in feeds for origin in feed.origins]
        headers = [feed.header for feed in feeds] + [origin.header for origin in origins]
        headers += [header for origin in origins for header in origin.companion_headers()]
        file_names = [name for origin in origins for name in origin.file_names]
        dropped = subjects.dropped_values(parent.attributes, keep_attributes)
        headers += [replace(old, patient=patient) for patient in dropped.patients]
        file_names += dropped.texts
        days = partial(_covered_days, feeds)
        # Files are often named after their signals or their id, so only notes lose file names.
        self.scrub = Scrubber(headers, days)
        self._scrub_note = Scrubber(headers, days, file_names)
        steps = (step.split()[0] for step in parent.provenance.history)
        history = (*steps, " ".join(["anonymize", *sorted(self._keep)]))
        self.name = "<anonymized>"
        self.provenance = replace(self.provenance, history=history, original=None, file_name=None)
        start = _start_with_time_of_day(parent) if "time" in self._keep else UNKNOWN_START
        recording = subfields.parse_investigation("Startdate X X X X")
        if "intervals" in self._keep:
            start = _moved_start(parent, key)
        if start.date() != UNKNOWN_START.date():
            dated = subfields.format_investigation(recording, start.date())
            recording = subfields.parse_investigation(dated)
        patient = Patient(
            sex=old.patient.sex if "sex" in self._keep else None,
            birthdate=_birthdate(old, start) if "age" in self._keep else None,
        )
        self._stamp = Fraction(start.microsecond, 10**6)
        self.header = Header(
            variant=old.variant,
            patient=replace(patient, text=subfields.format_patient(patient)),
            recording=recording,
            start=start.replace(microsecond=0),
            record_duration=old.record_duration,
            signals=tuple(map(self._signal, old.channels)),
        )
        names = column_names(self.header.channels)
        unchanged = all(self.scrub(name) == name for name in parent.columns.values())
        self.columns = parent.columns if unchanged else names
        kept = subjects.kept_attributes(parent.attributes, keep_attributes, key)
        self._attributes = relabelled(kept, old.channels, self.header.channels)

    @property
    def attributes(self) -> Attributes:
        return self._attributes

    def _signal(self, signal: Signal) -> Signal:
        texts = {name: self.scrub(text) for name, text in _signal_texts(signal).items()}
        return replace(signal, reserved="", **texts)  # type: ignore[arg-type]

    def replaced_words(self) -> Iterator[list[str]]:
        """Yield the words that each text loses. A label that equals its original counts once."""
        for signal in self.parent.header.channels:
            yield from map(self.scrub.replaced, dict.fromkeys(_signal_texts(signal).values()))
        for annotation in self.parent.annotations:
            yield self._scrub_note.replaced(annotation.text)
            if annotation.stated_channel:
                yield self.scrub.replaced(annotation.stated_channel)

    @property
    def first_stamp(self) -> Fraction:
        """The seconds from the header's start to time 0, which is 0 unless the time is kept."""
        return self._stamp

    @cached_property
    def annotations(self) -> list[Annotation]:
        return [
            a._replace(
                text=self._scrub_note(a.text),
                stated_channel=a.stated_channel and self.scrub(a.stated_channel),
            )
            for a in self.parent.annotations
        ]

    @property
    def findings(self) -> list[Finding]:
        # Messages quote the file, in escaped forms that no search for words would catch.
        return [replace(f, message="details removed by anonymize") for f in self.parent.findings]


@dataclass(frozen=True)
class Scrubbed:
    """This holds the number of changed texts, and the replaced words, most frequent first.

    The words identify the patient: show them on the terminal, and store them nowhere.
    """

    texts: int
    words: tuple[str, ...] = field(repr=False)

    @property
    def summary(self) -> str:
        return f"de-identification changed {plural(self.texts, 'text')}"


def scrubbed(feed: Feed) -> Scrubbed | None:
    """Report what de-identification changed in this feed. Return None if it was not applied."""
    steps = [step for step in lineage(feed) if isinstance(step, Anonymous)]
    if not steps:
        return None
    changes = [words for step in steps for words in step.replaced_words() if words]
    counts = Counter(word for words in changes for word in words)
    return Scrubbed(len(changes), tuple(word for word, _ in counts.most_common()))
