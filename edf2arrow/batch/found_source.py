"""One recording among many: where it was found, and how a job opens it."""

import datetime as dt
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from itertools import takewhile
from typing import NamedTuple, Self

from edf2arrow.edf.findings import Finding
from edf2arrow.edf.header import Header
from edf2arrow.errors import FormatError, SourceError, warn
from edf2arrow.jobs.workers import Progress, no_progress
from edf2arrow.model import statistics
from edf2arrow.model.attributes import Attributes
from edf2arrow.model.feed import Feed, WithAttributes, lineage
from edf2arrow.sources.edf_file import open_edf
from edf2arrow.sources.scoring.own_rows import Companion
from edf2arrow.storage.locations import FileState, Location, Readable
from edf2arrow.text import plural
from edf2arrow.transforms.annotation_edits import WithAnnotations
from edf2arrow.transforms.corrections import WithStartTime
from edf2arrow.transforms.options import TransformOptions
from edf2arrow.transforms.steps import apply_transforms


class HeldRecording(ABC):
    """A recording that a lake or an open archive holds. It can be pickled and opened anywhere."""

    @property
    @abstractmethod
    def location(self) -> Location:
        """The lake's folder, or the recording's file."""

    @property
    def file(self) -> Location | None:
        """The EDF or BDF file, beside which companions may lie. A lake's recording has none."""
        return None

    @abstractmethod
    def open(self) -> Feed: ...


class FoundSource(NamedTuple):
    """A recording that a user named, before it is opened."""

    source: Location | HeldRecording | Feed | Readable | None
    # This is the name for messages, which holds no secret of a URL.
    shown: str
    # This is None if the source has no name to make an id from.
    id: str | None
    # Whether the user chose the id.
    named: bool = False
    companions: tuple[Companion, ...] = ()
    # If this is set, it is the reason why the recording fails.
    problem: str | None = None
    # This holds the size and mtime, if a remote listing has given them already.
    state: FileState | None = None
    # These remarks go into the report.
    notes: tuple[str, ...] = ()
    attributes: Attributes = Attributes()
    # The file's path below the folder that the user named, with forward slashes; else its name.
    relative_path: str | None = None
    # The true start, where a data set states one and the header has only a placeholder.
    start_time: dt.datetime | None = None

    @property
    def file(self) -> Location | None:
        """The recording's file, unless it comes from a lake, a pipe or memory."""
        if isinstance(self.source, HeldRecording):
            return self.source.file
        return self.source if isinstance(self.source, Location) else None

    @property
    def is_in_process(self) -> bool:
        """Whether only this process can read it, as with a pipe, an open file or a Recording."""
        if isinstance(self.source, HeldRecording):
            return self.source.location.is_in_process
        if isinstance(self.source, Location):
            return self.source.is_in_process
        return self.source is not None

    def with_name(self, reason: str) -> str:
        """Return a message with the recording's name before it, unless it has that already."""
        if self.shown in reason or reason == self.problem:
            return reason
        return f"{self.shown}: {reason}"


def check_strict(options: TransformOptions, name: str, findings: Sequence[Finding]) -> None:
    """Raise if the options are strict and the recording `name` has a finding."""
    if findings and options.strict:
        listed = "; ".join(map(str, findings[:3]))
        count = plural(len(findings), "finding")
        raise FormatError(f"{name} has {count}, and --strict allows none: {listed}.")


def labels_of(header: Header) -> set[str]:
    """Collect the labels that a row of a channel map can match."""
    return {label for signal in header.channels for label in (signal.label, signal.original_label)}


class CurrentRecording:
    """The recording that a job is working on. Its source is opened only if the job asks for it.

    The job may use `threads` threads, and tell `progress` what share of its work is done.
    """

    def __init__(
        self,
        entry: FoundSource,
        options: TransformOptions,
        threads: int = 1,
        progress: Progress = no_progress,
    ) -> None:
        self.entry = entry
        self.options = options
        self.threads = threads
        self.progress = progress
        # The loop gathers these, to name the rows of the channel map that no recording matched.
        self.labels: set[str] = set()
        self._opened: Feed | None = None

    @cached_property
    def source(self) -> Feed:
        """The recording as it is stored, without companions or transforms."""
        source = self.entry.source
        if self.entry.problem or source is None:
            raise SourceError(self.entry.problem)
        if isinstance(source, Feed):
            # The user opened this one, and so it is not ours to close.
            return source
        if isinstance(source, HeldRecording):
            self._opened = source.open()
        else:
            self._opened = open_edf(source, None, self.options.encoding, self.options.force)
        return self._opened

    def transformed(self, *, check_findings: bool = True) -> Feed:
        """Apply the companions and the transforms.

        With `strict`, a finding is an error. Otherwise a companion's finding is a warning. Looking
        for all findings can take a pass over the samples, so a job that makes such a pass anyway
        turns `check_findings` off and checks later.
        """
        feed = self.source
        if self.entry.attributes:
            feed = WithAttributes(feed, self.entry.attributes)
        if self.entry.start_time and not self.options.start_time:
            feed = WithStartTime(feed, self.entry.start_time)
        feed = apply_transforms(feed, self.options, self.entry.companions)
        self.labels = labels_of(self.source.header)
        if check_findings and self.options.strict:
            findings = statistics.all_findings(feed, statistics.count_all_outside(feed))
            check_strict(self.options, self.entry.shown, findings)
        if check_findings:
            self.warn_of_companions(feed)
        return feed

    def warn_of_companions(self, transformed: Feed) -> None:
        """Warn of the faults in the scoring files that this job has added, such as a lost row."""
        for step in takewhile(lambda feed: feed is not self.source, lineage(transformed)):
            if isinstance(step, WithAnnotations):
                for finding in step.added_findings:
                    warn(f"{self.entry.shown}: {finding}")

    def close(self) -> None:
        if self._opened:
            self._opened.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def open_transformed(entry: FoundSource, options: TransformOptions) -> Feed:
    """Open a recording with its transforms, for a caller who will close the result."""
    recording = CurrentRecording(entry, options)
    try:
        return recording.transformed(check_findings=False)
    except BaseException:
        recording.close()
        raise
