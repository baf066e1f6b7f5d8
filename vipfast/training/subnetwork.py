"""A random part of a very large network, which stands in for the whole in one training step.

Locations meet only through the sensors. So the network with its other locations cut away gives the
same forecasts for those that are left. This is not in the paper.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from vipfast.model.bridge import Links
from vipfast.model.network import BY_LOCATION, Masks, Network, Windows


@dataclass(frozen=True)
class Subnetwork:
    """Every sensor and some other locations, for a network with the sparse bridge.

    Attributes:
        places: (n',) of the n locations, in rising order.
        masks: the network's, with the sensors numbered among `places`.
        weights: (n',) with a mean of 1, so that the sensors count as much as in the whole.
    """

    places: Tensor
    masks: Masks
    weights: Tensor

    @staticmethod
    def draw(locations: int, masks: Masks, others: int) -> "Subnetwork":
        sensors = masks.sensors
        chance = torch.rand(locations, device=sensors.device).index_fill_(0, sensors, 2)
        places = chance.topk(len(sensors) + others, sorted=False).indices.sort().values
        positions = torch.searchsorted(places, sensors)
        weights = chance.new_full(places.shape, (locations - len(sensors)) / others)
        weights.index_fill_(0, positions, 1)
        return Subnetwork(places, replace(masks, sensors=positions), weights / weights.mean())

    def cut(self, windows: Windows, labels: Tensor) -> tuple[Windows, Tensor]:
        seasonal_values = windows.seasonal_values
        if seasonal_values is not None:
            seasonal_values = seasonal_values[..., self.places]
        values = windows.values[..., self.places]
        return Windows(values, windows.slots, seasonal_values), labels[..., self.places]

    def forecast(self, network: Network, windows: Windows, links: Links) -> Tensor:
        """(batch, horizon, n') from `cut` windows. `links` are the whole network's."""
        n = len(network.b_hat)
        whole = dict(network.named_parameters()) | dict(network.named_buffers())
        tensors = {
            name: whole[name].index_select(0, self.places) for name in BY_LOCATION if name in whole
        }

        def own_rows(by_link: Tensor) -> Tensor:
            return by_link.view(n, -1).index_select(0, self.places).flatten()

        if links.final:
            tensors["bridge.correction"] = own_rows(whole["bridge.correction"][: len(links.prior)])
        numbers = torch.arange(len(self.places), device=self.places.device)
        # A link from outside the part is not from a sensor, and any other such source will do.
        unsensed = numbers.index_fill(0, self.masks.sensors, -1).max()
        position = unsensed.repeat(n).index_copy_(0, self.places, numbers)
        own_links = Links(
            position[own_rows(links.locations)],
            position[own_rows(links.sources)],
            own_rows(links.adjacency),
            own_rows(links.prior),
            final=links.final,
        )
        return torch.func.functional_call(network, tensors, (windows, self.masks, own_links))
