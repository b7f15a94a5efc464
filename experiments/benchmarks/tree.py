"""GPT-2's 148 leaves beside `optax.adam`, and the time to compile 24 shapes."""

import optax

import lead_jax
from experiments.benchmarks.timing import compare
from experiments.benchmarks.update import ETA, RING, on_a_gpu, random_tree, stepping


def gpt2_shapes(width: int, words: int) -> list[tuple[int, ...]]:
    layer = [(width, 3 * width), (3 * width,), (width, width), (width, 4 * width), (4 * width,)]
    layer += [(4 * width, width), *[(width,)] * 6]
    return [(words, width), (1024, width), *layer * 12, (width,), (width,)]


def main() -> None:
    trees = {
        "GPT-2's 148 leaves": gpt2_shapes(768, 50257) if on_a_gpu() else gpt2_shapes(128, 8192),
        "148 leaves of 24 shapes": [(8 + leaf % 24, 64) for leaf in range(148)],
    }
    for title, shapes in trees.items():
        params, grads = random_tree(shapes, 0), random_tree(shapes, 1)
        optimizers = {"optax.adam": optax.adam(ETA), "lead": lead_jax.lead(ETA, RING)}
        compare(
            f"Update and apply, 8 agents × {title}, {sum(x.size for x in params) // 8:,} float32",
            {name: stepping(tx, params, grads) for name, tx in optimizers.items()},
        )
