from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch
from helpers import QUICK, SMALL_PAPER, frame_of, quick_fit, selector_of
from scipy import sparse
from torch.utils._python_dispatch import TorchDispatchMode

import vipfast
from vipfast import VipfastError
from vipfast.cli import main
from vipfast.data import graph as layout
from vipfast.data.graph import plane_positions
from vipfast.data.synthetic import road_network
from vipfast.selection.grid import one_per_cell
from vipfast.selection.methods import METHODS
from vipfast.statistics import model_fit, regression, shortlist

UNTRAINED = QUICK | {"round_epochs": 0, "final_epochs": 0}


def chosen(data, count, method, **constraints):
    return selector_of(data, count, method, **constraints).starting_sensors(0).tolist()


def test_max_value_and_max_degree(survey):
    values = survey.values.copy()
    values[:, [4, 9]] += 500
    star = sparse.coo_array(([1.0] * 5, ([7] * 5, [0, 1, 2, 3, 4])), shape=(13, 13))
    data = replace(survey, values=values, graph=sparse.csr_array(star + star.T))
    assert chosen(data, 2, "max-value") == [4, 9]
    assert chosen(data, 1, "max-degree") == [7]


@pytest.mark.parametrize("method", ["greedy", "genetic"])
def test_one_sensor_goes_to_each_group_that_moves_together(method):
    rng = np.random.default_rng(0)
    groups = rng.normal(size=(40, 3)).repeat(30, axis=0)
    data = vipfast.read(frame_of(groups.repeat(5, axis=1) + 0.1 * rng.normal(size=(1200, 15))))
    assert [place // 5 for place in chosen(data, 3, method)] == [0, 1, 2]


def test_greedy_is_forward_selection_by_squared_error(survey):
    selector = selector_of(survey, 4)
    lagged, picks = selector.ranking_regression(), []
    for _ in range(4):
        rest = [place for place in range(13) if place not in picks]
        picks.append(
            max(rest, key=lambda p: lagged.explained(lagged.shortlist(torch.tensor([*picks, p]))))
        )
    assert selector.greedy().choose(selector.budget)[0].tolist() == picks


@pytest.mark.parametrize("most_rows", [4096, 700], ids=["nested", "sampled differently"])
def test_two_shortlists_found_together_are_those_found_apart(most_rows, survey, monkeypatch):
    monkeypatch.setattr(regression, "MOST_WINDOWS", most_rows)
    monkeypatch.setattr(shortlist, "_BLOCK_ELEMENTS", 50)
    selector = selector_of(survey, 4, exclude=["road-03"])
    both = selector.regression, selector.ranking_regression()
    for one, together in zip(both, regression.nested_shortlists(*both, selector.pool), strict=True):
        torch.testing.assert_close(vars(together), vars(one.shortlist(selector.pool)))


@pytest.mark.parametrize(("method", "layouts"), [("vip", 0), ("grid", 1)])
def test_a_fit_repeats_no_search_and_no_layout(method, layouts, survey):
    search = regression.LaggedRegression.shortlist
    with (
        mock.patch.object(regression.LaggedRegression, "shortlist", autospec=True) as searched,
        mock.patch.object(layout, "_graph_layout", wraps=layout._graph_layout) as laid_out,
        mock.patch.object(model_fit, "fit_responses", wraps=model_fit.fit_responses) as linked,
    ):
        searched.side_effect = search
        quick_fit(replace(survey, coords=None), 3, QUICK | {"final_epochs": 0.1}, select=method)
    # VIP's search of all 13 is shared with its ranking. The final sensors' links are found on the
    # training rows, and again for the refit. The judge of swaps needs a third set, for the drift.
    links = 2 + (method == "vip")
    assert (searched.call_count, linked.call_count, laid_out.call_count) == (0, links, layouts)


def test_grid_takes_the_first_point_of_each_cell():
    corners = np.array([[0, 0], [0.1, 0], [9, 9], [0, 9], [9, 8.9], [9, 0], [np.nan, 0]])
    assert sorted(one_per_cell(corners, 4)) == [0, 2, 3, 5]
    assert sorted(one_per_cell(np.zeros((5, 2)), 3)) == [0, 1, 2]


def test_a_path_is_laid_out_in_order():
    path = sparse.csr_array(sparse.eye_array(40, k=1) + sparse.eye_array(40, k=-1))
    assert abs(np.corrcoef(plane_positions(None, path)[:, 0], np.arange(40))[0, 1]) > 0.999


@pytest.mark.parametrize("method", METHODS)
def test_every_method_obeys_keep_and_exclude_and_shuns_empty_places(method, survey):
    values = survey.values.copy()
    values[:, 2:6] *= 9  # the most tempting places by any measure
    values[::3, 2], values[1::3, 2], values[650:, 3] = np.nan, np.nan, np.nan
    ids = survey.ids
    model = quick_fit(
        replace(survey, values=values),
        4,
        UNTRAINED,
        select=method,
        keep=[ids[12]],
        exclude=ids[4:6],
    )
    assert len(model.sensors) == 4
    assert ids[12] in model.sensors
    assert not set(model.sensors) & set(ids[2:6])
    assert model.locations == ids


def test_a_pinned_sensor_survives_pruning_with_the_weakest_b_hat(survey):
    weakest = survey.ids[selector_of(survey, 3).survey.adjacency.sum(axis=1).argmin()]
    assert weakest in quick_fit(survey, 2, SMALL_PAPER, preset="paper", keep=weakest).sensors


def test_pinning_all_sensors_from_the_command_line(survey, tmp_path):
    survey.to_frame().to_csv(tmp_path / "s.csv")
    flags = [
        "--sensors",
        "2",
        "--keep",
        "road-07, road-02",
        *(f"--set={k}={v}" for k, v in QUICK.items()),
    ]
    assert main(["fit", str(tmp_path / "s.csv"), "--out", str(tmp_path / "m.vip"), *flags]) == 0
    assert vipfast.load(tmp_path / "m.vip").sensors == ["road-02", "road-07"]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"select": "best"}, "unknown selection"),
        ({"select": "max-degree"}, "--graph"),
        ({"select": "grid"}, "--coords"),
        ({"keep": ["nowhere"]}, "'nowhere'"),
        ({"keep": ["road-01"], "exclude": ["road-01"]}, "both"),
        ({"sensors": 1, "keep": ["road-01", "road-02"]}, "raise --sensors"),
        ({"sensors": 13, "exclude": ["road-01"]}, "only 12"),
    ],
)
def test_impossible_requests_name_their_cause(survey, keywords, message):
    with pytest.raises(VipfastError, match=message):
        quick_fit(replace(survey, graph=None, coords=None), **keywords)


