"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight matrix's gradient covariance."""

from collections.abc import Iterable

import torch
from torch import Tensor

BETAS = (0.95, 0.99)
STEPS_PER_BASIS = 40


class Soap:
    def __init__(self, parameters: Iterable[Tensor], weight_decay: float) -> None:
        self.states = [_State(parameter) for parameter in parameters]
        self.weight_decay = weight_decay
        self.steps = 0

    @torch.no_grad()
    def step(self, rate: float) -> None:
        self.steps += 1
        correction = (1 - BETAS[1] ** self.steps) ** 0.5 / (1 - BETAS[0] ** self.steps)
        for state in self.states:
            direction = state.direction(refresh=self.steps % STEPS_PER_BASIS == 1)
            state.parameter.mul_(1 - rate * self.weight_decay).sub_(direction, alpha=rate * correction)
            state.parameter.grad = None


class _State:
    """The moments of one parameter. Its last two axes are a matrix; a vector gets plain Adam."""

    def __init__(self, parameter: Tensor) -> None:
        self.parameter = parameter
        self.mean, self.square = torch.zeros_like(parameter), torch.zeros_like(parameter)
        sizes = parameter.shape[-2:] if parameter.ndim > 1 else ()
        self.covariances = [torch.zeros(*parameter.shape[:-2], n, n) for n in sizes]
        self.bases: list[Tensor] = []

    def direction(self, refresh: bool) -> Tensor:
        gradient = self.parameter.grad
        assert gradient is not None
        if self.covariances:
            self.covariances[0].lerp_(gradient @ gradient.mT, 1 - BETAS[1])
            self.covariances[1].lerp_(gradient.mT @ gradient, 1 - BETAS[1])
        if refresh:
            self.bases = [torch.linalg.eigh(c.double()).eigenvectors.float() for c in self.covariances]
        self.mean.lerp_(gradient, 1 - BETAS[0])
        mean = self.mean
        if self.bases:
            left, right = self.bases
            gradient, mean = left.mT @ gradient @ right, left.mT @ mean @ right
        self.square.lerp_(gradient * gradient, 1 - BETAS[1])
        direction = (mean / (self.square.sqrt() + 1e-9)).clamp(-3, 3)
        return left @ direction @ right.mT if self.bases else direction
