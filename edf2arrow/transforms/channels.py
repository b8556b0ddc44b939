"""Choosing and renaming signals."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from edf2arrow.edf.header import Signal
from edf2arrow.errors import OptionError
from edf2arrow.model.feed import Derived, Feed
from edf2arrow.model.naming import ChannelKey, column_names
from edf2arrow.model.provenance import SourceRelation

Channels = ChannelKey | Iterable[ChannelKey]


def as_list(keys: Channels) -> list[ChannelKey]:
    return list(keys) if isinstance(keys, Iterable) and not isinstance(keys, str) else [keys]


def select(feed: Feed, keys: Channels) -> Feed:
    chosen = list({signal.index: signal for signal in map(feed.signal, as_list(keys))}.values())
    if tuple(chosen) == feed.header.channels:
        return feed
    result = Derived(feed, f"select {[signal.index for signal in chosen]}")
    result.set_channels(chosen)
    result.columns = {s.index: feed.columns[s.index] for s in chosen if s.samples_per_record}
    return result


def drop(feed: Feed, keys: Channels) -> Feed:
    dropped = {feed.signal(key).index for key in as_list(keys)}
    return select(feed, [s.index for s in feed.header.channels if s.index not in dropped])


def with_safe_names(feed: Feed) -> Feed:
    result = Derived(feed, None, SourceRelation.SAME)
    result.columns = column_names(feed.header.channels, safe=True)
    return result


def fold(label: str) -> str:
    """A label in lower case and with single spaces, for comparing."""
    return " ".join(label.casefold().split())


def by_index(feed: Feed, mapping: Mapping[ChannelKey, str]) -> dict[int, str]:
    """The mapping by signal index. Labels match whatever their case and padding."""
    folded: dict[str, list[Signal]] = {}
    for signal in feed.header.channels:
        folded.setdefault(fold(signal.label), []).append(signal)
    result = {}
    for key, value in mapping.items():
        alike = folded.get(fold(key), []) if isinstance(key, str) else []
        result[(alike[0] if len(alike) == 1 else feed.signal(key)).index] = value.strip()
    return result


def rename(feed: Feed, names: Mapping[ChannelKey, str]) -> Feed:
    if not (new := by_index(feed, names)):
        return feed
    channels = [replace(s, label=new.get(s.index, s.label)) for s in feed.header.channels]
    by_label: dict[str, Signal] = {}
    for signal in channels:
        other = by_label.setdefault(fold(signal.label), signal)
        if other is not signal and (signal.index in new or other.index in new):
            first, second = feed.own([other, signal])
            raise OptionError(
                f"{feed.name}: both {first.label!r} (signal {first.index}) and {second.label!r} "
                f"(signal {second.index}) would be named {signal.label!r}. Give one another name, "
                "or exclude it."
            )
    if tuple(channels) == feed.header.channels:
        return feed
    result = Derived(feed, f"rename {new}", SourceRelation.RESTATED)
    result.set_channels(channels)
    result.columns = column_names(channels)
    return result
