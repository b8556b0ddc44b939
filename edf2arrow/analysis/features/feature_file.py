"""The features of a lake's recordings, as one Parquet file."""

import json
import os
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import pyarrow as pa

from edf2arrow.analysis.chosen_attributes import ChosenAttributes
from edf2arrow.analysis.classes import warn_of_classes
from edf2arrow.analysis.features.feature_table import FeatureSet, table_and_tally
from edf2arrow.analysis.tally import Tally
from edf2arrow.batch.found_source import CurrentRecording
from edf2arrow.batch.loop import RecordingLoop
from edf2arrow.batch.recording_set import ID_FIELD, warn_of_mixed_units, with_id_column
from edf2arrow.errors import warn
from edf2arrow.model import arrays
from edf2arrow.storage.files import StrPath, ending
from edf2arrow.storage.outputs import output_file
from edf2arrow.urls import shown_name


@dataclass(frozen=True)
class FeatureReport:
    """What `Lake.features` did.

    rows: The number of rows written, by id.
    failed: The reason for each of the others, by id as in `Archive.failed`.
    targets: The number of windows of each class, by its target.
    dropped: The number of windows that were dropped, by the reason, such as "no_class".
    class_names: The text of each target, if an attribute of texts gave them; or else None.
    """

    rows: dict[str, int]
    failed: dict[str, str]
    targets: dict[int, int] = field(default_factory=dict)
    dropped: dict[str, int] = field(default_factory=dict)
    class_names: list[str] | None = None

    @property
    def ok(self) -> bool:
        """Tell whether no recording failed."""
        return not self.failed


class _Computed(NamedTuple):
    """This holds a recording's features, each channel's unit, and the tally of its windows."""

    table: pa.Table
    units: dict[str, str]
    tally: Tally


def _compute(wanted: FeatureSet, recording: CurrentRecording) -> _Computed:
    """Compute the features of one recording, with its id as the first column."""
    feed = recording.transformed()
    assert recording.entry.id
    table, tally = table_and_tally(feed, wanted, recording.threads)
    table = with_id_column(table, recording.entry.id)
    if not len(table):
        return _Computed(table, {}, tally)
    signals = [signal for signal in feed.sampled_signals if not signal.is_status]
    units = {feed.columns[signal.index]: signal.unit for signal in signals}
    return _Computed(table, units, tally)


def _with_attributes(table: pa.Table, chosen: ChosenAttributes, id: str) -> pa.Table:
    """Add a recording's target and attributes to its rows, before the features."""
    values = {"target": chosen.targets.get(id), **chosen.values.get(id, {})}
    columns = list(chosen.columns)
    if chosen.target is not None:
        columns.insert(0, ("target", chosen.target_dtype))
    for index, (name, dtype) in enumerate(columns, table.column_names.index("label") + 1):
        one_row = arrays.from_list([values.get(name)], pa.type_for_alias(dtype))
        table = table.add_column(index, name, pa.repeat(one_row[0], len(table)))
    return table


class _NothingComputedError(Exception):
    """Raised inside `output_file`, so that the empty file is discarded."""


def write_features(
    loop: RecordingLoop,
    wanted: FeatureSet,
    chosen: ChosenAttributes,
    path: StrPath,
    overwrite: bool,
    other_inputs: Sequence[str],
) -> FeatureReport:
    """Write the features of the loop's recordings. No file is written if every recording fails."""
    from pyarrow import parquet

    shown = shown_name(os.fspath(path))
    if ending(shown) in ("csv", "tsv", "xlsx", "feather"):
        warn(f"{shown} will hold Parquet, whatever its name.")
    no_rows = pa.Table.from_batches([], wanted.schema.insert(0, ID_FIELD))
    schema = _with_attributes(no_rows, chosen, id="").schema
    if chosen.class_names is not None:
        schema = schema.with_metadata({"class_names": json.dumps(chosen.class_names)})
    texts = ["recording_id", "channel", "label", *dict(chosen.columns)]
    rows: dict[str, int] = {}
    units: set[tuple[str, str]] = set()
    tally = Tally(Counter(dict.fromkeys(range(len(chosen.class_names or ())), 0)))
    with (
        suppress(_NothingComputedError),
        output_file(path, "table", overwrite, [*loop.inputs, *other_inputs], remote=True) as file,
        parquet.ParquetWriter(file, schema, compression="zstd", use_dictionary=texts) as writer,
    ):
        for id, computed in loop.successes(partial(_compute, wanted)):
            rows[id] = len(computed.table)
            tally.add(computed.tally)
            units.update(computed.units.items())
            if len(computed.table):
                writer.write_table(_with_attributes(computed.table, chosen, id))
                if chosen.target is not None:
                    tally.targets[chosen.targets[id]] += computed.table["epoch"][-1].as_py() + 1
        if loop.failed and not rows:
            raise _NothingComputedError
    loop.warn()
    warn_of_mixed_units("The feature table", units)
    if rows:
        warn_of_classes(shown, wanted.classes, tally)
    targets = dict(sorted(tally.targets.items()))
    return FeatureReport(rows, loop.failed, targets, dict(tally.dropped), chosen.class_names)
