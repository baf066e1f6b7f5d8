import json
import re
import shutil
from base64 import b64decode
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, forecaster, frame_of

import vipfast
from vipfast.backends.random_model import random_model
from vipfast.cli import main
from vipfast.data.synthetic import road_network
from vipfast.forecast.evaluation import LabelledWindows
from vipfast.report import reliance


@contextmanager
def in_chromium(path):
    """Fails on any console message, script error or request for anything but the file itself."""
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=chromium, args=["--host-resolver-rules=MAP * ~NOTFOUND"]
        )
        page, problems = browser.new_page(), []
        page.on("console", problems.append)
        page.on("pageerror", problems.append)
        page.on(
            "request", lambda r: r.url.startswith(("data:", path.as_uri())) or problems.append(r)
        )
        page.goto(path.as_uri())
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        yield page
        assert problems == []


def point_at_rings(page):
    """The names that appear over the sensors' rings, found in the picture itself."""
    svg = ElementTree.fromstring(b64decode(page.get_attribute("#map", "src").partition(",")[2]))
    page.locator("#map").scroll_into_view_if_needed()
    box, names = page.locator("#map").bounding_box(), set()
    zoom = box["width"] / float(svg.get("viewBox").split()[2])
    for ring in svg.findall(".//*[@id='sensors']//*[@style]"):
        if ring.get("x"):  # a use of one shared circle, which Matplotlib prefers for several
            centre = float(ring.get("x")), float(ring.get("y"))
        elif not ring.get("id"):
            corners = np.array(re.findall(r"[\d.]+", ring.get("d")), float).reshape(-1, 2)
            centre = (corners.min(0) + corners.max(0)) / 2
        else:
            continue
        page.mouse.move(box["x"] + zoom * centre[0], box["y"] + zoom * centre[1])
        names.add(page.inner_text("#tip").partition(" (sensor): MAE")[0])
    page.mouse.move(0, 0)
    assert page.is_hidden("#tip")
    return names


def test_the_demos_report_opens_cleanly(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("vipfast.data.synthetic.road_network", lambda: road_network(20, 6))
    monkeypatch.setattr("vipfast.cli.demo.fit", partial(vipfast.fit, settings=QUICK))
    assert main(["demo", "--out", str(tmp_path)]) == 0
    model = vipfast.load(tmp_path / "model.vip")
    scores = model.evaluate(vipfast.read(tmp_path / "readings.csv"))
    with in_chromium(tmp_path / "report.html") as page:
        assert page.locator("img").count() == 7
        assert all(
            text in page.inner_text("body") for text in ("synthetic", f"{scores['mae']:.2f}")
        )
        page.fill("#query", model.sensors[0])
        assert "It has a sensor" in page.inner_text("#answer")
        assert f"{scores['factoring']['mae']:.2f}" in page.inner_text("table")
        assert f"{scores['held']['sensed']['mae']:.2f}" in page.inner_text("table")
        assert point_at_rings(page) == set(model.sensors)


def test_ids_stay_text(paper, survey, tmp_path):
    ids = [f"</script><b>${i}$ & 站" for i in range(13)]
    arrays = {k: v for k, v in paper._model.arrays.items() if not k.startswith(("coords", "graph"))}
    model = forecaster(replace(paper._model, ids=ids, arrays=arrays))
    model.report(replace(survey, ids=ids), tmp_path / "r.html", note="<b>")
    assert "<b>" not in (tmp_path / "r.html").read_text()
    with in_chromium(tmp_path / "r.html") as page:
        page.fill("#query", ids[3])
        assert page.inner_text("#answer").startswith(ids[3])
        assert point_at_rings(page) == {ids[i] for i in model._model.arrays["sensors"]}
        assert page.locator("b").count() == 0


@pytest.mark.parametrize(("network_term", "runs"), [(False, range(6)), (True, [24])])
def test_sensors_that_fail_in_one_run_cost_what_they_cost_alone(network_term, runs):
    model = random_model("compact", 30, 24, links=30, network_term=network_term)
    model.arrays["link_offsets"] = np.arange(31, dtype=np.int32).clip(max=30) // 2 * 2
    runner, rng = forecaster(model), np.random.default_rng(0)
    data = vipfast.read(frame_of(rng.normal(200, 50, (40, 30)), model.ids))
    windows = LabelledWindows(model, data, "test")
    costs, _ = reliance.outage_costs(model, runner._backend, windows)
    assert len(reliance._outage_groups(model, 10_000)) in runs

    def mae(dead):
        ((values, last, labels),) = windows.batches()
        values[:, :, dead] = np.nan
        return np.abs(runner._backend.run(values, last) - labels).mean(dtype="f8")

    np.testing.assert_allclose(costs, [mae([sensor]) - mae([]) for sensor in range(24)], atol=1e-4)


def test_the_strongest_links_are_by_magnitude():
    model = random_model("compact", 2, 2, links=3)
    model.arrays.update(
        link_offsets=np.int32([0, 2, 3]),
        link_sensors=np.int32([0, 1, 0]),
        link_weights=np.float32([1, -3, 2]),
    )
    sensors, shares = reliance.strongest_links(model)
    assert (sensors[0].tolist(), shares.tolist()) == ([1, 0], [[0.75, 0.25], [1, 0]])


def test_sensors_as_csv_and_geojson(compact, compact_file, survey, tmp_path):
    for name in ("s.csv", "s.geojson"):
        assert main(["inspect", str(compact_file), "--sensors-out", str(tmp_path / name)]) == 0
    latitude, longitude = survey.coords[survey.ids.index(compact.sensors[0])]
    assert pd.read_csv(tmp_path / "s.csv").iloc[0].tolist() == pytest.approx(
        [compact.sensors[0], latitude, longitude]
    )
    features = json.loads((tmp_path / "s.geojson").read_text())["features"]
    assert [feature["properties"]["id"] for feature in features] == compact.sensors
    assert features[0]["geometry"]["coordinates"] == [longitude, latitude]
