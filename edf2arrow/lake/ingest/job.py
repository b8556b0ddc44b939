"""Converting one recording into a lake, unless it is there already."""

import os
from dataclasses import dataclass, replace
from typing import NamedTuple

import pyarrow as pa

from edf2arrow.batch.found_source import (
    CurrentRecording,
    HeldRecording,
    check_strict,
    labels_of,
)
from edf2arrow.errors import LakeError, OptionError, warn
from edf2arrow.lake.format import documents, layout
from edf2arrow.lake.format.document import Document, Identity, LakeFormat, new_document
from edf2arrow.lake.format.settings import Settings
from edf2arrow.lake.index.index_entry import IndexEntry, folder_of, new_entry, read_entry
from edf2arrow.lake.ingest import amendment, protection, replacement
from edf2arrow.lake.ingest.candidate import Candidate
from edf2arrow.lake.ingest.carryover import Carryover, attribute_conflicts
from edf2arrow.lake.ingest.reports import Outcome, Status
from edf2arrow.lake.read.stored_groups import read_attributes
from edf2arrow.lake.write import ownership, staging
from edf2arrow.lake.write.origin import copy_origin, stage_origin
from edf2arrow.lake.write.recording_files import WrittenRecording, write_recording
from edf2arrow.model.feed import Feed
from edf2arrow.model.ids import stem_of
from edf2arrow.model.metadata import Json
from edf2arrow.model.provenance import is_anonymous
from edf2arrow.storage.lake_folders import METADATA
from edf2arrow.storage.locations import FileState
from edf2arrow.storage.stores import Store
from edf2arrow.transforms.steps import input_paths

SKIPPED = "already in the lake, from the same source and options"
# A shorter id may occur in a file name by chance.
_MIN_TELLING_ID_LENGTH = 4


def check_fits(store: Store, existing: LakeFormat | None, settings: Settings) -> None:
    """Refuse settings whose format or layout differs from that of the existing recordings."""
    if existing and (existing.format, existing.layout) != (settings.format, settings.layout):
        raise LakeError(
            f"{store.name} is a {existing.format} lake in the {existing.layout} layout, and a lake "
            "has one format and layout. Leave --format and --layout out, or name another lake."
        )


def _with_scrubbed_words(outcome: Outcome, feed: Feed) -> Outcome:
    """Add to an outcome the words that de-identification took out of the recording."""
    from edf2arrow.transforms.anonymize.anonymous import scrubbed

    changed = scrubbed(feed)
    if not changed:
        return outcome
    return replace(outcome, notes=[*outcome.notes, changed.summary], scrubbed_words=changed.words)


def _seen_at(entry: IndexEntry | None, file_digest: str | None) -> IndexEntry | None:
    """Let the index remember where the source is now, so that the next run need not hash it."""
    if entry and file_digest:
        return replace(entry, facts=entry.facts._replace(identity_file=file_digest))
    return entry


class JobResult(NamedTuple):
    """What became of a source, with its `entry` for the index, if it needs a new one.

    `labels` are the signal labels of a recording that was skipped without being opened, and
    `document` is the one by which a job skipped it.
    """

    outcome: Outcome
    entry: IndexEntry | None = None
    labels: frozenset[str] = frozenset()
    document: Document | None = None


