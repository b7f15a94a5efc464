"""The trusted centre in Opacus: python opacus_worker.py DATA.npz MODEL RATE SEED."""

import json
import math
import sys
import time

import numpy as np
import opacus
import torch
from torch import nn

STEPS, BATCH = 600, 400


def network(name: str) -> nn.Module:
    """The library's two models, with their first weights drawn alike."""
    layers: list[nn.Module] = []
    for before, after, padding in ((1, 16, 0), (16, 32, 0), (32, 64, 1)) if name == "cnn" else ():
        convolution = nn.Conv2d(before, after, 3, 2)
        nn.init.normal_(convolution.weight, std=(9 * before) ** -0.5)
        layers += [nn.ZeroPad2d((padding, 1) * 2), convolution, nn.GroupNorm(4, after), nn.ReLU()]
    model = nn.Sequential(*layers, nn.Flatten(), last := nn.Linear(1024 if layers else 784, 10))
    for zero in (last.weight, last.bias, *(own.bias for own in layers[1::4])):
        nn.init.zeros_(zero)
    return model


def schedule(step: int) -> float:
    if step < (warm := STEPS // 10):
        return 0.01 + 0.99 * step / warm
    return 0.001 + 0.999 * (1 + math.cos(math.pi * (step - warm) / (STEPS - warm))) / 2


def main(path: str, name: str, rate: str, seed: str) -> None:
    torch.manual_seed(int(seed))
    arrays = {key: torch.tensor(value) for key, value in np.load(path).items()}

    def inputs(key: str) -> torch.Tensor:
        pixels = arrays[key].permute(0, 3, 1, 2).contiguous() / 255
        return (pixels - 0.5) * 4 if name == "cnn" else pixels

    rows, model = (
        torch.utils.data.TensorDataset(inputs("x_train"), arrays["y_train"].long()),
        network(name),
    )
    model, optimizer, batches = opacus.PrivacyEngine().make_private_with_epsilon(
        module=model,
        optimizer=torch.optim.SGD(model.parameters(), float(rate)),
        data_loader=torch.utils.data.DataLoader(rows, BATCH),
        target_epsilon=1.0,
        target_delta=1e-5,
        epochs=(epochs := STEPS * BATCH // len(rows)),
        max_grad_norm=1.0,
    )
    rates, began, drawing = (
        torch.optim.lr_scheduler.LambdaLR(optimizer, schedule),
        time.perf_counter(),
        0.0,
    )
    for _ in range(epochs):
        since = time.perf_counter()
        for x, y in batches:
            drawing += time.perf_counter() - since
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(x), y).backward()
            optimizer.step()
            rates.step()
            since = time.perf_counter()
    seconds = time.perf_counter() - began
    with torch.no_grad():
        accuracy = (
            (model.eval()(inputs("x_test")).argmax(1) == arrays["y_test"]).float().mean().item()
        )
    times = {"ms": 1e3 * seconds / STEPS, "ms for the batch": 1e3 * drawing / STEPS}
    print(json.dumps({"Z": optimizer.noise_multiplier, "accuracy": accuracy, **times}))


if __name__ == "__main__":
    main(*sys.argv[1:])
