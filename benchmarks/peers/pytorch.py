"""SAPSO and AD-Adam in eager PyTorch."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from benchmarks.peers import THRESHOLD, folded_layers, recovered, reflected

PARTICLES, PULL, CONSTRICTION, RANGE = 50, 2.05, 0.7298, 10.0
# The network runs in blocks that stay in cache, as ours does.
BLOCK_ROWS = 4096


class Tuner:
    """The compact network as a torch module."""

    def __init__(self, model: Any) -> None:
        modules: list[torch.nn.Module] = []
        for kernel, bias in folded_layers(model.network):
            linear = torch.nn.Linear(*kernel.shape)
            linear.load_state_dict({"weight": torch.tensor(kernel.T), "bias": torch.tensor(bias)})
            modules += [linear, torch.nn.SiLU()]
        self.network = torch.nn.Sequential(*modules[:-1]).requires_grad_(False)

    def s(self, gigahertz: torch.Tensor, controls: torch.Tensor) -> torch.Tensor:
        rows = torch.cat([gigahertz.expand(controls.shape[:-1])[..., None], controls], -1)
        rows = rows.reshape(-1, 3)
        if len(rows) > BLOCK_ROWS:
            parts = torch.cat([self.network(block) for block in rows.split(BLOCK_ROWS)])
        else:
            parts = self.network(rows)
        return torch.view_as_complex(parts.reshape(*controls.shape[:-1], 4, 2))

    def cost(self, gigahertz: torch.Tensor, load: torch.Tensor, at: torch.Tensor) -> torch.Tensor:
        return reflected(self.s(gigahertz, at), load).abs()


@torch.inference_mode()
def _sapso(tuner: Tuner, gigahertz: torch.Tensor, load: torch.Tensor) -> torch.Tensor:
    count = len(load)
    answers, left = torch.empty(count, 2), torch.arange(count)
    gigahertz, load = gigahertz[:, None], load[:, None]
    position = RANGE * torch.rand(count, PARTICLES, 2)
    velocity = 0.1 * RANGE * (2 * torch.rand(count, PARTICLES, 2) - 1)
    best, best_cost = position, tuner.cost(gigahertz, load, position)
    temperature = best_cost.amin(1, keepdim=True) / -math.log(0.2)
    for iteration in range(101):
        lowest, winner = best_cost.min(1)
        done = (lowest < THRESHOLD) | (iteration == 100)
        if done.any():
            answers[left[done]] = best[done, winner[done]]
            if done.all():
                break
            state = left, gigahertz, load, position, velocity, best, best_cost, temperature, lowest
            keep = (~done).nonzero()[:, 0]
            left, gigahertz, load, position, velocity, best, best_cost, temperature, lowest = (
                part[keep] for part in state
            )
        odds = torch.exp((lowest[:, None] - best_cost) / temperature.clamp_min(1e-30))
        leader = position.gather(1, torch.multinomial(odds, 1)[..., None].expand(-1, 1, 2))
        one, other = PULL * torch.rand(2, len(left), PARTICLES, 1)
        velocity = CONSTRICTION * (velocity + one * (best - position) + other * (leader - position))
        position = position + velocity
        outside = ((position < 0) | (position > RANGE)).any(-1)
        cost = tuner.cost(gigahertz, load, position) + 2000 * outside
        improved = cost < best_cost
        best = torch.where(improved[..., None], position, best)
        best_cost, temperature = torch.where(improved, cost, best_cost), temperature / 2
    return answers


def _adam(tuner: Tuner, gigahertz: torch.Tensor, load: torch.Tensor) -> torch.Tensor:
    count = len(load)
    answers, left = torch.empty(count, 2), torch.arange(count)
    position, mean, square = torch.full((count, 2), RANGE / 2), *torch.zeros(2, count, 2)
    for step in range(1, 502):
        cost = tuner.cost(gigahertz, load, position.requires_grad_())
        (gradient,) = torch.autograd.grad(cost.sum(), position)
        position, done = position.detach(), (cost < THRESHOLD) | (step == 501)
        if done.any():
            answers[left[done]] = position[done]
            if done.all():
                break
            keep = (~done).nonzero()[:, 0]
            left, gigahertz, load, position, mean, square, gradient = (
                part[keep] for part in (left, gigahertz, load, position, mean, square, gradient)
            )
        mean, square = mean.lerp(gradient, 0.1), square.lerp(gradient**2, 0.001)
        spread = (square / (1 - 0.999**step)).sqrt() + 1e-8
        position = position.addcdiv(mean, spread, value=-0.013 / (1 - 0.9**step)).clamp(0, RANGE)
    return answers


def _prepare(solve: Callable[..., torch.Tensor], singly: bool, model: Any) -> Callable:
    tuner = Tuner(model)

    def match(cases: Any) -> np.ndarray:
        torch.manual_seed(0)
        columns = cases.frequency / np.float32(1e9), cases.gamma_in, cases.controls
        size = 1 if singly else len(cases.frequency)
        answers = [
            solve(tuner, gigahertz, recovered(tuner.s(gigahertz, present), reading))
            for gigahertz, reading, present in zip(
                *(torch.tensor(column).split(size) for column in columns), strict=True
            )
        ]
        return torch.cat(answers).numpy()

    return match


sapso_singly = partial(_prepare, _sapso, True)
sapso_batched = partial(_prepare, _sapso, False)
adam_singly = partial(_prepare, _adam, True)
adam_batched = partial(_prepare, _adam, False)