@dataclass(frozen=True)
class ConversionJob(Candidate):
    """Converts one source when it is called, or skips it if the lake has it already.

    `had_document` and `had_no_staged_files` describe the id in the lake when the run began.
    """

    dry_run: bool
    had_document: bool
    had_no_staged_files: bool

    def _outcome(self, status: Status, document: Document, reason: str | None = None) -> Outcome:
        """Describe a recording for the report. With `strict`, any finding is an error."""
        check_strict(self.options, self.entry.shown, document.findings)
        size = sum(document.files.values())
        return Outcome(self.entry.shown, self.id, status, reason, list(document.findings), size)

    def _already_there(self, recording: CurrentRecording) -> JobResult | None:
        """Return a "skipped" result if the lake has this recording, or None if the id is free.

        It is an error if the id is taken by a different or a damaged recording.
        """
        try:
            document = documents.load(self.store, self.id)
        except LakeError:
            # If the file is not ours at all, this raises an error that says so.
            ownership.files_of(self.store, self.id, search=False)
            raise
        if document is None:
            return None
        identity = self.identity()
        other_source = self.other_source(recording, identity, document)
        other_options = None
        # An equal digest settles the options, and spares reading the companions again.
        if identity.options != document.identity.options:
            other_options = self.other_options(document)
        will_be_anonymous = self.options.anonymize or bool(self.copied and self.copied.is_anonymous)
        # The digests of a de-identified recording are under a key, so every source seems new to it.
        if self.update and document.is_anonymous == will_be_anonymous:
            if other_source:
                return None
            reason = self.fault(document)
        else:
            reason = other_source or other_options or self.fault(document)
        if reason:
            raise LakeError(
                f"{self.entry.shown}: {self.store.name} already has {self.id!r}, {reason}. "
                "Replace it with --overwrite, or choose another --id."
            )
        entry = None if self.dry_run else _seen_at(read_entry(self.store, self.id), identity.file)
        outcome = self._outcome("skipped", document, SKIPPED)
        if other_options:
            outcome = replace(outcome, reason="already in the lake, from the same source")
            outcome.notes.append(
                f"it was {other_options}, and only --overwrite applies the new ones"
            )
        return JobResult(outcome, entry, frozenset(labels_of(document.header)), document)

    def _with_attributes_updated(self, skipped: JobResult, seen: Document) -> JobResult:
        """Store the run's attributes with a recording that was skipped, if they are new to it."""
        given = self.attributes
        if not given:
            return skipped
        stored = read_attributes(self.store, self.id, seen)
        held, notes = attribute_conflicts(self, stored)
        skipped.outcome.notes.extend(notes)
        values = {name: text for name, text in given.values.items() if name not in held}
        given = replace(given, values=values)
        changes = amendment.attribute_changes(stored, given, seen.header.channels)
        if not changes:
            return skipped
        verb = "would be" if self.dry_run else "were"
        names = amendment.named_attributes(changes)
        skipped.outcome.notes.append(f"its attributes {verb} updated {names}")
        if self.dry_run:
            return skipped

        def change(document: Document) -> dict[str, pa.Table]:
            if document.identity != seen.identity:
                raise LakeError(f"Another run has just replaced {self.id!r}. Convert it again.")
            return amendment.updated_attribute_tables(self.store, self.id, given, document)

        file_digest = skipped.entry.facts.identity_file if skipped.entry else None
        entry = _seen_at(amendment.amend(self.store, self.id, change), file_digest)
        outcome = replace(skipped.outcome, size=entry.facts.stored_size if entry else None)
        return skipped._replace(outcome=outcome, entry=entry)

    def unreported_result(self) -> JobResult | None:
        """Return the result of a job that was interrupted after it had written its document.

        Return None if the id has no document, or has one from another source or other options.
        """
        document = documents.load(self.store, self.id)
        identity = self.identity()
        if document is None or document.identity._replace(content=None) != identity:
            return None
        outcome = self._outcome("converted", document)
        outcome.notes.append("the run was interrupted as it ended, so other notes may be missing")
        return JobResult(outcome)

    def _carryover(self, recording: CurrentRecording, old: Document | None) -> Carryover:
        """Work out what is written in place of `old`, which counts only in an update."""
        return Carryover(self, recording, old if self.update else None)

    def _check_protection(self, old: Document | None, new: Carryover, is_exact: bool) -> None:
        """Refuse to give up an exact copy of a source or of a companion."""
        original = new.feed.provenance.original if is_exact else None
        reason = protection.why_not_replaced(
            self.store, self.id, self.settings.format, old, original, self.update
        )
        if not reason and old and (lost := new.lost_companions(old)):
            reason = f"this run would drop its companion {lost}"
        if reason:
            raise protection.refusal(self.store, self.id, reason)

    def _planned(self, recording: CurrentRecording) -> Outcome:
        """Report what a dry run would do with the source."""
        replaces = self.had_document and (self.overwrite or self.update)
        reason = "replaces the one in the lake" if replaces else None
        outcome = Outcome(self.entry.shown, self.id, "planned", reason)
        old = replacement.old_document(self.store, self.id) if replaces else None
        if not (old or self.protect):
            return outcome
        new = self._carryover(recording, old)
        feed = new.feed
        if self.protect:
            self._check_protection(old, new, replacement.would_be_exact(feed))
        if old and self.overwrite:
            size = replacement.source_size(self.entry)
            outcome.notes.extend(replacement.dry_run_notes(old, recording, size, self.identity()))
        elif old:
            is_exact = replacement.would_be_exact(feed)
            outcome.notes.extend(replacement.update_notes(self.store, old, feed, is_exact, "could"))
        if old:
            outcome.notes.extend(new.loss_notes(old, "would drop"))
        return outcome

    def _index_entry(self, document: Document, written: WrittenRecording) -> IndexEntry:
        """Describe the recording that was just written, for the index.

        Where requests are slow, each mtime is left as 0, and the index asks for many at once.
        """
        sizes = {layout.document_path(self.id): len(document.text), **document.files}
        states = {}
        for path, size in sizes.items():
            state = None if self.store.has_slow_requests else self.store.at(path).state()
            states[folder_of(path)] = state or FileState(size, 0)
        return new_entry(document, states, written.signal_schemas, written.small_tables)

    def _check_id_is_anonymous(self, opened: Feed) -> None:
        """Refuse a chosen id with a word from the header, and warn of one from the file name."""
        from edf2arrow.transforms.anonymize.anonymous import Anonymous

        if Anonymous(opened, ()).scrub(self.id) != self.id:
            raise OptionError(
                f"{self.entry.shown}: the id {self.id!r} holds a word from its header. Choose "
                "another."
            )
        stem = stem_of(os.path.basename(self.entry.shown))
        if len(self.id) >= _MIN_TELLING_ID_LENGTH and self.id.casefold() in stem.casefold():
            warn("its id comes from its file name, and will be published as it is")

    def _new_document(
        self, written: WrittenRecording, feed: Feed, identity: Identity, origin: Json
    ) -> Document:
        """Make the document of what was written, with the options and the digests for a rerun."""
        if written.source_sha256:
            identity = identity._replace(content=self.fingerprints.digest(written.source_sha256))
        options = self.fingerprints.options
        if self.copied and (inherited := self.inherited):
            options, _ = inherited
            identity = identity._replace(content=self.copied.identity.content)
        own = {"options": options, "identity": identity._asdict()}
        return new_document(written.description | origin | own, feed.header)

    def _check_still_fits(self) -> None:
        """Refuse to commit if another run has given the lake another format in the meantime."""
        if name := self.store.any_name(METADATA, ".json"):
            existing = documents.format_of(self.store, name.removesuffix(".json"))
            check_fits(self.store, existing, self.settings)

    def _convert(self, stage: staging.Stage, recording: CurrentRecording) -> JobResult:
        """Write the recording to the stage, and then move it into the lake."""
        # The file's size and mtime are taken first, so that a change while it is read shows later.
        identity = self.identity()
        if self.entry.named and self.options.anonymize:
            self._check_id_is_anonymous(recording.source)
        updated = replacement.old_document(self.store, self.id) if self.update else None
        new = self._carryover(recording, updated)
        feed = new.feed
        original = recording.source.provenance.original
        try:
            if new.keepers:
                origin = copy_origin(stage, new.keepers, self.entry.companions)
            else:
                origin = stage_origin(stage, self.entry, self.options.anonymize)
            written = write_recording(
                feed, original, stage, self.settings, recording.threads, recording.progress
            )
        except OSError:
            # Where there are no locks, a writer that won the race has cleared the stage.
            if not self.overwrite and (result := self._already_there(recording)):
                return result
            raise
        sha256 = written.source_sha256
        document = self._new_document(written, feed, identity, origin)
        outcome = self._outcome("converted", document)
        old_paths = stage.files_to_replace(input_paths(self.options, self.entry.companions))
        old = None
        if layout.document_path(self.id) in old_paths:
            if not self.overwrite and (result := self._already_there(recording)):
                return result
            old = replacement.old_document(self.store, self.id)
        if self.update and (old and old.text) != (updated and updated.text):
            raise LakeError(f"Another run has just changed {self.id!r}. Convert it again.")
        if self.protect and old_paths:
            self._check_protection(old, new, document.is_exact)
        if old:
            if self.update:
                notes = replacement.update_notes(self.store, old, feed, document.is_exact, "can")
            else:
                notes = replacement.overwrite_notes(old, document, sha256)
            outcome.notes.extend(notes + new.loss_notes(old, "drops"))
        elif layout.document_path(self.id) not in old_paths:
            notes = replacement.check_orphans(
                self.store,
                document,
                old_paths,
                sha256=sha256,
                source_name=self.entry.shown,
                overwrite=self.overwrite,
            )
            outcome.notes.extend(notes)
        self._check_still_fits()
        stage.commit(document, old_paths)
        if is_anonymous(feed.provenance.history):
            outcome = _with_scrubbed_words(outcome, feed)
        return JobResult(outcome, self._index_entry(document, written))

    def __call__(self, recording: CurrentRecording) -> JobResult:
        if isinstance(self.entry.source, HeldRecording):
            # Once it is open, a lake's recording is like any Recording that was given.
            return replace(self, entry=self.entry._replace(source=recording.source))(recording)
        result = self._convert_or_skip(recording)
        if result.document is None:
            return result
        return self._with_attributes_updated(result._replace(document=None), result.document)

    def _convert_or_skip(self, recording: CurrentRecording) -> JobResult:
        # Skipping takes no lock, so it also works in a lake that cannot be written to.
        may_skip = self.had_document and self.had_no_staged_files and not self.overwrite
        if may_skip and (result := self._already_there(recording)):
            return result
        if self.dry_run:
            return JobResult(self._planned(recording))
        with staging.staging(self.store, self.id, self.had_no_staged_files) as stage:
            # Another run may have added the recording since this one began. On an object store
            # that is checked only before the commit, to save requests.
            look_again = not (self.store.is_object_store and self.had_no_staged_files)
            if look_again and not self.overwrite and (result := self._already_there(recording)):
                return result
            return self._convert(stage, recording)
