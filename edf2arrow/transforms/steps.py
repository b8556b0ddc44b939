"""The one order in which `convert`, `edit`, `features`, `epochs` and `plot` apply transforms."""

from collections.abc import Iterable, Iterator, Sequence

from edf2arrow.errors import OptionError, warn
from edf2arrow.model.feed import Feed, with_inputs
from edf2arrow.model.naming import ChannelKey, matches
from edf2arrow.sources.scoring.own_rows import Companion
from edf2arrow.text import abbreviate, plural
from edf2arrow.transforms import annotation_edits, channels, filters, gaps, slices
from edf2arrow.transforms.corrections import corrected
from edf2arrow.transforms.montage.absent import handle_absent
from edf2arrow.transforms.options import TransformOptions
from edf2arrow.transforms.unit_conversion import to_units


def apply_transforms(
    feed: Feed, options: TransformOptions, companions: Sequence[Companion]
) -> Feed:
    """Wrap a feed in the transforms that the options ask for, and add its scoring files' events."""
    feed = with_inputs(feed, input_paths(options, companions))
    feed = corrected(feed, options.start_time, options.out_of_range)
    if options.triggers:
        feed = annotation_edits.with_triggers(feed, options.trigger_mask)
    for companion in companions:
        feed = annotation_edits.with_scoring(feed, companion, options.scoring_format)
    for start, end in options.pair:
        feed = annotation_edits.PairedAnnotations(feed, start, end)
    if options.code_channels:
        feed = channels.as_codes(feed, _indexes(feed, options, options.code_channels))
    feed, to_filter = _choose_signals(feed, options)
    if options.to_units:
        feed = to_units(feed, options.to_units)
    for design in options.filter_designs:
        feed = filters.Filtered(feed, design, to_filter)
    if options.resample:
        from edf2arrow.transforms.resampling import Resampled

        feed = Resampled(feed, options.resample)
    feed = _cut_to_window(feed, options)
    if options.fill_gaps:
        feed = gaps.fill_gaps(feed)
    if options.keep_annotations is not None:
        feed = annotation_edits.FilteredAnnotations(feed, options.keep_annotations, keep=True)
    if options.anonymize:
        from edf2arrow.transforms.anonymize.anonymous import Anonymous

        feed = Anonymous(feed, options.keep, options.keep_attributes, options.key)
    return feed


def input_paths(options: TransformOptions, companions: Sequence[Companion]) -> list[str]:
    """List the files beside the recording that the transforms read. No output may replace them."""
    paths = [companion.path for companion in companions if companion.path]
    if options.channel_map:
        paths.append(options.channel_map.path)
    return paths


def _resolve_keys(
    feed: Feed, options: TransformOptions, keys: Iterable[ChannelKey]
) -> Iterator[ChannelKey]:
    """Turn names from the channel map into indexes, and split texts that list several keys.

    A key that names a signal as it stands is never split, even if it holds a comma.
    """
    for key in keys:
        if matches(feed.header, feed.columns, key) or not isinstance(key, str):
            yield key
            continue
        renamed = [
            signal.index
            for signal in feed.header.channels
            if options.label_map.name(signal.label) == key.strip()
        ]
        if renamed:
            yield from renamed
        elif "," in key:
            parts = [part for part in key.split(",") if part.strip()]
            yield from _resolve_keys(feed, options, parts)
        else:
            yield key


def _indexes(feed: Feed, options: TransformOptions, keys: Iterable[ChannelKey]) -> list[int]:
    """Find the signals that an option names. One that is absent is an error, unless `missing`."""
    return [
        channels.one_named(feed, key).index
        for key in _resolve_keys(feed, options, keys)
        if options.missing == "error" or matches(feed.header, feed.columns, key)
    ]


def _excluded(feed: Feed, options: TransformOptions) -> list[int]:
    """Find the signals that `exclude` names. A label that several signals have names them all."""
    indexes = []
    for key in _resolve_keys(feed, options, options.exclude):
        found = matches(feed.header, feed.columns, key)
        indexes += [signal.index for signal in found] or _indexes(feed, options, [key])
    return indexes


