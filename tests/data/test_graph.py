import numpy as np
import pandas as pd
import pytest

from vipfast import VipfastError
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


def test_normalised_adjacency():
    # With self-loops the degrees are 3, 6, 4 and 1.
    adjacency = normalised_adjacency(read_graph(PATH, IDS), 4).toarray()
    assert adjacency.diagonal() == pytest.approx([1 / 3, 1 / 6, 1 / 4, 1])
    assert (adjacency[0, 1], adjacency[2, 1]) == pytest.approx((2 / 18**0.5, 3 / 24**0.5))