def test_compact_training_makes_no_m_by_n_tensor(monkeypatch):
    monkeypatch.setattr(shortlist, "_BLOCK_ELEMENTS", 1 << 18)
    monkeypatch.setattr(shortlist, "_CACHED_ELEMENTS", 1 << 18)
    monkeypatch.setattr(shortlist, "_GRAM_ELEMENTS", 1)
    monkeypatch.setattr(shortlist, "_FEWEST_CANDIDATES", 12)
    n, m, sizes = 2000, 1000, []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            sizes.append(result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    settings = {"sensor_rate": 0.5, "final_epochs": 0.02, "batch_locations": 1}
    with Watch():
        quick_fit(road_network(n, 1), m, settings, history=2, horizon=2)
    assert n * 100 < max(sizes) < m * n / 3


def test_a_model_that_will_follow_the_level_gets_a_sensor_that_can_tell_it():
    rng = np.random.default_rng(0)
    day = 100 + 50 * np.sin(np.arange(1200) / 24 * 2 * np.pi)
    values = day[:, None] + 8 * rng.normal(size=(1200, 5))
    values[:, 0] = 40 + 12 * rng.normal(size=40).repeat(30)  # it strays, and tells of nowhere else
    values[:, 0] += 0.01 * rng.normal(size=1200)  # or it would be stuck
    data = vipfast.read(frame_of(values, freq="1h"))
    selector = selector_of(data, 1)
    assert selector.greedy().choose(selector.budget)[0].tolist() == [0]
    assert replace(selector.greedy(), tell_level=True).choose(selector.budget)[0].tolist() != [0]
    assert quick_fit(data, 1, UNTRAINED).sensors != ["s0"]


@pytest.mark.parametrize(("candidates", "first_round"), [(1, 2), (2, 4), (0, 6)])
def test_pruning_starts_from_the_greedy_rankings_best(candidates, first_round, survey):
    model = quick_fit(survey, 2, UNTRAINED | {"candidates": candidates})
    assert model._model.training.stages[0].sensors == first_round
    assert model.sensors == quick_fit(survey, 2, UNTRAINED, select="greedy").sensors


def test_the_search_by_cells_finds_the_places_that_matter(monkeypatch):
    """Sixty groups of ten places, of which half move against the rest, and some are dead."""
    generator = torch.Generator().manual_seed(0)
    group, sign = torch.randperm(600, generator=generator) % 60, torch.arange(600) % 2 * 2 - 1
    signal = sign[:, None] * torch.randn(60, 300, generator=generator)[group]
    recent, ahead = (signal + torch.randn(2, 600, 300, generator=generator)) / 300**0.5
    recent[:30] = ahead[:30] = 0
    among = torch.arange(5, 600)
    exact = shortlist.Search(recent, among, 5).run(ahead)
    monkeypatch.setattr(shortlist, "_MOST_PAIRS", 0)
    monkeypatch.setattr(shortlist, "_FEWEST_CANDIDATES", 1)  # so that 5 of 70 cells are searched
    with mock.patch.object(shortlist.Search, "take_best", side_effect=AssertionError):
        found = shortlist.Search(recent, among, 5).run(ahead)
    assert (found.sources == exact.sources)[30:].float().mean() > 0.95
    assert all(len(set(row)) == 5 and min(row) >= 5 for row in found.sources.tolist())
    torch.testing.assert_close(found.cross, (recent[found.sources] @ ahead[:, :, None])[..., 0])
