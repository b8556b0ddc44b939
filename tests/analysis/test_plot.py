"""What the pictures hold."""

from pathlib import Path

import numpy as np
import pytest

import edf2arrow as ea
from helpers import lake_of
from makers import event, make, night, plain, signal, stamp


def labels(axes):
    return [label.get_text() for label in axes.get_yticklabels()]


def test_stages_events_and_traces_have_a_panel_each_and_gaps_break_the_line():
    stages, events, traces = ea.open(night(onsets=[0, 1, 5, 6])).plot().axes
    assert (labels(stages)[:2], labels(events), labels(traces)) == (
        ["W", "R"],
        ["Lights off", "Spindle@@C3"],
        ["C3", "C4", "Resp"],
    )
    assert labels(traces.child_axes[0])[2].endswith(" mV")
    times = traces.lines[2].get_xdata()
    (place,) = np.flatnonzero(np.isnan(times[1:])) + 1
    assert times[[place - 1, place + 1]].tolist() == [1.9, 5]


def test_the_envelope_is_small_and_keeps_a_single_spike():
    samples = np.zeros(3_000_000, int)
    samples[1_234_567] = 900
    (line,) = ea.open(plain(samples, 1000)).plot().axes[0].lines
    assert len(line.get_xdata()) < 4000
    assert line.get_xdata()[np.nanargmin(line.get_ydata())] * 60 == pytest.approx(1234.567, abs=2)


@pytest.mark.parametrize(
    ("ending", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")]
)
def test_text_from_the_file_is_drawn_as_text(cli, ending, start):
    content = make(
        [signal(r"$\frac$ <a>", [1, 2], 2)], lists=[stamp(0) + event(0, "$x^$ 日本 \x1b")]
    )
    lake_of(content, "lake", id="a")
    cli("plot", "lake", f"out.{ending}", "--id", "a")
    assert Path(f"out.{ending}").read_bytes().startswith(start)


def test_annotations_alone_and_nothing_at_all():
    hypnogram = make(
        [],
        lists=[stamp(0) + event(0, "Sleep stage W", 30) + event(30, "Sleep stage 2", 60)],
        duration=0,
    )
    (axes,) = ea.open(hypnogram).plot().axes
    assert axes.lines[0].get_ydata().tolist() == [0, 0, 3, 3]
    assert ea.open(night()[:1280]).plot()._repr_png_().startswith(b"\x89PNG")


def minutes(count, *, onsets=None, **fields):
    """A recording of one-minute records, from 2021-03-05 22:10:05 unless told otherwise."""
    lists = onsets and [stamp(onset) for onset in onsets]
    signals = [signal("A", np.arange(count) % 7, 1)]
    return ea.open(make(signals, duration=60, lists=lists, kind="D", **fields))


def ticks(axes):
    """The x coordinate of each label."""
    return {label.get_text(): label.get_position()[0] for label in axes.get_xticklabels()}


def test_a_night_has_ticks_at_full_hours_and_a_date_for_each_day():
    (axes,) = minutes(480).plot().axes
    assert list(ticks(axes))[:3] == ["23:00\n2021-03-05", "00:00\n2021-03-06", "01:00"]
    assert ticks(axes)["01:00"] * 3600 == pytest.approx(2 * 3600 + 49 * 60 + 55)
    assert axes.get_xlabel() == "Time of day (recording started 2021-03-05 22:10:05)"


@pytest.mark.parametrize(("count", "end"), [(10, 540), (40, 39), (181, 3)])
def test_x_coordinates_are_elapsed_seconds_minutes_or_hours_whatever_the_ticks(count, end):
    (axes,) = minutes(count).plot().axes
    assert axes.lines[0].get_xdata()[[1, -1]].tolist() == [0, end]
    axes.ticklabel_format(axis="x", style="plain")


def test_the_clock_counts_gaps_and_a_start_within_a_second():
    (axes,) = minutes(2, onsets=[0.25, 4 * 86_400 + 0.25]).plot().axes
    assert list(ticks(axes))[:3] == ["00:00\n2021-03-06", "12:00", "00:00\n2021-03-07"]
    assert ticks(axes)["00:00\n2021-03-06"] * 3600 == pytest.approx(6594.75, abs=1e-6)


def test_a_window_has_the_clock_if_it_is_long_itself():
    (long,) = minutes(480).slice(7200, 10_800).plot().axes
    assert ticks(long)["00:20"] * 60 == pytest.approx(7795)
    (short,) = minutes(480).slice(7200, 7500).plot().axes
    assert short.get_xlabel() == "Time (s) since 2021-03-05 22:10:05"
    assert ticks(short)["7300"] == 7300


def test_the_ticks_follow_a_zoom():
    (axes,) = minutes(480).plot().axes
    axes.set_xlim(0, 1 / 60)
    assert list(ticks(axes))[1:3] == ["22:10:10", "22:10:15"]
    axes.set_xlim(0, 1 / 3600)
    assert ticks(axes)["22:10:05.500"] * 3600 == pytest.approx(0.5)


def test_a_start_that_is_unknown_or_was_removed_gives_no_clock():
    hidden = minutes(3000).anonymize()
    ea.write_edf(hidden, "whole.edf")
    ea.write_edf(hidden.slice(3600), "later.edf")
    ea.write_edf(hidden.slice(90_000), "next_day.edf")
    for recording in (
        hidden,
        hidden.anonymize(keep="time"),
        minutes(480, date="99.99.99", recording=""),
        *map(ea.open, ["whole.edf", "later.edf", "next_day.edf"]),
    ):
        (axes,) = recording.plot().axes
        assert axes.get_xlabel() == "Time (h)"
        assert ":" not in "".join(ticks(axes))


def test_a_time_of_day_that_was_kept_is_shown_without_a_date():
    (axes,) = minutes(480).anonymize(keep="time").plot().axes
    assert list(ticks(axes))[:2] == ["23:00\nday 1", "00:00\nday 2"]
    assert "1985" not in axes.get_xlabel()


def test_times_beyond_the_calendar_are_shown_as_elapsed():
    (axes,) = minutes(2, onsets=[0, 10**12]).plot().axes
    assert axes.get_xlabel().startswith("Time (h)")
