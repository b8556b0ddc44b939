"""Proving that a lake's recordings are whole and as they were written."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from edf2arrow.errors import Edf2ArrowError
from edf2arrow.lake import checksums, documents, layout, staging
from edf2arrow.lake.feed import LakeFeed
from edf2arrow.lake.holdings import Holding, column_place, table_rows
from edf2arrow.lake.store import Store
from edf2arrow.recording import arrays
from edf2arrow.recording.batches import GroupTable, Presentation
from edf2arrow.recording.feed import AlteredError
from edf2arrow.recording.metadata import Json
from edf2arrow.recording.values import exactly_digital
from edf2arrow.recording.writing.export import copy_original


@dataclass(frozen=True)
class Verdict:
    """`sha256` is the source's, where the lake gave that file back."""

    id: str
    problems: list[str] = field(default_factory=list)
    sha256: str | None = None


@dataclass(frozen=True)
class VerifyReport:
    """`leftovers` are files that belong to no complete recording."""

    recordings: list[Verdict]
    leftovers: list[str]

    @property
    def ok(self) -> bool:
        return not self.leftovers and not any(verdict.problems for verdict in self.recordings)


def _altered_signals(feed: LakeFeed, holding: Holding, document: Json) -> Iterator[str]:
    written = document["storage"]["signals"][holding.group.name]
    expected = dict(
        zip((s.index for s in holding.group.signals), written["checksums"], strict=True)
    )
    held = set(holding.names)
    signals = [s for s in holding.group.signals if feed.columns.get(s.index) in held]
    read = holding.rows.reader([column_place(holding.rows, feed.columns[s.index]) for s in signals])
    found: dict[int, list[int]] = {signal.index: [] for signal in signals}
    row = 0
    for size in written["parts"] if signals else ():
        for signal, column in zip(signals, read(row, row := row + size), strict=True):
            numbers = feed.stored(signal, column)
            digital = (
                None
                if document["values"] == "digital"
                else exactly_digital(feed.header, signal, numbers)
            )
            found[signal.index].append(
                checksums.of_samples(numbers if digital is None else digital)
            )
    for index, sums in found.items():
        if checksums.of_parts(sums) != expected[index]:
            yield f"values of {feed.columns[index]!r} in {holding.rows.name} were changed"


def _altered_keys(
    store: Store, feed: LakeFeed, id: str, group: str, document: Json
) -> Iterator[str]:
    """The columns beside the signals, row by row."""
    path = layout.table_path(layout.group_folder(group), id, document["format"])
    rows, options = table_rows(store.at(path), document["format"]), document["options"]
    table = GroupTable(
        feed,
        feed.groups[group],
        Presentation(timestamps=options["timestamps"], timezone=options["timezone"]),
    )
    long, place = document["layout"] == "long", column_place(rows, "recording_id")
    if any(
        c.cast(pa.string()).unique().to_pylist() != [id] for (c,) in rows.chunks([place], 1 << 18)
    ):
        yield f"the recording_id in {rows.name} was changed"
    names = [field.name for field in table.clock_fields]
    # A long table need only keep each channel's own rows in order.
    channels = [feed.columns[signal.index] for signal in table.group.signals] if long else [None]
    done = dict.fromkeys(channels, 0)
    for columns in rows.chunks(
        [column_place(rows, n) for n in names + ["channel"] * long], 1 << 18
    ):
        keys = (
            columns.pop().cast(pa.string()).combine_chunks().dictionary_encode() if long else None
        )
        for number, channel in enumerate([None] if keys is None else keys.dictionary.to_pylist()):
            chosen = slice(None) if keys is None else arrays.to_numpy(keys.indices) == number
            times = arrays.to_numpy(columns[0])[chosen]
            row, count = done.get(channel, 0), table.group.samples_per_record
            expected = feed.timeline.times_of_rows(count, row, row + len(times))
            same = channel in done and np.array_equal(times, expected)
            if same and len(names) > 1:
                stamps, valid = table.timestamps(expected)
                stored = arrays.to_numpy(
                    columns[1].cast(table.clock_fields[1].type).cast(pa.int64())
                )[chosen]
                same = (
                    np.array_equal(stored, stamps)
                    if valid is None
                    else bool(np.isnan(stored).all())
                )
            if not same:
                yield f"the times in {rows.name} were changed"
                return
            done[channel] += len(times)


def _examine(store: Store, id: str, problems: list[str]) -> str | None:
    document = documents.load(store, id)
    if document is None:
        problems.append("its metadata document is gone")
        return None
    files = [store.at(file["path"]) for file in document["files"]]
    problems += [f"{file.shown} is missing" for file in files if not file.state()]
    if document["recording_id"] != id:
        problems.append(f"it was written as {document['recording_id']!r}, and renamed")
    if problems:
        return None
    feed = LakeFeed(store, id, document)
    problems += feed.changes
    for name in layout.CATALOGUE:
        if not feed.origin.table_is_as_written(name):
            problems.append(
                f"{store.at(layout.table_path(name, id, document['format'])).shown} was changed"
            )
    if feed.changes:
        return None
    for group in feed.groups:
        problems += _altered_keys(store, feed, id, group, document)
    failure = None
    if feed.origin.layout and not problems:
        try:
            return copy_original(feed.origin, None)[1]
        except AlteredError as error:
            failure = str(error)
    for holding in feed.holdings:
        problems += _altered_signals(feed, holding, document)
    if failure and not problems:
        problems.append(f"it does not give its source back: {failure}")
    return None


def verify_recording(store: Store, id: str) -> Verdict:
    problems: list[str] = []
    try:
        with documents.trusting(store, id):
            sha256 = _examine(store, id, problems)
    except (Edf2ArrowError, pa.ArrowException) as error:
        return Verdict(id, [*problems, str(error)])
    return Verdict(id, problems, None if problems else sha256)


def _leftovers(store: Store, ids: Sequence[str] | None) -> list[str]:
    claimed: set[str] = set()
    unknown: set[str | None] = set()
    for id in documents.ids(store) if ids is None else ids:
        try:
            with documents.trusting(store, id):
                files = (documents.load(store, id) or {"files": []})["files"]
                claimed |= {layout.document_path(id), *(file["path"] for file in files)}
        except documents.DamagedError:
            unknown.add(id)
    found = [
        f"{folder}/{name}"
        for folder in (*staging.table_folders(store), layout.SOURCE, layout.METADATA)
        for name in store.names(folder)
        if (owner := layout.id_of_file(name)) not in unknown and (ids is None or owner in ids)
    ]
    lowered = {id.lower() for id in ids or ()}
    found += [
        f"{layout.STAGING}/{name}"
        for name in store.names(layout.STAGING)
        if ids is None or name in lowered
    ]
    return [path for path in found if path not in claimed]


def verify(
    store: Store, ids: Sequence[str] | None, progress: Callable[[float], None]
) -> VerifyReport:
    verdicts = []
    for id in documents.ids(store) if ids is None else ids:
        verdicts.append(verify_recording(store, id))
        progress(len(verdicts))
    return VerifyReport(verdicts, _leftovers(store, ids))
