"""POST /forecast gives what `predict` gives."""

import csv
import gzip
import io
import json
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from clients import ask, python_after
from helpers import forecaster, frame_of, quick_fit
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import vipfast
from harness.servers import vipfast_server
from vipfast.backends.random_model import random_model
from vipfast.cli import main
from vipfast.data.output import answer_csv, frame_csv
from vipfast.forecast.prediction import PARTS
from vipfast.serve import tables


@pytest.fixture(scope="module")
def recent(survey, compact):
    frame = survey.to_frame()[compact.sensors].tail(15).rename_axis("time").round(1)
    frame.iloc[3, 1] = np.nan
    return frame


def bodies_of(recent):
    long = recent.melt(ignore_index=False, var_name="id").reset_index().astype({"time": str})
    wide = recent.reset_index().astype({"time": str})
    as_json = {
        f"{shape} JSON {name}": (
            table.to_json(orient="records") if name == "rows" else json.dumps(table.to_dict("list"))
        )
        for shape, table in (("wide", wide), ("long", long))
        for name in ("rows", "columns")
    }
    return as_json | {
        "wide CSV": recent.to_csv(),
        "long CSV": long.sample(frac=1, random_state=0).to_csv(index=False),
        "European CSV": recent.to_csv(sep=";", decimal=",").encode("utf-16"),
    }


def post(server, body, query="", kind="text/csv", **headers):
    return ask(server, f"/forecast{query}", body, content_type=kind, **headers)


def test_every_layout_gives_predicts_forecast_and_bounds(city, compact, recent):
    expected = compact.predict(recent, level=80)
    for name, body in bodies_of(recent).items():
        kind = "application/json" if "JSON" in name else "text/csv; charset=utf-8"
        answer = post(city, body, "?level=80", kind).json()
        assert (answer["level"], answer["warnings"]) == (80, []), name
        assert answer["locations"] == compact.locations
        assert pd.DatetimeIndex(answer["times"]).equals(expected.index)
        for part in ("forecast", "lower", "upper"):
            np.testing.assert_allclose(answer[part], expected[part], rtol=1e-6, err_msg=name)


@pytest.mark.parametrize("level", [None, "90"])
def test_csv_is_what_the_predict_command_prints(
    city, compact_file, recent, level, tmp_path, capsys
):
    recent.to_csv(tmp_path / "recent.csv")
    main(
        [
            "predict",
            str(compact_file),
            str(tmp_path / "recent.csv"),
            *["--level", level] * bool(level),
        ]
    )
    reply = post(city, recent.to_csv(), f"?level={level}" * bool(level), accept="text/csv, */*")
    assert reply.headers["content-type"].startswith("text/csv")
    assert reply.body.decode() == capsys.readouterr().out


@pytest.mark.parametrize("level", [None, 90])
def test_locations_are_answered_alone_and_in_order(city, compact, recent, level):
    ids = compact.locations[5:1:-2]
    query = f"?locations={','.join(ids)}" + f"&level={level}" * bool(level)
    expected = compact.subset(ids).predict(recent, level)
    answer = post(city, recent.to_csv(), query).json()
    assert (answer["locations"], answer["model"]) == (ids, compact.fingerprint)
    found = np.hstack([answer[part] for part in ("forecast", "lower", "upper") if part in answer])
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    printed = pd.read_csv(io.BytesIO(post(city, recent.to_csv(), query, accept="text/csv").body))
    assert list(printed["id"][:2] if level else printed.columns[1:]) == ids
    for wrong in ("nowhere", "", f"{ids[0]},{ids[0]}", "a%0Db", f"{ids[0]}&locations={ids[1]}"):
        assert post(city, recent.to_csv(), f"?locations={wrong}").status == 400


def test_a_bad_cell_and_jitter_are_named_and_the_forecast_goes_on(city, compact, recent):
    broken, blank = recent.astype(object), recent.copy()
    broken.iloc[-2, 0], blank.iloc[-2, 0] = "ERR", np.nan
    broken.index += pd.to_timedelta(np.resize([20, -20, 3], len(recent)), "s")
    answer = post(city, broken.to_csv()).json()
    np.testing.assert_allclose(answer["forecast"], compact.predict(blank), rtol=1e-6)
    assert ["'ERR'" in answer["warnings"][0], "20 s" in answer["warnings"][1]] == [True, True]


def test_a_serving_install_answers_as_a_full_one(city, compact_file, recent):
    absent = "sys.modules.update(dict.fromkeys(['scipy', 'torch', 'pyarrow', 'tqdm', 'holidays']))"
    with vipfast_server(compact_file, python=python_after(absent)) as server:
        for name, body in bodies_of(recent).items():
            kind = "application/json" if "JSON" in name else "text/csv"
            ours, full = (post(each, body, "?level=80", kind).json() for each in (server, city))
            assert (ours["times"], ours["warnings"]) == (full["times"], []), name
            np.testing.assert_allclose(ours["upper"], full["upper"], rtol=1e-6, err_msg=name)


@given(
    numbers=arrays(np.float32, (3, 2, 4), elements=st.floats(width=32, allow_nan=False)),
    parts=st.sampled_from([1, 3]),
    zone=st.sampled_from([None, "Asia/Kolkata"]),
    step=st.sampled_from(["1D", "5min"]),
)
def test_the_servers_csv_is_the_commands(numbers, parts, zone, step):
    ids, times = ["a\rb", '=say "hi"', "x,y\n", "é"], pd.date_range("2024", None, 2, step, zone)
    groups = [pd.DataFrame(part, times, ids) for part in numbers]
    table = groups[0] if parts == 1 else pd.concat(groups, axis=1, keys=PARTS)
    text = answer_csv(times, ids, dict(zip(PARTS, numbers[:parts], strict=False)), tables._rows)
    assert text == frame_csv(table)
    rows = list(csv.reader(io.StringIO(text.decode(), newline="")))
    assert (rows[0][1:] if parts == 1 else [row[1] for row in rows[1:5]]) == [
        ids[0],
        f"'{ids[1]}",
        *ids[2:],
    ]
    found = np.float32([row[-parts if parts > 1 else 1 :] for row in rows[1:]])
    np.testing.assert_array_equal(found.ravel(), np.stack(numbers[:parts], axis=2).ravel())


