import pickle

import numpy as np
import pandas as pd
import pytest

from vipfast import VipfastError, VipfastWarning
from vipfast.data.graph import normalised_adjacency, read_graph

IDS = ["c", "a", "b", "d"]
PATH = np.array([[0, 2, 0, 0], [2, 0, 3, 0], [0, 3, 0, 0], [0, 0, 0, 0]])


@pytest.fixture
def graph_of(tmp_path):
    def read(text):
        (tmp_path / "graph.csv").write_text(text)
        return read_graph(tmp_path / "graph.csv", IDS).toarray()

    return read


@pytest.mark.parametrize(
    "text",
    [
        "from,to,weight\nc,a,2\nb,a,3\nc,a,2\n",
        "c,a,2\na,b,3\n",
        "from,to,weight\n0,1,2\n1,2,3\n",
        "1,2,0,0\n2,1,3,0\n0,3,1,0\n0,0,0,1\n",
        ",a,b,c,d\nb,3,0,0,0\na,0,3,2,0\nc,2,0,0,0\nd,0,0,0,0\n",
        "a,b,c,d\n0,3,2,0\n3,0,0,0\n2,0,0,0\n0,0,0,0\n",
    ],
)
def test_edge_lists_and_matrices(graph_of, text):
    np.testing.assert_array_equal(graph_of(text), PATH)


def test_arrays_and_frames():
    for source in (PATH, pd.DataFrame(PATH, IDS, IDS).iloc[::-1]):
        np.testing.assert_array_equal(read_graph(source, IDS).toarray(), PATH)


def test_a_longer_road_is_a_weaker_link(graph_of):
    graph = graph_of("from,to,cost\nc,a,100\na,b,700\n")
    assert (graph[0, 1], graph[1, 2]) == pytest.approx(np.exp([-(0.2**2), -(1.4**2)]))


@pytest.mark.parametrize(
    ("text", "message"),
    [("from,to\nx,y\n", "'x', 'y'"), ("from,to\n0,4\n", "0 to 3"), ("a,b,-1\n", "negative")],
)
def test_faults_name_their_cause(graph_of, text, message):
    with pytest.raises(VipfastError, match=message):
        graph_of(text)


def test_an_unnamed_third_column_and_a_row_number(graph_of):
    with pytest.warns(VipfastWarning, match="as distances"):
        graph = graph_of("c,c,0\nc,a,100\na,b,9000\n")
    assert graph[0, 1] > graph[1, 2]
    np.testing.assert_array_equal(graph_of(",from,to\n0,c,a\n1,a,b\n"), PATH > 0)
    np.testing.assert_array_equal(
        read_graph(pd.DataFrame([(0, 1, 2), (1, 2, 3)]), IDS).toarray(), PATH
    )


def test_normalised_adjacency():
    # With self-loops the degrees are 3, 6, 4 and 1.
    adjacency = normalised_adjacency(read_graph(PATH, IDS), 4).toarray()
    assert adjacency.diagonal() == pytest.approx([1 / 3, 1 / 6, 1 / 4, 1])
    assert (adjacency[0, 1], adjacency[2, 1]) == pytest.approx((2 / 18**0.5, 3 / 24**0.5))


@pytest.mark.filterwarnings("ignore::vipfast.VipfastWarning")
@pytest.mark.parametrize(
    "text",
    [
        ",from,to,weight\n0,c,a,2\n1,a,b,3\n",
        "Road links\n\nWeight;To;From;Note\n2,0;a;c;x\n3,0;a;b;y\n",
        "source\ttarget\tweight\t\r\nc\ta\t2\t\r\n\r\nb\ta\t3\t\r\n",
        "from,to,weight\n0.0,1.0,2\n1.0,2.0,3\nTotal,,5\n",
    ],
)
def test_edge_lists_as_people_save_them(graph_of, text):
    np.testing.assert_array_equal(graph_of(text), PATH)


@pytest.mark.filterwarnings("ignore::vipfast.VipfastWarning")
def test_distances_and_coordinates_link_near_places_more_strongly(graph_of):
    along = np.array([0.0, 10, 30, 70])
    places = "".join(f"{name},0,{x / 1000}\n" for name, x in zip(IDS, along, strict=True))
    by_distance = read_graph(abs(along - along[:, None]), IDS).toarray()
    assert by_distance[0, 1] > by_distance[0, 2] > by_distance[0, 3] > 0
    np.testing.assert_allclose(graph_of("id,lat,lon\n" + places), by_distance, rtol=1e-4)


@pytest.mark.parametrize("protocol", range(6))
@pytest.mark.parametrize("line_end", [b"\n", b"\r\n"])
def test_the_fields_pickle(protocol, line_end, tmp_path):
    content = pickle.dumps([IDS[::-1], {}, PATH[::-1, ::-1].astype("f4")], protocol)
    (tmp_path / "adj_mx.pkl").write_bytes(content if protocol else content.replace(b"\n", line_end))
    np.testing.assert_array_equal(read_graph(tmp_path / "adj_mx.pkl", IDS).toarray(), PATH)


def test_a_pickle_cannot_run_code_or_hold_objects(tmp_path):
    for content in (
        f"cos\nmkdir\n(S'{tmp_path / 'ran'}'\ntR.".encode(),
        pickle.dumps(np.array([{}])),
    ):
        (tmp_path / "adj_mx.pkl").write_bytes(content)
        with pytest.raises(VipfastError, match=r"os\.mkdir|array of the type"):
            read_graph(tmp_path / "adj_mx.pkl", IDS)
    assert not (tmp_path / "ran").exists()


def test_metr_las_pickle_matches_its_csv(real_data, tmp_path):
    folder = real_data / "la-week"
    ids = (folder / "los_speed.csv").read_text().partition("\n")[0].split(",")
    (tmp_path / "crlf.pkl").write_bytes(
        (folder / "adj_mx.pkl").read_bytes().replace(b"\n", b"\r\n")
    )
    for path in (folder / "adj_mx.pkl", tmp_path / "crlf.pkl"):
        assert abs(read_graph(path, ids) - read_graph(folder / "los_adj.csv", ids)).max() < 1e-6
