"""The views of a lake or an archive, each made of no more than a query needs."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import groupby
from typing import Any

import pyarrow as pa

from edf2arrow.batch.attribute_tables import (
    ATTRIBUTE_SCHEMAS,
    typed_attributes,
    typed_channel_attributes,
)
from edf2arrow.batch.recording_set import (
    RecordingSet,
    TableParts,
    names_a_signal,
    warn_of_mixed_units,
)
from edf2arrow.model.arrays import is_numeric
from edf2arrow.model.naming import OWN_COLUMNS
from edf2arrow.sql.parsed_query import ViewRequirements
from edf2arrow.sql.relations import (
    Relations,
    common_schema,
    quoted_name,
    quoted_text,
    sql_key,
    union,
)
from edf2arrow.sql.sleep_view import sleep_rows
from edf2arrow.sql.stages_view import stage_rows

CATALOGUE_VIEWS = ("annotations", "channels", "segments", "recordings", "stages", "findings")
_DERIVED_VIEWS = {"stages": stage_rows, "sleep": sleep_rows}
_SAMPLES = pa.schema(
    {
        "recording_id": pa.string(),
        "channel": pa.string(),
        "time": pa.float64(),
        "value": pa.float64(),
    }
)
_MANY_RUNS = 50
_LONG_KEYS = (*OWN_COLUMNS, "channel", "value")


def _runs_of_one_precision(
    ids: Sequence[str], schemas: Mapping[str, pa.Schema], schema: pa.Schema
) -> list[list[str]]:
    """Split ids into runs whose files hold the same of `schema`'s float64 columns as float32.

    Within one scan, DuckDB 1.5 rounds a condition's number to the type that each file has. The ids
    keep their order, unless that takes many runs.
    """
    doubles = {sql_key(field.name) for field in schema if field.type == pa.float64()}
    narrow = {}
    for identity, stored in {id(schemas[each]): schemas[each] for each in ids}.items():
        singles = {sql_key(field.name) for field in stored if field.type == pa.float32()}
        narrow[identity] = sorted(singles & doubles)

    def key(recording_id: str) -> list[str]:
        return narrow[id(schemas[recording_id])]

    if len(list(groupby(ids, key))) > _MANY_RUNS:
        ids = sorted(ids, key=key)
    return [list(run) for _, run in groupby(ids, key)]


class Views:
    def __init__(self, connection: Any, recordings: RecordingSet) -> None:
        self._connection = connection
        self._recordings = recordings
        self.relations = Relations(connection)

    @cached_property
    def groups(self) -> dict[str, str]:
        """The rate groups by the names of their views, as `signals_0_5hz` for `0.5hz`."""
        return {f"signals_{group.replace('.', '_')}": group for group in self._recordings.groups()}

    @property
    def names(self) -> list[str]:
        return [*CATALOGUE_VIEWS, "sleep", *ATTRIBUTE_SCHEMAS, *self.groups, "samples"]

    def is_released(self, name: str) -> bool:
        """Tell whether a view has always had this name, so that no user's table can have it."""
        return name.lower() in (*CATALOGUE_VIEWS, *self.groups, "samples")

    def _tables_behind(self, view: str) -> list[str]:
        """Return the small tables or the rate groups that a view takes its rows from."""
        if view in _DERIVED_VIEWS:
            return ["annotations", "channels", "segments"]
        if view == "findings":
            return []
        if view in CATALOGUE_VIEWS:
            return [view]
        return [group for name, group in self.groups.items() if view in (name, "samples")]

    def make(self, view: str, required: ViewRequirements) -> None:
        """Create a view with at least the required rows and columns. Other names are ignored."""
        ids = required.chosen(self._recordings.ids)
        if len(ids) < len(self._recordings.ids):
            ids = sorted({*ids, *self._recordings.rewritten(self._tables_behind(view))})
        if view in _DERIVED_VIEWS:
            select = self.relations.of_parts(_DERIVED_VIEWS[view](self._recordings, ids))
        elif view in CATALOGUE_VIEWS:
            select = self.relations.of_parts(self._recordings.small_table(view, ids))
        elif view in ATTRIBUTE_SCHEMAS:
            select = self._attributes(view)
        elif view == "samples":
            select = self._samples(required, ids)
        elif view.startswith("signals_") and view in self.groups:
            select = self._signals(self.groups[view], required, ids)
        else:
            # A rate may seem unknown because its only recording is being replaced just now.
            self._recordings.check_signals([], ids if view.startswith("signals_") else [])
            return
        self._connection.execute(f"create view {quoted_name(view)} as {select}")

    def _attributes(self, view: str) -> str:
        """Return the SELECT of a view of attributes. All recordings decide the columns' types."""
        if view == "channel_attributes":
            table = typed_channel_attributes(self._recordings)
        else:
            table = typed_attributes(self._recordings)
            if table.num_columns == 1:
                table = table.slice(0, 0)
        return self.relations.of_parts(TableParts(table.schema, lambda: [table]))

    def _whole_schema(
        self, groups: Collection[str], ids: Sequence[str], names: Sequence[str] | None = None
    ) -> pa.Schema:
        """Return the columns of all recordings at these rates, or only the columns with `names`.

        The chosen `ids` matter only where some recordings are digital and others physical. Then
        the recordings of the chosen kind decide the types of the columns that they have.
        """
        recordings = self._recordings
        by_group = [recordings.signal_schemas(group) for group in groups]

        def common(schemas: Iterable[pa.Schema]) -> pa.Schema:
            return common_schema(recordings.name, schemas, sql_key, names)

        whole = common(schema for schemas in by_group for schema in schemas.values())
        chosen = next((id for id in ids for schemas in by_group if id in schemas), None)
        alike = len({id(schema) for schemas in by_group for schema in schemas.values()}) == 1
        digital = set() if alike else set(recordings.digital_ids())
        if chosen is None or not digital:
            return whole
        of_kind = common(
            schema
            for schemas in by_group
            for id, schema in schemas.items()
            if (id in digital) == (chosen in digital)
        )
        types = {sql_key(field.name): field.type for field in of_kind}
        return pa.schema({each.name: types.get(sql_key(each.name), each.type) for each in whole})

    def _scan(
        self, group: str, ids: Sequence[str], schema: pa.Schema, required: ViewRequirements
    ) -> str:
        """Return SQL that reads these recordings' tables of a rate, with `schema`'s columns."""
        recordings = self._recordings
        schemas = recordings.signal_schemas(group)
        if all_paths := recordings.parquet_paths(group, ids):
            paths = dict(zip(ids, all_paths, strict=True))
            runs = _runs_of_one_precision(ids, schemas, schema)
            return union(
                [self._scan_parquet(group, {id: paths[id] for id in run}, schema) for run in runs],
                "union all by name",
            )
        wanted = set(map(sql_key, schema.names))

        def read() -> Iterator[pa.Table]:
            for id in ids:
                columns = [name for name in schemas[id].names if sql_key(name) in wanted]
                yield from recordings.read_signals(group, id, columns, required.period)

        return self.relations.of_parts(TableParts(schema, read))

    def _scan_parquet(self, group: str, files: Mapping[str, str], schema: pa.Schema) -> str:
        """Return SQL by which DuckDB itself reads Parquet files, whose paths are given by id."""
        schemas = self._recordings.signal_schemas(group)
        ids = list(files)
        paths = list(files.values())
        alike = all(schemas[id] is schemas[ids[0]] for id in ids)
        stored = common_schema(self._recordings.name, [schemas[ids[0]]], key=str)
        if alike and set(schema) <= set(stored):
            return self.relations.of_parquet(paths, alike)
        # A stream without rows supplies the columns that the files lack, and the wider types.
        return self.relations.of_parts(TableParts(schema, lambda: (), paths), alike)

    def _signals(self, group: str, required: ViewRequirements, ids: Sequence[str]) -> str:
        """Return the SELECT of one rate group's view, such as `signals_256hz`."""
        recordings = self._recordings
        schemas = recordings.signal_schemas(group)
        recordings.check_signals([group], ids)
        ids_with_rate = [id for id in ids if id in schemas]
        whole = self._whole_schema([group], ids)
        schema = pa.schema(
            [field for field in whole if field.name in _LONG_KEYS or required.takes(field.name)]
        )
        self._check_units(ids_with_rate, group, required, by_channel=recordings.is_long)
        scan = self._scan(group, ids_with_rate, schema, required)
        return f"select {', '.join(map(quoted_name, schema.names))} from ({scan})"

    def _samples(self, required: ViewRequirements, ids: Sequence[str]) -> str:
        """Return the SELECT of the `samples` view, which has a row for each sample of any rate."""
        self._recordings.check_signals(list(self.groups.values()), ids)
        schema = _SAMPLES
        if self._recordings.is_long and self.groups:
            schema = self._whole_schema(self.groups.values(), ids, _SAMPLES.names)
        selects = []
        for group in self.groups.values():
            # Tables with the very same names are read together, so each keeps its own spelling.
            schemas = self._recordings.signal_schemas(group)
            ids_by_schema: dict[int, list[str]] = {}
            for recording_id in ids:
                if recording_id in schemas:
                    ids_by_schema.setdefault(id(schemas[recording_id]), []).append(recording_id)
            for alike_ids in ids_by_schema.values():
                if select := self._long_form(group, alike_ids, schema, required):
                    selects.append(select)
        self._check_units(ids, None, required, by_channel=True)
        if not selects:
            return self.relations.of_parts(TableParts(schema, lambda: ()))
        return f"from ({union(selects)}) where value is not null"

    def _long_form(
        self, group: str, ids: Sequence[str], long_schema: pa.Schema, required: ViewRequirements
    ) -> str | None:
        """Return a SELECT of id, channel, time and value from tables that have one schema.

        The result is None if the query needs none of their signals.
        """
        whole = self._recordings.signal_schemas(group)[ids[0]]
        if self._recordings.is_long:
            scan = self._scan(group, ids, long_schema, required)
            return f"select recording_id, channel::varchar as channel, time, value from ({scan})"
        numeric = (field.name for field in whole if is_numeric(field.type))
        names = [
            name for name in numeric if names_a_signal(name) and required.allows("channel", name)
        ]
        if not names:
            return None
        kept = {"recording_id", "time", *names}
        schema = pa.schema([field for field in whole if field.name in kept])
        channels = ", ".join(map(quoted_text, names))
        values = ", ".join(f"t.{quoted_name(name)}::double" for name in names)
        return (
            f"select recording_id, unnest([{channels}]) as channel, time, unnest([{values}]) as "
            f"value from ({self._scan(group, ids, schema, required)}) t"
        )

    def _check_units(
        self, ids: Sequence[str], group: str | None, required: ViewRequirements, by_channel: bool
    ) -> None:
        """Warn if the query reads signals of one name in several units.

        A `group` of None means all rates. With `by_channel`, signals are rows with a `channel` and
        a `value`, and not columns.
        """
        if len(ids) < 2 or (by_channel and not required.takes("value")):
            return
        channels = self.relations.of_parts(self._recordings.small_table("channels", ids))
        found = self._connection.execute(
            f"select distinct column_name, unit, rate_group from ({channels}) "
            "where column_name is not null order by all"
        ).fetchall()
        spellings: dict[str, str] = {}
        names_and_units = []
        for name, unit, rate_group in found:
            is_read = required.allows("channel", name) if by_channel else required.takes(name)
            if is_read and group in (None, rate_group):
                first_spelling = spellings.setdefault(name.casefold(), name)
                names_and_units.append((first_spelling, unit))
        warn_of_mixed_units("The query", names_and_units)
