"""A live forecast goes on past a bad cell or a wandering clock."""

from dataclasses import replace
from itertools import cycle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vipfast
from vipfast import VipfastError
from vipfast.cli import main
from vipfast.data.feed.window import Feed
from vipfast.errors import collecting_warnings


@pytest.fixture(scope="module")
def recent(survey, compact):
    return survey.to_frame()[compact.sensors].bfill().iloc[-40:-26].rename_axis("time").round(1)


def predicted(model, frame):
    with collecting_warnings() as said:
        return model.predict(frame), " | ".join(said)


def moved(frame, seconds):
    return frame.set_axis(frame.index + pd.to_timedelta(np.resize(seconds, len(frame)), "s"))


def as_long(frame):
    return frame.melt(ignore_index=False, var_name="id")


@pytest.mark.parametrize("layout", [lambda frame: frame, as_long], ids=["wide", "long"])
def test_a_bad_cell_counts_as_missing(compact, compact_file, recent, layout, tmp_path, capsys):
    broken, blank = recent.astype(object), recent.copy()
    broken.iloc[[3, -1], 0], blank.iloc[[3, -1], 0] = "ERR", np.nan
    forecast, said = predicted(compact, layout(broken))
    pd.testing.assert_frame_equal(forecast, compact.predict(blank))
    assert "holds 'ERR', which is not a number; it counts as missing" in said
    layout(broken).to_csv(file := tmp_path / "recent.csv")
    assert main(["predict", str(compact_file), str(file)]) == 0
    assert "'ERR'" in capsys.readouterr().err
    with pytest.raises(VipfastError, match="list it with --missing"):
        vipfast.read(file)


def test_a_feed_with_no_number_is_refused(compact, recent):
    with pytest.raises(VipfastError, match="km/h', which is not a number"):
        compact.predict(recent.astype(str) + " km/h")


@pytest.mark.parametrize("seconds", [[20, -20], [-2], [0, 0, 20], [5, 50, 31, 44], [-59, 59, 0]])
@pytest.mark.parametrize("layout", [lambda frame: frame, as_long], ids=["wide", "long"])
def test_jitter_is_undone(compact, recent, seconds, layout):
    forecast, said = predicted(compact, moved(layout(recent), seconds))
    pd.testing.assert_frame_equal(forecast, compact.predict(recent))
    assert said == f"moved times by up to {max(map(abs, seconds))} s onto the 5min clock"


@pytest.mark.parametrize("row", [0, 6, -1])
def test_a_row_far_off_the_clock_is_left_out(compact, recent, row):
    extra = moved(recent.iloc[[row]] * 2, 140)
    forecast, said = predicted(compact, pd.concat([recent, extra]).sort_index())
    pd.testing.assert_frame_equal(forecast, compact.predict(recent))
    assert said == "1 times lie too far off the 5min clock; their rows count as missing"


def test_one_sensor_far_off_the_clock_is_left_out(compact, recent):
    late = compact.sensors[0]
    rows = [as_long(recent.drop(columns=late))] * 2 + [moved(as_long(recent[[late]]), 130)]
    forecast, said = predicted(compact, pd.concat(rows))
    expected, _ = predicted(compact, recent.assign(**{late: np.nan}))
    pd.testing.assert_frame_equal(forecast, expected)
    assert "14 times lie too far off" in said


@pytest.mark.parametrize(
    ("start", "rows"), [("00:30", 12), ("01:30", 12), ("23:30", 24), ("23:30", 40)]
)
@pytest.mark.parametrize("jitter", [[0], [0, 9, 4]])
@pytest.mark.parametrize(
    "layout", [lambda x: x, lambda x: x[::-1], as_long], ids=["wide", "reversed", "long"]
)
def test_local_times_are_read_rightly_when_the_clocks_go_back(compact, start, rows, jitter, layout):
    model = compact._model
    feed = Feed(replace(model, reading=replace(model.reading, timezone="Europe/Berlin")))
    day = "2024-10-26" if start > "12" else "2024-10-27"
    times = pd.date_range(f"{day} {start}Z", periods=rows, freq="5min").tz_convert("Europe/Berlin")
    table = pd.DataFrame(np.arange(3.0 * rows).reshape(-1, 3), times, compact.sensors)
    with collecting_warnings():
        values, found = feed.latest(layout(moved(table, jitter).tz_localize(None)))
    assert found[11] == times[-1]
    np.testing.assert_array_equal(values, table[-12:])


@pytest.mark.parametrize("minutes", [1, 2, 3, 4, 6, 10, 15])
@pytest.mark.parametrize("jitter", [0, 9])
def test_another_step_is_no_jitter(compact, recent, minutes, jitter):
    times = pd.date_range(recent.index[0], periods=len(recent), freq=f"{minutes}min")
    with pytest.raises(VipfastError, match=f"step of {minutes}min"):
        predicted(compact, moved(recent.set_axis(times), [0, jitter]))


def feeds_of(model, **options):
    """One that goes by schemas, and one that works each layout out."""
    feeds = [Feed(replace(model, reading=replace(model.reading, **options))) for _ in range(2)]
    feeds[1].reader.schemas = []
    return feeds


@pytest.fixture(scope="module")
def feeds(compact):
    return feeds_of(compact._model)


def assert_agree(feeds, text):
    """Return whether the text could be read."""
    outcomes = []
    for feed in feeds:
        with collecting_warnings() as said:
            try:
                values, times = feed.latest_posted(text.encode(), 1 << 20)
                outcomes.append((values.tobytes(), list(times), said))
            except VipfastError:
                outcomes.append(None)
    assert outcomes[0] == outcomes[1]
    return bool(outcomes[0])


@given(
    place=st.floats(0, 1),
    removed=st.integers(0, 3),
    added=st.text("019,.+-eE: TZNan\r\n", max_size=3),
)
def test_the_schema_changes_nothing_in_a_damaged_table(feeds, recent, place, removed, added):
    text = recent.to_csv()
    at = int(place * len(text))
    assert_agree(feeds, text[:at] + added + text[at + removed :])


@given(empty=st.lists(st.integers(0, 41)), cell=st.sampled_from(["", "nan", "1e50", "-.5e1"]))
def test_it_takes_empty_and_extreme_cells_anywhere(feeds, recent, empty, cell):
    cells = recent.to_numpy().astype(str)
    cells.flat[empty] = cell
    text = pd.DataFrame(cells, recent.index, recent.columns).to_csv()
    assert assert_agree(feeds, text)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"timezone": "Europe/Berlin", "timezone_given": True},
        {"timezone": "+01:00", "dayfirst": True, "yearfirst": False},
        {"where": {"Hour": "1"}, "drop": ["date"]},
        {"id": "station id,lane", "value": "value"},
        {"time": "timestamp", "time_column": "timestamp"},
    ],
    ids=str,
)
def test_nor_under_any_header_and_options(compact, recent, options):
    feeds, taken = feeds_of(compact._model, **options), 0
    others = ["hour", "timestamp", "station id", "value", "status", "", "08:00", "tz", "period"]
    names = ["time", "", "date", "time utc", "when"]
    for name, other, zone in zip(cycle(names), others * 3, cycle([None, "+02:00"])):
        table = recent.assign(**{other: np.arange(len(recent)) % 3}).tz_localize(zone)
        taken += assert_agree(feeds, table.to_csv(index_label=name))
    assert taken > 3