def test_a_carriage_return_in_an_id_does_not_split_a_row(tmp_path):
    model = random_model("compact", 4, 2)
    (ours := forecaster(replace(model, ids=["a\rb", "c\r\nd", "e", "f"]))).save(tmp_path / "m.vip")
    times = pd.date_range("2024", periods=12, freq="5min").astype(str).tolist()
    feed = {"time": times} | {name: list(range(12)) for name in ours.sensors}
    with vipfast_server(tmp_path / "m.vip") as server:
        text = ask(server, "/forecast", feed, accept="text/csv").body.decode()
    assert next(csv.reader(io.StringIO(text, newline=""))) == ["time", *ours.locations]


def test_warnings_go_to_the_request_that_caused_them(city, recent):
    faulty = recent.drop(recent.index[5]).assign(**{recent.columns[0]: np.nan}).to_csv()
    warnings = post(city, faulty).json()["warnings"]
    assert "1 of 15 times have no row" in warnings[0]
    assert f"no reading in the last 12 steps from the sensors {recent.columns[0]!r}" in warnings[1]
    assert json.loads(post(city, faulty, accept="text/csv").headers["vipfast-warnings"]) == warnings
    assert post(city, recent.to_csv()).json()["warnings"] == []


def test_a_wild_reading_and_unfilled_last_rows_are_warned_of(city, recent):
    wild, unfilled = recent.copy(), recent.copy()
    wild.iloc[-1, 1], unfilled.iloc[-2:] = 99_999, np.nan
    for feed, expected in [
        (wild, f"left out as faulty: {recent.columns[1]!r}"),
        (unfilled, "the last 2 rows are empty"),
        (recent.tail(3), "reads 12 rows and got 3"),
    ]:
        (warning,) = post(city, feed.to_csv()).json()["warnings"]
        assert expected in warning


def test_wrong_requests_name_their_cause(city, recent, tmp_path):
    text, as_json = recent.to_csv(), {"kind": "application/json"}
    (tmp_path / "recent.csv").write_text(text)
    years_apart = pd.concat([recent, recent.shift(freq=timedelta(days=20_000))]).to_csv()
    for reply, status, cause in [
        (post(city, recent.iloc[:, 1:].to_csv()), 400, "no column for the sensors"),
        (post(city, recent.iloc[::2].to_csv()), 400, "step of 10min"),
        (post(city, years_apart), 400, "days from the others"),
        (post(city, text, "?level=100"), 400, "level is a percentage"),
        (post(city, text, "?level=nan"), 400, "level is a percentage"),
        (post(city, text, "?levle=90"), 400, "only query parameter"),
        (post(city, text, kind="application/x-www-form-urlencoded"), 415, "text/csv"),
        (post(city, '{"time": [1], "a": [1, 2]}', **as_json), 400, "one length"),
        (post(city, '[{"time": [1]}]', **as_json), 400, "number, text or null"),
        (post(city, json.dumps([{str(i): 1} for i in range(3000)]), **as_json), 400, "limits are"),
        # Nothing is taken as a path, and no other format is opened.
        (post(city, str(tmp_path / "recent.csv")), 400, "the request"),
        (post(city, json.dumps(str(tmp_path / "recent.csv")), **as_json), 400, "list of rows"),
        (post(city, gzip.compress(text.encode())), 400, ""),
        (post(city, recent.to_parquet()), 400, ""),
    ]:
        assert (reply.status, cause in reply.json()["error"]) == (status, True), (cause, reply.body)


@given(place=st.floats(0, 1), removed=st.integers(0, 40), added=st.binary(max_size=6))
def test_a_damaged_table_is_forecast_or_refused(city, recent, place, removed, added):
    text = recent.to_csv().encode()
    at = int(place * len(text))
    assert post(city, text[:at] + added + text[at + removed :]).status in (200, 400)


def test_zones_and_odd_ids_survive(tmp_path):
    ids = ["=1+1", "a,b;c", 'Mün"ster', "007"]
    frame = frame_of(np.random.default_rng(0).gamma(9, size=(900, 4)), ids, "2024-03-27")
    model = quick_fit(vipfast.read(frame, timezone="Europe/Berlin"), 4)
    assert (model.step, model.timezone) == (timedelta(minutes=5), "Europe/Berlin")
    model.save(tmp_path / "m.vip")
    recent = frame.tail(12).set_axis(pd.date_range("2024-03-30 23:35Z", periods=12, freq="5min"))
    body = {"time": [time.isoformat() for time in recent.index]} | recent.to_dict("list")
    with vipfast_server(tmp_path / "m.vip") as server:
        answer = ask(server, "/forecast", body).json()
        assert ask(server, "/v2/models/m").json()["parameters"]["timezone"] == "Europe/Berlin"
        header = ask(server, "/forecast", body, accept="text/csv").body.decode().splitlines()[0]
    assert answer["locations"] == ids
    assert answer["times"][4:6] == ["2024-03-31T01:55:00+01:00", "2024-03-31T03:00:00+02:00"]
    np.testing.assert_allclose(answer["forecast"], model.predict(recent), rtol=1e-6)
    assert header.startswith("time,'=1+1,")
