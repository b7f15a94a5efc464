"""Flower's FedAvg and FedProx. Its strategies aggregate, and the clients take turns in one process.

Each client keeps its optimizer's state and its schedule between rounds, which Flower's examples do
not, and which helps it.
"""

import logging
from typing import Any

import numpy as np
import torch
from flwr import common
from flwr.server import strategy

from experiments.fine_tuning.task import SITES, Learner, Task


def federated(
    task: Task, rate: float, steps: int, rounds: int, mu: float, seed: int
) -> tuple[float, int]:
    """The accuracy, and the bytes both ways. A `mu` of 0 is FedAvg."""
    clients = [Learner(rate, steps, seed) for _ in range(SITES)]
    logging.getLogger("flwr").setLevel(logging.ERROR)
    server = strategy.FedProx(proximal_mu=mu) if mu else strategy.FedAvg()
    shared, sent = _arrays(clients[0]), 0
    for number, span in enumerate(np.array_split(np.arange(steps), rounds), 1):
        results: list[Any] = []
        for index, client in enumerate(clients):
            anchor = _load(client, shared)
            for step in span.tolist():
                pairs = zip(client.weights, anchor, strict=True)
                penalty = mu / 2 * sum((w - a).square().sum() for w, a in pairs) if mu else 0.0
                client.step(task.batch([index], seed, step), penalty)
            model = common.ndarrays_to_parameters(_arrays(client))
            results.append((None, common.FitRes(common.Status(common.Code.OK, ""), model, 1, {})))
            sent += 2 * sum(map(len, model.tensors))
        shared = common.parameters_to_ndarrays(server.aggregate_fit(number, results, [])[0])
    _load(clients[0], shared)
    return task.accuracy(clients[0].model), sent


def _arrays(client: Learner) -> list[np.ndarray]:
    return [weight.detach().numpy().copy() for weight in client.weights]


@torch.no_grad()
def _load(client: Learner, arrays: list[np.ndarray]) -> list[torch.Tensor]:
    tensors = list(map(torch.tensor, arrays))
    for weight, tensor in zip(client.weights, tensors, strict=True):
        weight.copy_(tensor)
    return tensors
