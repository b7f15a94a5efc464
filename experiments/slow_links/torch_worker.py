"""One host of the PyTorch contenders: DistributedDataParallel on gloo."""

import functools
import os
import sys
from typing import Any

import numpy as np
import torch
from torch import distributed
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks, powerSGD_hook

from experiments.slow_links import protocol


def trainer(arrays: Any, host: int, compression: str | int | None, rate: float) -> protocol.Trainer:
    """`compression` is None, "fp16", or PowerSGD's rank."""
    layers = [torch.nn.Linear(*arrays[key].shape, bias=False) for key in ("w0", "w1")]
    for layer, key in zip(layers, ("w0", "w1"), strict=True):
        layer.weight.data.copy_(arrays[key].T)
    network = torch.nn.Sequential(layers[0], torch.nn.ReLU(), layers[1])
    parallel = torch.nn.parallel.DistributedDataParallel(network)
    if compression == "fp16":
        parallel.register_comm_hook(None, default_hooks.fp16_compress_hook)
    elif compression:
        state = powerSGD_hook.PowerSGDState(None, compression, start_powerSGD_iter=2)
        parallel.register_comm_hook(state, powerSGD_hook.powerSGD_hook)
    sgd = torch.optim.SGD(parallel.parameters(), rate)
    x, y, rng = arrays["x"][host], arrays["y"][host].long(), np.random.default_rng(host)

    def step() -> None:
        rows = rng.integers(len(y), size=protocol.BATCH)
        sgd.zero_grad()
        torch.nn.functional.cross_entropy(parallel(x[rows]), y[rows]).backward()
        sgd.step()

    def loss() -> float:
        with torch.no_grad():
            scores = network(arrays["mixed_x"])
            value = torch.nn.functional.cross_entropy(scores, arrays["mixed_y"].long())
        distributed.all_reduce(value)
        return float(value) / protocol.HOSTS

    return step, loss, lambda: 0


def main() -> None:
    arrays = {name: torch.from_numpy(array) for name, array in np.load(sys.argv[1]).items()}
    host = int(sys.argv[2])
    os.environ["GLOO_SOCKET_IFNAME"] = "eth0"
    torch.set_num_threads(1)
    # A file, so that no name lookup is needed inside the namespaces.
    meeting = f"file://{sys.argv[1]}.meeting"
    distributed.init_process_group("gloo", meeting, rank=host, world_size=protocol.HOSTS)
    kinds: dict[str, str | int | None] = {"DDP": None, "DDP, fp16 hook": "fp16"}
    kinds |= {f"DDP, PowerSGD of rank {rank}": rank for rank in (1, 4)}
    for name, compression in kinds.items():
        protocol.measure(name, functools.partial(trainer, arrays, host, compression))
    distributed.destroy_process_group()


if __name__ == "__main__":
    main()
