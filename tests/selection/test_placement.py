"""A least distance between sensors, and a least and a most for each region."""

import json
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, SMALL_PAPER, interrupt_after, quick_fit
from hypothesis import given
from hypothesis import strategies as st

import vipfast
from vipfast import VipfastError
from vipfast.cli import main
from vipfast.data.synthetic import road_network
from vipfast.selection.methods import METHODS
from vipfast.selection.placement import Budget, place_in_order
from vipfast.selection.rules import make_rules

pytestmark = pytest.mark.filterwarnings("ignore::vipfast.VipfastWarning")
CITY = road_network(25, 4, minutes=30)  # a grid of about 1 km
IDS = CITY.ids
REGIONS = {
    "south": {"ids": IDS[:5], "least": 2},
    "middle": {"ids": IDS[5:20], "most": 1},
    "north": {"ids": IDS[20:], "least": 1, "most": 2},
}
RULES = {"min_distance": 1.6, "regions": REGIONS}
BRIEF = {"final_epochs": 0.2, "round_epochs": 0}


def kilometres(a, b):
    (north, east), (other_north, other_east) = np.radians(CITY.coords[[IDS.index(a), IDS.index(b)]])
    return 6371.0088 * np.hypot(north - other_north, (east - other_east) * np.cos(north))


def obeys(sensors, min_distance, regions):
    counts = [(len(set(sensors) & set(rule["ids"])), rule) for rule in regions.values()]
    return all(kilometres(a, b) >= min_distance for a, b in combinations(sensors, 2)) and all(
        rule.get("least", 0) <= count <= rule.get("most", 99) for count, rule in counts
    )


@pytest.mark.seeds
@pytest.mark.parametrize(
    "keywords",
    [
        *({"select": method, "settings": BRIEF} for method in METHODS),
        {"settings": QUICK | {"candidates": 3}},
        {"settings": SMALL_PAPER, "preset": "paper"},
    ],
    ids=[*METHODS, "pruned", "paper"],
)
def test_every_way_of_choosing_obeys_both_rules(keywords):
    sensors = quick_fit(CITY, 5, keep=IDS[:1], exclude=IDS[24:], **keywords, **RULES).sensors
    assert (len(sensors), IDS[0] in sensors, IDS[24] in sensors) == (5, True, False)
    assert obeys(sensors, **RULES)


def test_a_plan_obeys_both_rules():
    free = vipfast.plan(CITY, [5], progress=False)["budgets"][1]["sensors"]
    assert not obeys(free, 1.6, {})
    assert not obeys(free, 0, REGIONS)
    loose = {"regions": {"all": {"ids": IDS, "least": 1, "most": 25}}, "min_distance": 0.01}
    assert vipfast.plan(CITY, [5], progress=False, **loose)["budgets"][1]["sensors"] == free

    _, *rows = vipfast.plan(CITY, [3, 5], progress=False, **RULES)["budgets"]
    assert [row["count"] for row in rows[:2]] == [3, 5]
    costs = {name: 1 + 3 * (index % 2) for index, name in enumerate(IDS)}
    _, *priced = vipfast.plan(CITY, [3, 9], costs=costs, progress=False, **RULES)["budgets"]
    assert (priced[0]["cost"], priced[1]["cost"] <= 9) == (3, True)
    assert all(obeys(row["sensors"], **RULES) for row in rows + priced)


@given(
    count=st.integers(1, 5),
    distance=st.sampled_from([0.9, 1.3, 2.1]),
    limits=st.lists(st.integers(0, 3), min_size=2, max_size=2),
    order=st.permutations(range(10)),
)
def test_a_placement_is_found_whenever_there_is_one(count, distance, limits, order):
    regions = {"a": {"ids": IDS[:4], "least": limits[0]}, "b": {"ids": IDS[4:8], "most": limits[1]}}
    request = make_rules(CITY, distance, regions), np.array(order), np.zeros(0, int)
    if any(obeys(sensors, distance, regions) for sensors in combinations(IDS[:10], count)):
        found = [IDS[place] for place in place_in_order(*request, Budget.of_sensors(count, 25))]
        assert len(set(found)) == count
        assert obeys(found, distance, regions)
    else:
        with pytest.raises(VipfastError):
            place_in_order(*request, Budget.of_sensors(count, 25))


