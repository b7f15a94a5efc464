"""A ResNet-18's 62 leaves, beside one flat array, and a model ten times as large."""

import math

from experiments.benchmarks.timing import compare
from experiments.benchmarks.update import ours


def resnet18_shapes() -> list[tuple[int, ...]]:
    kernels, inputs = [(7, 7, 3, 64)], 64
    for channels in (64, 128, 256, 512):
        kernels += [(3, 3, inputs, channels), *[(3, 3, channels, channels)] * 3]
        kernels += [(1, 1, inputs, channels)] * (inputs != channels)
        inputs = channels
    return [*kernels, *[kernel[-1:] for kernel in kernels] * 2, (512, 1000), (1000,)]


def main() -> None:
    shapes = resnet18_shapes()
    size = sum(map(math.prod, shapes))
    compare(
        f"The update, 8 agents × {size:,} float32",
        {
            "one flat array": ours([(size,)]),
            f"ResNet-18's {len(shapes)} leaves": ours(shapes),
            "one flat array, a tenth of the size": ours([(size // 10,)]),
        },
    )
