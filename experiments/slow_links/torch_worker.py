"""One host of DistributedDataParallel on gloo, with PyTorch's own PowerSGD hook."""

import json
import os
from typing import Any

import numpy as np
import torch
from torch import distributed
from torch.distributed.algorithms.ddp_comm_hooks import powerSGD_hook
from torch.nn import functional

from experiments.slow_links import protocol

Params = dict[str, torch.Tensor]


def perceptron(p: Params, x: torch.Tensor) -> torch.Tensor:
    return torch.relu(x @ p["Dense_1/kernel"]) @ p["Dense_0/kernel"]


def transformer(p: Params, text: torch.Tensor) -> torch.Tensor:
    """The flax model of `tasks.text`, on its own arrays."""

    def dense(index: int, x: torch.Tensor) -> torch.Tensor:
        return x @ p[f"Dense_{index}/kernel"] + p[f"Dense_{index}/bias"]

    def norm(index: int, x: torch.Tensor) -> torch.Tensor:
        own = (p[f"LayerNorm_{index}/{name}"] for name in ("scale", "bias"))
        return functional.layer_norm(x, x.shape[-1:], *own, eps=1e-6)

    x = p["Embed_0/embedding"][text.long()] + p["Embed_1/embedding"]
    for i in range(2):
        q, k, v = dense(4 * i, norm(2 * i, x)).view(*text.shape, 3, 2, -1).permute(2, 0, 3, 1, 4)
        attended = functional.scaled_dot_product_attention(q, k, v, is_causal=True)
        x = x + dense(4 * i + 1, attended.transpose(1, 2).reshape(x.shape))
        hidden = functional.gelu(dense(4 * i + 3, norm(2 * i + 1, x)), approximate="tanh")
        x = x + dense(4 * i + 2, hidden)
    return dense(8, norm(4, x))


class Model(torch.nn.Module):
    def __init__(self, name: str, params: Params) -> None:
        super().__init__()
        self.scores = perceptron if name == "digits" else transformer
        self.params = torch.nn.ParameterDict({k: v.clone() for k, v in params.items()})

    def forward(self, x: torch.Tensor, y: torch.Tensor, params: Any = None) -> torch.Tensor:
        scores = self.scores(params or self.params, x)
        return functional.cross_entropy(scores.flatten(0, -2), y.flatten().long())


def main() -> None:
    folder, host, orders = protocol.orders()
    name, batch, _ = json.loads((folder / "task.json").read_text())
    params = {k: torch.from_numpy(v) for k, v in np.load(folder / "params.npz").items()}
    x, y, *mixed = map(torch.from_numpy, np.load(folder / "data.npz").values())
    os.environ["GLOO_SOCKET_IFNAME"] = "eth0"
    torch.set_num_threads(1)
    # A file, so that no name lookup is needed inside the namespaces.
    meeting = f"file://{folder}/torch-meeting"
    distributed.init_process_group("gloo", meeting, rank=host, world_size=protocol.HOSTS)
    for number, order in enumerate(orders):
        model, rng = Model(name, params), np.random.default_rng(host)
        parallel = torch.nn.parallel.DistributedDataParallel(model, bucket_cap_mb=100)
        # Its first two steps are whole all-reduces: PyTorch allows no fewer with error feedback.
        state = powerSGD_hook.PowerSGDState(None, order["size"], start_powerSGD_iter=2)
        parallel.register_comm_hook(state, powerSGD_hook.powerSGD_hook)
        kind = torch.optim.SGD if name == "digits" else torch.optim.Adam
        optimizer = kind(parallel.parameters(), order["rate"])
        protocol.meet(folder, f"torch{number}", host)
        record = protocol.Record()
        for taken in range(1, order["steps"] + 1):
            rows = rng.integers(x.shape[1], size=batch)
            optimizer.zero_grad()
            parallel(x[host, rows], y[host, rows]).backward()
            optimizer.step()
            if taken % order["look_every"] == 0:
                record.add(taken, {k: v.detach().clone() for k, v in model.params.items()})
        protocol.meet(folder, f"torch{number}-done", host)
        record.report(lambda own, model=model: model(*mixed, own))  # type: ignore[misc]
    distributed.destroy_process_group()


if __name__ == "__main__":
    main()
