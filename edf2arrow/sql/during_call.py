"""What DuckDB's parse of a query says of its spans: a call of `during`, or a plain range join."""

import json
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from edf2arrow.sql.parse_tree import Node, is_understood, nodes_of, parse, tables_named
from edf2arrow.sql.parsed_query import _conjuncts
from edf2arrow.sql.relations import quoted_name, sql_key

_RANGES = re.compile(r"COMPARE_(LESS|GREATER|BETWEEN).*")
# Conditions that are made of these give the same answer each time that they are asked.
_STABLE_VALUES = ("COLUMN_REF", "CONSTANT", "PARAMETER", "CAST", "TYPE")
_STABLE_OPERATORS = ("COMPARISON", "BETWEEN", "CONJUNCTION", "OPERATOR")
_STABLE_FUNCTIONS = ("~~", "~~*", "!~~", "!~~*", "lower", "upper", "contains", "starts_with")


def _full_parse(connection: Any, text: str) -> Node:
    """Return the whole parse, which can be turned into SQL again, unlike a shortened one."""
    ((parsed,),) = connection.execute("select json_serialize_sql(?::varchar)", [text]).fetchall()
    tree: Node = json.loads(parsed)
    return tree


def _meaning(node: Node) -> str:
    """Return a text that is equal for two parses that differ only in their places in a query."""
    return re.sub(r'"query_location\w*": \d+', "", json.dumps(node))


def _tables(tree: Any) -> list[str]:
    """Return the name of each table that a part of a query reads, as often as it does."""
    return [sql_key(n["table_name"]) for n in nodes_of(tree) if n.get("type") == "BASE_TABLE"]


def _column_names(tree: Any) -> set[str]:
    nodes = nodes_of(tree)
    return {sql_key(n["column_names"][-1]) for n in nodes if n.get("class") == "COLUMN_REF"}


def _is_stable(node: Node) -> bool:
    if node.get("class") == "FUNCTION":
        return node["function_name"] in _STABLE_FUNCTIONS
    return node.get("class") in (None, *_STABLE_VALUES, *_STABLE_OPERATORS)


def _conditions(nodes: list[Node], call: Node) -> list[Node]:
    """Return the terms of a WHERE that each row of the call must pass, and that are stable."""
    if call.get("sample") or call.get("column_name_alias"):
        return []
    if call.get("with_ordinality") == "WITH_ORDINALITY":
        return []
    for select in nodes:
        if select.get("type") == "SELECT_NODE" and not select.get("sample"):
            table = select["from_table"]
            while table.get("join_type") in ("INNER", "LEFT") and table["ref_type"] == "REGULAR":
                table = {} if table.get("sample") or table.get("alias") else table["left"]
            if table is call:
                terms = _conjuncts(select.get("where_clause"))
                return [term for term in terms if all(map(_is_stable, nodes_of(term)))]
    return []


@dataclass
class DuringCall:
    """A query's only call of `during`, whose spans can be found before the query runs."""

    signals: str
    spans: str
    alias: str
    # The spans may come from these CTEs, which nothing else in the query reads.
    ctes: list[Node]
    conditions: list[Node]
    parameters: Any

    def _select(self, connection: Any, conditions: list[Node]) -> tuple[str, dict[str, Any]]:
        """Return the SQL and the parameters that select the spans that pass some conditions."""
        where = f"where {' and '.join(['x'] * len(conditions))}" if conditions else ""
        spans = f"{quoted_name(self.spans)} as {quoted_name(self.alias)}"
        tree = _full_parse(connection, f"select * from {spans} {where}")
        select = tree["statements"][0]["node"]
        select["cte_map"] = {"map": self.ctes}
        if len(conditions) == 1:
            select["where_clause"] = conditions[0]
        elif conditions:
            select["where_clause"]["children"] = conditions
        deserialize = "select json_deserialize_sql(?::json)"
        ((text,),) = connection.execute(deserialize, [json.dumps(tree)]).fetchall()
        if _meaning(_full_parse(connection, text)["statements"][0]["node"]) != _meaning(select):
            raise ValueError("DuckDB does not write this query back as it was.")
        given = self.parameters or {}
        if not isinstance(given, Mapping):
            given = {str(number): value for number, value in enumerate(given, start=1)}
        used = [node["identifier"] for node in nodes_of(select) if node.get("class") == "PARAMETER"]
        return text, {key: given[key] for key in used}

    def store_spans(self, connection: Any, table: str, signal_names: Collection[str]) -> bool:
        """Put the spans that the query can use into a new table, or tell that this cannot be done.

        The table numbers them in a column `_span`.
        `signal_names` are the signals' columns, which hide the spans' columns of the same names.
        """
        import duckdb

        try:
            text, parameters = self._select(connection, [])
            described = connection.execute(f"describe {text}", parameters).fetchall()
            types = {sql_key(name): kind for name, kind, *_ in described}
            has_text_ids = re.match("VARCHAR|ENUM", types["recording_id"])
            if not has_text_ids or not {"onset", "duration"} <= types.keys():
                return False
            # A name such as `time_1` may stand for a hidden column.
            own = {name for name in types if not re.search(r"_\d+$", name)}.difference(signal_names)
            terms = [term for term in self.conditions if _column_names(term) <= own]
            text, parameters = self._select(connection, terms)
            connection.execute(f"describe {text}", parameters)
        except (duckdb.Error, LookupError, TypeError, ValueError):
            # If the query is at fault, its general form will say so in the user's own words.
            return False
        connection.execute(
            f"create temp table {table} as select *, row_number() over () as _span from ({text})",
            parameters,
        )
        return True


def only_call(connection: Any, text: str, parameters: Any) -> DuringCall | None:
    """Return the call of `during` in a SELECT that has one, and that we understand fully."""
    tree = parse(connection, text)
    if not tree or not all(map(is_understood, nodes_of(tree))) or "collate" in text.lower():
        return None
    query = _full_parse(connection, text)["statements"][0]["node"]
    nodes = list(nodes_of(query))
    calls = [node for node in nodes if len(tables_named(node)) == 2]
    has_inner_ctes = any((node.get("cte_map") or {}).get("map") for node in nodes[1:])
    if len(calls) != 1 or has_inner_ctes:
        return None
    call = calls[0]
    signals, spans = tables_named(call)
    ctes = query["cte_map"]["map"]
    cte_names = [sql_key(cte["key"]) for cte in ctes]
    count = cte_names.index(spans) + 1 if spans in cte_names else 0
    earlier = ctes[:count]
    # The spans' CTEs may be random, so nothing may evaluate them a second time.
    read_by_the_rest = _tables([ctes[count:], query | {"cte_map": None}])
    if (
        signals in (spans, *cte_names, *_tables(query))
        or {*cte_names[:count]} & {*read_by_the_rest}
        or {*cte_names[count:]} & {*_tables(earlier)}
        or any(node is call for node in nodes_of(earlier))
    ):
        return None
    alias = call.get("alias") or "during"
    return DuringCall(signals, spans, alias, earlier, _conditions(nodes, call), parameters)


def joins_by_range(connection: Any, text: str) -> bool:
    """Tell whether a query bounds `time` by a span's `onset`, other than in an ASOF join."""
    # A join that is written out with buckets is fast already.
    if "onset" not in text.lower() or "bucket" in text.lower():
        return False
    nodes = list(nodes_of(parse(connection, text)))
    if any(node.get("ref_type") == "ASOF" for node in nodes):
        return False
    ranges = (node for node in nodes if _RANGES.fullmatch(str(node.get("type"))))
    return any({"time", "onset"} <= _column_names(node) for node in ranges)
