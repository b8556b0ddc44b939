"""Whether the recording that a lake holds can stand for a source, and if not, why."""

from contextlib import suppress
from dataclasses import dataclass

from edf2arrow.batch.found_source import (
    CurrentRecording,
    FoundSource,
)
from edf2arrow.errors import LakeError
from edf2arrow.lake.format import layout
from edf2arrow.lake.format.document import Document, Identity
from edf2arrow.lake.format.settings import Settings
from edf2arrow.lake.index.index_entry import folder_of
from edf2arrow.lake.ingest import additions
from edf2arrow.lake.ingest.identity import LAKE_DIGITS, Fingerprints
from edf2arrow.lake.read.lake_feed import LakeFeed
from edf2arrow.lake.read.stored_groups import table_rows
from edf2arrow.model.attributes import Attributes
from edf2arrow.model.feed import Feed
from edf2arrow.model.metadata import Json
from edf2arrow.model.provenance import Provenance
from edf2arrow.sources.edf_file import EdfOriginal
from edf2arrow.storage.locations import Location
from edf2arrow.storage.stores import Store
from edf2arrow.transforms.options import TransformOptions

_CHUNK_ROWS = 1 << 16


def _damage(store: Store, path: str, written_size: int) -> str | None:
    """Say what is wrong with a file, as in "is missing", or return None if nothing is.

    A table whose size has changed is fine if it can be read to its end.
    """
    state = store.at(path).state()
    if state is None:
        return "is missing"
    if state.size == written_size:
        return None
    if folder_of(path) not in layout.KEPT_ENDINGS:
        rows = table_rows(store.at(path), format=path.rpartition(".")[2])
        with suppress(LakeError):
            for _ in rows.chunks(range(len(rows.schema)), _CHUNK_ROWS):
                pass
            return None
    return f"is cut or damaged ({state.size:,} bytes, not {written_size:,})"


@dataclass(frozen=True)
class Candidate:
    """A source, with the id and the options under which a run would store it."""

    entry: FoundSource
    id: str
    store: Store
    settings: Settings
    options: TransformOptions
    fingerprints: Fingerprints
    overwrite: bool
    update: bool
    protect: bool

    @property
    def _given_provenance(self) -> Provenance:
        """What had been done to the source before it was given, if it is a Recording."""
        source = self.entry.source
        return source.provenance if isinstance(source, Feed) else Provenance()

    @property
    def copied(self) -> Document | None:
        """The source's document, if it is a recording of a lake."""
        source = self.entry.source
        return source.document if isinstance(source, LakeFeed) else None

    @property
    def inherited(self) -> tuple[Json, str] | None:
        """The options and their digest, if this is a plain copy that takes over its source's."""
        if self.copied and not self.entry.companions:
            return self.fingerprints.inherited(self.copied)
        return None

    @property
    def _given_attributes(self) -> Attributes:
        """The source's attributes, with its channels under their original labels."""
        source = self.entry.source
        if not isinstance(source, Feed):
            return self.entry.attributes
        every = source.attributes.updated(self.entry.attributes)
        channels = {
            signal.original_label or signal.label: own
            for signal in source.header.channels
            if (own := every.of_signal(signal))
        }
        return Attributes(every.values, channels)

    @property
    def attributes(self) -> Attributes:
        """The attributes that this run has for the recording, as far as they may be stored."""
        if not self.options.anonymize:
            return self._given_attributes
        from edf2arrow.transforms.anonymize.anonymous import public_attributes

        return public_attributes(
            self._given_attributes, self.options.keep_attributes, self.options.key
        )

    @property
    def _history(self) -> list[str]:
        """All that shapes the recording, apart from its file, its companions and the options."""
        history = list(self._given_provenance.history)
        if self.entry.start_time and not self.options.start_time:
            history.append(f"start {self.entry.start_time.isoformat()}")
        if "intervals" in self.options.keep:
            from edf2arrow.transforms.anonymize.subjects import subject_of

            history.append(f"subject {subject_of(self._given_attributes)}")
        if self.options.drop_bad:
            for label, values in sorted(self._given_attributes.channels.items()):
                if (values.get("status") or "").casefold() == "bad":
                    history.append(f"bad {label}")
        return history

    def has_our_options(self, document: Document) -> bool:
        """Tell whether the recording of this document was made with this job's options."""
        if self.inherited and document.identity.options == self.inherited[1]:
            return True
        return self.fingerprints.has_our_options(document, self.entry.companions, self._history)

    def identity(self) -> Identity:
        """Digest the file and the options. `content` is left out, since it takes reading."""
        source = self.entry.source
        provenance = self._given_provenance
        if isinstance(provenance.original, EdfOriginal):
            opened = provenance.original.file.source
            if opened.path:
                source = Location(None, opened.path, opened.name)
        file_digest = None
        if isinstance(source, Location):
            file_digest = self.fingerprints.of_file(source, self.entry.state)
        elif isinstance(source, LakeFeed):
            file_digest = self.fingerprints.of_copy(source.store.root, source.document)
        if inherited := self.inherited:
            return Identity(file_digest, inherited[1])
        options_digest = self.fingerprints.of_options(self.entry.companions, self._history)
        return Identity(file_digest, options_digest)

    def other_source(
        self, recording: CurrentRecording, identity: Identity, stored: Document
    ) -> str | None:
        """Say how the stored recording's source differs from ours, or return None if it does not.

        The source is read only if it was moved or touched.
        """
        # A source lake that was moved still holds the same recording.
        start = LAKE_DIGITS if self.copied else 0
        if identity.file and identity.file[start:] == (stored.identity.file or "")[start:]:
            return None
        original = recording.source.provenance.original if stored.identity.content else None
        if original and original.size and stored.source.size not in (None, original.size):
            return "from another source"
        sha256 = original.known_sha256() if original else None
        if sha256 is None:
            return "from a source that cannot be shown to be the same"
        if self.fingerprints.digest(sha256) != stored.identity.content:
            return "from another source"
        if self.copied and stored.identity.file and not self._has_all_of(self.copied, stored):
            return "which is not as the source lake has it now"
        return None

    def _has_all_of(self, copied: Document, stored: Document) -> bool:
        """Tell whether a stored recording has the steps and companions of its source in a lake."""
        if self.options.anonymize:
            return self.has_our_options(stored)
        steps = {*additions.attach_steps(copied.history)}
        has_companions = {*copied.origin.companions} <= {*stored.origin.companions}
        return has_companions and steps <= {*stored.history} and self.has_our_options(stored)

    def other_options(self, stored: Document) -> str | None:
        """Say how the stored recording's options differ from ours, or return None if none do."""
        if self.has_our_options(stored):
            return None
        flags = self.fingerprints.differing(stored.options)
        listed = f" ({', '.join(flags)})" if flags else ""
        if not flags and self._history != list(self._given_provenance.history):
            listed = ", or with another start, subject or set of bad channels"
        elif not flags and self.entry.companions:
            listed = ", or with other companions"
        return f"made with other options{listed}"

    def fault(self, stored: Document) -> str | None:
        """Say what is wrong with the stored recording itself, or return None if nothing is."""
        if stored.has_wrong_resampling:
            return "resampled by release 0.1.0, which got edges and offsets wrong"
        for path, size in stored.files.items():
            if damage := _damage(self.store, path, size):
                return f"but its {path} {damage}"
        return None
