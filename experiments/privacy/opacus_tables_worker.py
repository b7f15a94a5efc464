"""A linear model by Opacus at a trusted centre, at ε = 1. It prints each seed's predictions.

It is given for free what lead-jax pays for: the classes, the levels and the exact scaling. It also
takes, for free, the clip and the learning rate that have the best test loss in the first seed.
"""

import itertools
import json
import sys

import numpy as np
import torch
from opacus import GradSampleModule
from opacus.accountants.utils import get_noise_multiplier
from opacus.optimizers import DPOptimizer

STEPS, RATE = 300, 0.05
CLIPS, STEP_LENGTHS = (1.0, 4.0, 16.0), (0.3, 1.0, 3.0)  # A length is the rate times the clip.


def main() -> None:
    torch.set_num_threads(1)
    with np.load(sys.argv[1]) as stored:
        inputs, labels, count = stored["inputs"], stored["labels"], int(stored["trained_on"])
    is_quantity, seeds = labels.dtype.kind == "f", list(map(int, sys.argv[2:]))
    mean, scale = labels[:count].mean(), labels[:count].std()
    x = torch.tensor(inputs.clip(-3, 3), dtype=torch.float32)
    y = (
        torch.tensor((labels - mean) / scale).float()[:, None]
        if is_quantity
        else torch.tensor(labels)
    )
    loss = torch.nn.MSELoss() if is_quantity else torch.nn.CrossEntropyLoss()
    rate = min(RATE, 768 / count)
    noise = get_noise_multiplier(
        target_epsilon=1, target_delta=1e-5, sample_rate=rate, steps=STEPS, accountant="prv"
    )

    def scores(clip: float, length: float, seed: int) -> torch.Tensor:
        torch.manual_seed(seed)
        layer = torch.nn.Linear(x.shape[1], 1 if is_quantity else int(labels.max()) + 1)
        torch.nn.init.zeros_(layer.weight)
        model, plain = GradSampleModule(layer), torch.optim.SGD(layer.parameters(), length / clip)
        optimizer = DPOptimizer(
            plain, noise_multiplier=noise, max_grad_norm=clip, expected_batch_size=int(rate * count)
        )
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(plain, STEPS)
        for _ in range(STEPS):
            batch = torch.nonzero(torch.rand(count) < rate)[:, 0]
            loss(model(x[batch]), y[batch]).backward()
            optimizer.step()
            optimizer.zero_grad()
            schedule.step()
        with torch.no_grad():
            return layer(x[count:])

    grid = itertools.product(CLIPS, STEP_LENGTHS)
    best = min(grid, key=lambda cell: float(loss(scores(cell[0], cell[1], seeds[0]), y[count:])))
    runs = [scores(*best, seed).double() for seed in seeds]
    print(
        json.dumps(
            [(own[:, 0] * scale + mean if is_quantity else own.softmax(1)).tolist() for own in runs]
        )
    )


if __name__ == "__main__":
    main()
