"""What an operator can tell from /metrics, the headers and the access log."""

import json
import os
import time
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from clients import ask, eventually, infer_by_client, metric, python_after
from helpers import forecaster

from harness.servers import vipfast_server
from vipfast.backends.random_model import random_inputs, random_model


def test_every_answer_names_the_model(city, compact):
    for path in ("/v2/health/live", "/metrics", "/nowhere", "/v2/models/other"):
        assert ask(city, path).headers["vipfast-model"] == compact.fingerprint


def test_a_feeds_age_and_its_unwell_sensors_are_shown(survey, compact, compact_file):
    feed = survey.to_frame()[compact.sensors].tail(12)
    silent, wild, _ = compact.sensors
    feed[silent], feed.loc[feed.index[4], wild] = np.nan, 1e6
    with vipfast_server(compact_file, "--access-log") as server:
        ask(server, "/forecast?level=90", feed.to_csv(), content_type="text/csv")
        age = (pd.Timestamp.now() - feed.index[-1]).total_seconds()
        assert metric(server, "vipfast_feed_age_seconds") == pytest.approx(age, abs=3700)
        assert metric(server, "vipfast_sensor_unwell", sensor=silent, fault="silent") == 1
        assert metric(server, "vipfast_sensor_unwell", sensor=wild, fault="implausible") == 1
        eventually(lambda: '"/forecast"' in server.log())
        (entry,) = (json.loads(x) for x in server.log().splitlines() if '"/forecast"' in x)
        assert (entry["model"], entry["status"]) == (compact.fingerprint, 200)
        assert entry["unwell"] == {"silent": [silent], "implausible": [wild]}
        assert entry["feed_age_seconds"] == pytest.approx(age, abs=3700)
        sound = survey.to_frame()[compact.sensors].tail(12).to_csv()
        ask(server, "/forecast", sound, content_type="text/csv")
        assert metric(server, "vipfast_sensor_unwell") == 0


def test_labels_are_bounded_and_a_tensors_time_is_in_the_models_zone(tmp_path):
    model = random_model("compact", 20_000)
    model = replace(model, reading=replace(model.reading, timezone="+05:30"))
    forecaster(model).save(tmp_path / "m.vip")
    values, _ = random_inputs(model.config, 2)
    now = pd.Timestamp.now("+05:30").tz_localize(None).to_datetime64().astype("M8[s]")
    with vipfast_server(tmp_path / "m.vip") as server:
        infer_by_client(server, "m", values * np.nan, now - np.array([600, 90_000]))
        assert 600 <= metric(server, "vipfast_feed_age_seconds") < 900
        assert metric(server, "vipfast_unwell_sensors", fault="silent") == 2000
        assert metric(server, "vipfast_sensor_unwell") == 20


def test_a_models_age_is_that_of_the_file_that_answers(tmp_path):
    def written():
        return metric(server, "vipfast_model_file_timestamp_seconds")

    (model := forecaster(random_model("compact", 9))).save(path := tmp_path / "m.vip")
    os.utime(path, (1000, 1000))
    with vipfast_server(path) as server:
        loaded = metric(server, "vipfast_model_loaded_timestamp_seconds")
        assert (written(), loaded) == (1000, pytest.approx(time.time(), abs=600))
        forecaster(random_model("compact", 10)).save(path)
        eventually(lambda: metric(server, "vipfast_model_file_refused"))
        assert written() == 1000
        model.save(path)
        eventually(lambda: written() == pytest.approx(path.stat().st_mtime, abs=1))


def test_no_text_of_a_model_or_a_request_reaches_the_log_with_its_escapes(tmp_path):
    def save(value):
        reading = replace(model.reading, where={f"{odd}\nforged": value})
        forecaster(replace(model, reading=reading)).save(tmp_path / "m.vip")

    odd, model = "\x1b[2J\x9b\x7f\r\u202e", random_model("compact", 4, 2)
    model = replace(model, ids=[f"{odd}{number}" for number in range(4)])
    failing = f"""
from vipfast.serve import routes
def fail(*_):
    raise RuntimeError({odd!r})
routes.describe_api = fail"""
    save("a")
    with vipfast_server(tmp_path / "m.vip", "--access-log", python=python_after(failing)) as server:
        values, last = random_inputs(model.config, 1)
        infer_by_client(server, "m", values * np.nan, last)
        assert [ask(server, path).status for path in ("/%1b%c2%9b", "/openapi.json")] == [404, 500]
        save("b")
        eventually(lambda: "kept the old" in server.log() and "/openapi.json" in server.log())
        log = server.log_file.read_bytes().decode()
    assert log.replace("\n", "").isprintable()
    assert "\nforged" not in log
    assert "\nRuntimeError: \\x1b[2J" in log


def test_a_log_that_nobody_reads_does_not_stop_the_server(compact_file):
    unread = """
import os
from vipfast.serve import access_log
os.dup2(os.pipe()[1], 1)
access_log._WAITING_LINES = 9"""
    with vipfast_server(compact_file, "--access-log", python=python_after(unread)) as server:
        assert {ask(server, "/" + "a" * 200).status for _ in range(300)} == {404}
        assert metric(server, "vipfast_lost_log_lines_total") > 0
        server.process.terminate()
        assert server.process.wait(20) == 0
