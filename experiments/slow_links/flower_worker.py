"""One client of Flower's FedAvg. Host 0 runs the server too, which spares one link in four."""

import multiprocessing
import os
from typing import Any

import grpc
import jax
import numpy as np
import optax

from experiments.slow_links import protocol, tasks
from experiments.slow_links.contenders import Contender

os.environ["FLWR_TELEMETRY_ENABLED"] = "0"
_ADDRESS = f"{protocol.address(0)}:7200"


def serve(leaves: list[np.ndarray], rounds: int) -> None:
    import flwr

    strategy = flwr.server.strategy.FedAvg(
        fraction_evaluate=0,
        min_fit_clients=protocol.HOSTS,
        min_available_clients=protocol.HOSTS,
        initial_parameters=flwr.common.ndarrays_to_parameters(leaves),
    )
    config = flwr.server.ServerConfig(num_rounds=rounds)
    flwr.server.start_server(server_address=_ADDRESS, config=config, strategy=strategy)


def main() -> None:
    import flwr

    folder, host, (order,) = protocol.orders()
    task, entry, rng = tasks.restore(folder), Contender(**order), np.random.default_rng(host)
    (leaves, tree), tx = jax.tree.flatten(task.params), task.inner(entry.rate)
    held, records = {"state": tx.init(task.params), "steps": 0}, list[protocol.Record]()

    @jax.jit
    def step(params: Any, state: Any, batch: Any) -> Any:
        updates, state = tx.update(jax.grad(task.loss)(params, batch), state)
        return optax.apply_updates(params, updates), state

    class Client(flwr.client.NumPyClient):
        def fit(self, parameters: list[np.ndarray], config: Any) -> Any:
            params = jax.tree.unflatten(tree, parameters)
            if not records:  # The clock starts once the first model has arrived.
                records.append(protocol.Record())
            elif held["steps"] % entry.look_every == 0:
                records[0].add(held["steps"], params)
            for _ in range(entry.size):
                params, held["state"] = step(params, held["state"], task.draw(host, rng))
            held["steps"] += entry.size
            return jax.device_get(jax.tree.leaves(params)), 1, {}

    step(*step(task.params, held["state"], task.draw(host, rng)), task.draw(host, rng))
    if host == 0:
        arguments = leaves, entry.steps // entry.size + 1
        multiprocessing.get_context("spawn").Process(target=serve, args=arguments).start()
        with grpc.insecure_channel(_ADDRESS) as channel:
            grpc.channel_ready_future(channel).result(timeout=120)
    protocol.meet(folder, "flower", host)
    flwr.client.start_client(server_address=_ADDRESS, client=Client().to_client(), insecure=True)
    records[0].report(jax.jit(lambda model: task.loss(model, task.mixed)))


if __name__ == "__main__":
    main()
