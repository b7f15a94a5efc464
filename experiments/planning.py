"""Predict a step's bytes and time on many hosts: python -m experiments.planning"""

import argparse

import jax
import numpy as np

from lead_jax import compression
from lead_jax.data._graph import NAMED


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hosts", type=int, nargs="+", default=[64, 1024])
    parser.add_argument("--size", type=int, default=25_000_000, help="float32 parameters")
    parser.add_argument("--megabits", type=float, default=100, help="each host's uplink")
    parser.add_argument("--latency", type=float, default=0.005, help="one way, in seconds")
    args = parser.parse_args()
    model = jax.ShapeDtypeStruct((args.size,), np.float32)
    message = compression.payload_bytes(
        jax.eval_shape(compression.quantize().encode, jax.random.key(0), model)
    )

    def row(hosts: int, name: str, size: float, hops: int, kappa: float) -> None:
        seconds = hops * args.latency + 8 * size / args.megabits / 1e6
        print(f"| {hosts:,} | {name} | {size / 1e6:.0f} | {seconds:.1f} | {kappa:,.0f} |")

    print(
        "| Hosts | Graph | MB a step from a host | Seconds on the wire | κ_g |\n" + "|---" * 5 + "|"
    )
    for hosts in args.hosts:
        row(hosts, "ring all-reduce", 2 * (hosts - 1) / hosts * 4 * args.size, 2 * (hosts - 1), 1)
        for name in ("ring", "torus", "random-regular", "exponential"):
            graph = NAMED[name](hosts)
            degree = int(graph.degrees.max())
            row(hosts, name, degree * message, degree, graph.spectrum().condition_number)


if __name__ == "__main__":
    main()
