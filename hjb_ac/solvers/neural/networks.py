"""The residual layers of sines that the critic and the actor are made of."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjb_ac.common.tensors import Rng, matmul
from hjb_ac.solvers.parts import stored


@stored
@dataclass(frozen=True)
class Network:
    """Residual layers of sines that see (u, waves), and linear forms f of those inputs and of the last layer.

    An actor gives the forms. A critic gives Σᵣ(pᵣfᵣ + qᵣ)fᵣ, where p and q are `mixing` of the waves.
    """

    layers: list[Tensor]
    head: Tensor
    mixing: Tensor

    @property
    def weights(self) -> list[Tensor]:
        return [*self.layers, self.head, self.mixing]

    def like(self, weights: list[Tensor]) -> "Network":
        return replace(self, layers=weights[:-2], head=weights[-2], mixing=weights[-1])

    def to(self, dtype: torch.dtype) -> "Network":
        return self.like([weight.detach().to(dtype) for weight in self.weights])

    def _forms(self, u: Tensor, waves: Tensor) -> tuple[Tensor, list[Tensor]]:
        inputs = torch.cat([u, waves], 1)
        angles = [matmul(inputs, self.layers[0])]
        h = angles[0].sin()
        for layer in self.layers[1:]:
            angles.append(matmul(torch.cat([h, waves], 1), layer))
            h = h + angles[-1].sin()
        return matmul(torch.cat([inputs, h], 1), self.head), angles

    def action(self, u: Tensor, waves: Tensor) -> Tensor:
        """(B, k)."""
        return self._forms(u, waves)[0] * (1 + waves @ self.mixing)

    def value(self, u: Tensor, waves: Tensor) -> Tensor:
        forms, (square, linear) = self._forms(u, waves)[0], (waves @ self.mixing).chunk(2, 1)
        return (torch.addcmul(linear, square, forms) * forms).sum(1)

    def value_and_gradient(self, u: Tensor, waves: Tensor) -> tuple[Tensor, Tensor]:
        """In u. Written out, it makes a training step one pass back and not two."""
        (forms, angles), (square, linear) = self._forms(u, waves), (waves @ self.mixing).chunk(2, 1)
        bent, n, width = square * forms, u.shape[1], self.layers[0].shape[1]
        factor = linear + bent
        direct, _, back = matmul(factor + bent, self.head.T).split([n, waves.shape[1], width], 1)
        for layer, angle in zip(self.layers[:0:-1], angles[:0:-1], strict=True):
            back = back + matmul(back * angle.cos(), layer[:width].T)
        return (factor * forms).sum(1), direct + matmul(back * angles[0].cos(), self.layers[0][:n].T)


def widened(network: Network, width: int, rng: Rng) -> Network:
    """The same function, with more units in each layer. Nothing listens to the new ones yet."""
    more, layers = width - (old := network.layers[0].shape[1]), []
    for i, layer in enumerate(network.layers):
        layer = torch.cat([pad(layer[:old], (0, 0, 0, more)), layer[old:]]) if i else layer
        layers.append(torch.cat([layer, (0.7 * rng.normal(len(layer), more) / len(layer) ** 0.5).to(layer)], 1))
    return replace(network, layers=layers, head=pad(network.head, (0, 0, 0, more)))


def new_network(inputs: int, waves: int, width: int, depth: int, forms: int, critic: bool, rng: Rng) -> Network:
    """One that gives 0, in float32."""
    layers = [rng.normal(inputs + waves, width) * 0.7 / (inputs + 2) ** 0.5]
    layers += [rng.normal(width + waves, width) * 0.7 / width**0.5 for _ in range(depth - 1)]
    head = torch.cat(
        [rng.normal(inputs + waves, forms) / (inputs + 2) ** 0.5, rng.normal(width, forms) * 0.3 / width**0.5]
    )
    mixing = head.new_zeros(waves, 2 * forms) if critic else head.new_zeros(waves, forms)
    return Network(layers, head * critic, mixing).to(torch.float32)
