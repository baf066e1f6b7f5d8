"""The network against the paper's equations, written out literally."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from vipfast.model.attention import MaskedLayer
from vipfast.model.bridge import DenseBridge, Links, SparseBridge


@pytest.mark.parametrize("columns", [[0, 1, 2, 3, 4, 5, 6, 7], [1, 2, 3, 6], [5]])
def test_masked_attention(columns):
    torch.manual_seed(0)
    layer, x, p_hat = MaskedLayer(8, 2, 4, 0.0), torch.randn(3, 5, 8), torch.randn(8)
    p = torch.zeros(8).index_fill(0, torch.tensor(columns), 1)
    query, key, value = layer.query(x) * p, layer.key(x) * p, layer.value(x) * p_hat
    expected = [
        torch.softmax(query[..., head] @ key[..., head].mT / 4**0.5, -1) @ value[..., head]
        for head in (slice(0, 4), slice(4, 8))
    ]
    torch.testing.assert_close(
        layer.attend(x, torch.tensor(columns), p_hat), torch.cat(expected, -1)
    )


def test_pruned_columns_are_left_out_and_not_multiplied_by_zero():
    layer = MaskedLayer(8, 2, 4, 0.0)
    with torch.no_grad():
        layer.query.weight[4:] = layer.key.weight[4:] = np.nan
    assert layer(torch.randn(3, 5, 8), torch.arange(4), torch.ones(8)).isfinite().all()


@pytest.mark.parametrize("neighbours", [0, 2])
def test_dynamic_extrapolation(neighbours):
    torch.manual_seed(0)
    n, sensors = 6, torch.tensor([1, 3, 4])
    adjacency, b_hat = torch.rand(n, n), torch.randn(n)
    embedding, summary = torch.randn(n, 2, 4), torch.randn(2, 3, 5)
    bridge = SparseBridge(8, 3, n, neighbours) if neighbours else DenseBridge(8, 3)
    locations, sources = torch.ones(n, n).nonzero().T
    links = Links(locations, sources, adjacency[sources, locations], torch.zeros(n * n))

    u = bridge.project(embedding.flatten(1))
    similarity = F.gelu(u[sensors] @ u.T)
    if neighbours:  # b_hat gates the whole row, and only the first two live links count
        fused = (
            b_hat[sensors, None] * (adjacency[sensors] + similarity) * torch.tensor([[1], [1], [0]])
        )
    else:
        fused = b_hat[sensors, None] * adjacency[sensors] + similarity
    torch.testing.assert_close(bridge(summary, embedding, b_hat, sensors, links), fused.T @ summary)


@pytest.mark.parametrize("final", [False, True])
def test_a_links_correction_counts_only_once_the_links_are_final(final):
    # Every link is live and has a correction, so nothing but `final` tells the phases apart.
    bridge, sensors = SparseBridge(4, 3, 2, 2), torch.arange(2)
    links = Links(*torch.ones(2, 2).nonzero().T, torch.ones(4), torch.zeros(4), final=final)
    bridge.correction.data = torch.tensor([1.0, 2.0, 3.0, 4.0])
    rows = bridge.sparse_part(torch.zeros(2, 3), torch.ones(2), sensors, links)
    assert rows.weights.tolist() == ([2, 3, 4, 5] if final else [1, 1, 1, 1])
