"""One host of the PyTorch contenders: DistributedDataParallel on gloo."""

import os
import sys
from typing import Any

import numpy as np
import torch
from torch import distributed
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks, powerSGD_hook

from experiments.slow_links import protocol


def contend(name: str, arrays: Any, host: int, state: Any = None, hook: Any = None) -> None:
    layers = [torch.nn.Linear(*arrays[key].shape, bias=False) for key in ("w0", "w1")]
    for layer, key in zip(layers, ("w0", "w1"), strict=True):
        layer.weight.data.copy_(arrays[key].T)
    network = torch.nn.Sequential(layers[0], torch.nn.ReLU(), layers[1])
    parallel = torch.nn.parallel.DistributedDataParallel(network)
    if hook:
        parallel.register_comm_hook(state, hook)
    sgd = torch.optim.SGD(parallel.parameters(), float(arrays["centralized"]))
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

    protocol.measure(name, step, loss, lambda: 0)


def main() -> None:
    arrays = {name: torch.from_numpy(array) for name, array in np.load(sys.argv[1]).items()}
    host = int(sys.argv[2])
    os.environ["GLOO_SOCKET_IFNAME"] = "eth0"
    torch.set_num_threads(1)
    # A file, so that no name lookup is needed inside the namespaces.
    meeting = f"file://{sys.argv[1]}.meeting"
    distributed.init_process_group("gloo", meeting, rank=host, world_size=protocol.HOSTS)
    contend("DDP", arrays, host)
    contend("DDP, fp16 hook", arrays, host, None, default_hooks.fp16_compress_hook)
    for rank in (1, 4):
        state = powerSGD_hook.PowerSGDState(None, rank, start_powerSGD_iter=2)
        contend(f"DDP, PowerSGD of rank {rank}", arrays, host, state, powerSGD_hook.powerSGD_hook)
    distributed.destroy_process_group()


if __name__ == "__main__":
    main()