def _bad_channels(feed: Feed, options: TransformOptions, chosen: Sequence[int]) -> list[int]:
    """Find the chosen signals that `drop_bad` makes missing, and refuse if one is needed."""
    if not options.drop_bad:
        return []
    attributes = feed.attributes
    if not any("status" in values for values in attributes.channels.values()):
        warn(f"{feed.name} has no status of its channels, so --drop-bad drops none. See --bids.")
    signals = [signal for signal in feed.header.channels if signal.index in chosen]
    bad = [signal for signal in signals if channels.is_bad(attributes, signal)]
    if bad:
        labels = abbreviate([repr(signal.label) for signal in bad])
        if len(bad) == len(signals):
            raise OptionError(f"{feed.name}: --drop-bad leaves no channel. Bad are {labels}.")
        if options.channels is not None and options.missing == "error":
            raise OptionError(
                f"{feed.name}: --channels names {labels}, which --drop-bad counts as missing. "
                "Give --missing skip or null."
            )
    return [signal.index for signal in bad]


def _absent_channels(
    feed: Feed, options: TransformOptions, excluded: Sequence[int], bad: Sequence[int]
) -> dict[int, str]:
    """Find the wanted channels that are absent or bad, by their positions in the result."""
    keys: Sequence[ChannelKey] = options.channels or ()
    if bad and options.channels is None and options.missing == "null":
        keys = [signal.index for signal in feed.header.channels]
    # This ordered set has the index of each signal that is kept, and the name of each absent one.
    wanted: dict[ChannelKey, None] = {}
    for key in _resolve_keys(feed, options, keys):
        found = matches(feed.header, feed.columns, key)
        if not found:
            wanted[options.label_map.name(str(key)) or str(key).strip()] = None
        elif found[0].index in bad:
            wanted[options.label_map.name(found[0].label) or found[0].label] = None
        elif found[0].index not in excluded:
            wanted[found[0].index] = None
    return {position: name for position, name in enumerate(wanted) if isinstance(name, str)}


def _choose_signals(feed: Feed, options: TransformOptions) -> tuple[Feed, list[int] | None]:
    """Select, rename and derive signals. Also return those to filter, or None for the default."""
    original = feed
    excluded = _excluded(feed, options)
    if options.channels is None:
        chosen = [signal.index for signal in feed.header.channels]
    else:
        chosen = _indexes(feed, options, options.channels)
    chosen = [index for index in chosen if index not in excluded]
    bad = _bad_channels(feed, options, chosen)
    if options.channels is not None or excluded or bad:
        feed = channels.select(feed, [index for index in chosen if index not in bad])
    feed = options.label_map.apply(feed)
    if options.montage:
        from edf2arrow.transforms.montage.derivation import montage

        feed = montage(feed, options.montage, options.missing)
    else:
        absent = _absent_channels(original, options, excluded, bad)
        feed = handle_absent(feed, absent, options.missing)
    if not options.filter_channels:
        return feed, None
    # After a montage, the signals to filter are named by its entries.
    named = _indexes(feed if options.montage else original, options, options.filter_channels)
    return feed, [signal.index for signal in feed.sampled_signals if signal.index in named]


def _cut_to_window(feed: Feed, options: TransformOptions) -> Feed:
    """Cut a feed to `start` and `stop`, and refuse a window that misses all of its samples."""
    part = slices.window(feed, options.start, options.stop)
    if (
        part is feed
        or not feed.sampled_signals
        or not feed.timeline.segments
        or part.timeline.segments
    ):
        return part
    first, last = map(float, feed.timeline.bounds)
    message = f"{feed.name} has no samples in that window; it runs from {first:g} to {last:g} s"
    if gaps := len(feed.timeline.segments) - 1:
        message += f", with {plural(gaps, 'gap')} that `info` shows"
    raise OptionError(f"{message}.")