def region(ids, **limits):
    return {"regions": {"quay": {"ids": ids, **limits}, "rest": {"ids": IDS[20:], "most": 4}}}


@pytest.mark.parametrize(
    ("keywords", "clash"),
    [
        ({"min_distance": 5}, r"no way to place 4 sensors at least 5 km apart \(--min-distance\);"),
        ({"min_distance": 2, "keep": IDS[:2]}, "'road-00' and 'road-01'.*km apart"),
        ({"min_distance": 2, **region(IDS[:2], least=2)}, r"2 km.*regions 'quay' \(at least 2\);"),
        (region(IDS[:9], least=5), "'quay' take 5 sensors, and the budget is 4"),
        (region(IDS[:2], least=2) | {"exclude": IDS[:1]}, "'quay'.*only 1 of its locations"),
        (region(IDS[:5], least=3, most=2), "'quay'.*at least 3 and at most 2"),
        (
            region(IDS[:5], most=1) | {"keep": IDS[:2]},
            "'quay'.*at most 1, and 'road-00', 'road-01'",
        ),
        ({"regions": {"all": {"ids": IDS, "most": 3}}}, "'all' leave room for 3"),
        (region(IDS[18:], most=1), "'road-20' is in the regions 'quay' and 'rest'"),
        (region(["nowhere"], most=1), "'nowhere', which match no column"),
        (region(IDS[:5], most=1.5), "must be a number of sensors"),
        ({"min_distance": -1}, "0 or more"),
    ],
)
def test_impossible_rules_name_the_clash(keywords, clash):
    with pytest.raises(VipfastError, match=clash):
        quick_fit(CITY, 4, **keywords)


def test_a_distance_needs_coordinates():
    with pytest.raises(VipfastError, match="--coords"):
        quick_fit(replace(CITY, coords=None), min_distance=1)
    coords = np.where(np.arange(25)[:, None] < 20, np.nan, CITY.coords)
    assert set(quick_fit(replace(CITY, coords=coords), 2, BRIEF, min_distance=1).sensors) < set(
        IDS[20:]
    )


def test_a_region_may_need_a_location_with_few_readings():
    values = CITY.values.copy()
    values[40:, 3] = np.nan
    assert (
        IDS[3]
        in quick_fit(replace(CITY, values=values), 2, BRIEF, **region(IDS[3:4], least=1)).sensors
    )


def test_a_checkpoint_belongs_to_its_rules(tmp_path, monkeypatch):
    interrupt_after(monkeypatch, 1)
    with pytest.raises(KeyboardInterrupt):
        quick_fit(CITY, checkpoint=tmp_path / "fit")
    with pytest.raises(VipfastError, match="other rules"):
        quick_fit(CITY, checkpoint=tmp_path / "fit", resume=True, **RULES)


def test_rules_from_files(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    CITY.to_frame().to_csv("survey.csv")
    pd.DataFrame(CITY.coords, IDS, ["lat", "lon"]).to_csv("coords.csv")
    rows = [{"Region": name, **rule} for name, rule in REGIONS.items()]
    table = pd.DataFrame(rows).explode("ids").rename(columns={"least": "min", "most": "max"})
    table.to_csv("regions.csv", index=False)
    options = [
        "survey.csv",
        "--coords",
        "coords.csv",
        "--min-distance",
        "1.6",
        "--regions",
        "regions.csv",
    ]
    assert not main(["plan", *options, "--budgets", "4", "--json"])
    assert obeys(json.loads(capsys.readouterr().out)["budgets"][1]["sensors"], **RULES)
    assert not main(
        [
            "fit",
            *options,
            "--sensors",
            "4",
            "--out",
            "m.vip",
            "--set",
            "final_epochs=0",
            "--set",
            "round_epochs=0",
        ]
    )
    assert obeys(vipfast.load("m.vip").sensors, **RULES)
