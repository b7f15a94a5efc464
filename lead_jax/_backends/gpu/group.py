"""Lay out the leaves that share a kernel.

A large leaf is updated where it lies. Small leaves, and the ragged ends of large ones, go through
together as one buffer.
"""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from lead_jax._backends import fusion
from lead_jax._backends.fusion import BLOCK, Unpacked
from lead_jax._backends.gpu import launch
from lead_jax._backends.gpu.block import Kernel
from lead_jax._backends.task import Done, Task
from lead_jax._mixing.links import Links
from lead_jax._mixing.network import Network
from lead_jax._utils import hashing

_IN_PLACE_FROM = 64 * BLOCK
_COLUMNS_IN_AN_ENTRY = (1, BLOCK, BLOCK)  # Of a message's levels, scales and gains.


class Group:
    def __init__(self, kernel: Kernel, tasks: Sequence[Task], network: Network) -> None:
        self.kernel, self.tasks = kernel, tasks
        self.arrays = list(map(fusion.arrays_of, tasks))
        widths = [task.inputs.x.shape[1] for task in tasks]
        # A row must start on a multiple of four entries, for vector loads.
        self.starts = [w // BLOCK * BLOCK * (w >= _IN_PLACE_FROM and w % 4 == 0) for w in widths]
        ends = (width - start for width, start in zip(widths, self.starts, strict=True))
        self.ends = {leaf: size for leaf, size in enumerate(ends) if size}

        messages = kernel.program.messages
        links = [network.links(message.round) for message in messages]
        labels = np.array([task.labels for task in tasks])[:, None, None]
        numbers = np.array([message.number for message in messages])[None, :, None]
        rows = links[0].row_ids[None, None]
        words = hashing.derive(tasks[0].step_words[None, None, None], labels, numbers, rows)
        blocks = [
            (leaf, self.starts[leaf] + at, min(BLOCK, size - at))
            for leaf, size in self.ends.items()
            for at in range(0, size, BLOCK)
        ]
        self.tables = launch.Tables(
            jnp.stack([fusion.uniform_table(task, kernel.parts) for task in tasks]),
            jax.lax.bitcast_convert_type(words, jnp.int32),
            jnp.stack(list(map(_weights, links))),
            jnp.array(blocks, jnp.int32),
        )

    def encode(self) -> list[Unpacked]:
        kernel, ends, messages = dataclasses.replace(self.kernel, kind="encode"), {}, []
        if self.ends:
            joined = launch.lowered(
                launch.encode, kernel, self._joined(self.arrays), self.tables, True
            )
            ends = self._parted(joined, _COLUMNS_IN_AN_ENTRY)
        for leaf, start in enumerate(self.starts):
            parts = ends.get(leaf, [])
            if start:
                whole = launch.lowered(
                    launch.encode, kernel, self.arrays[leaf], self._tables_of(leaf), False
                )
                if parts:
                    levels = whole.levels.at[:, start:].set(parts[0])
                    pairs = zip(whole[1:], parts[1:], strict=True)
                    whole = Unpacked(levels, *map(jnp.hstack, pairs))
                parts = list(whole)
            messages.append(Unpacked(*parts))
        return messages

    def finish(self, arrived: Sequence[Unpacked] | None) -> list[Done]:
        kernel, dtype = self.kernel, fusion.result_dtype(self.tasks[0])
        ends, errors = (
            {},
            [jnp.zeros_like(own[0], "float32", (len(own[0]),)) for own in self.arrays],
        )
        if self.ends:
            heard = Unpacked(*self._joined(arrived, _COLUMNS_IN_AN_ENTRY)) if arrived else None
            joined = self._joined(self.arrays)
            outputs, error = launch.lowered(
                launch.finish, kernel, joined, self.tables, True, dtype, heard
            )
            ends = self._parted(outputs)
            errors[0] += 0 if error is None else error.sum(axis=1)
        results = []
        for leaf, (task, start) in enumerate(zip(self.tasks, self.starts, strict=True)):
            outputs, own = ends.get(leaf, []), list(self.arrays[leaf])
            if start:
                # The end goes in first. XLA would copy an array that is read beside its kernel.
                for k, end in enumerate(outputs):
                    if k or kernel.applies:
                        own[k + 1 if k else 0] = own[k + 1 if k else 0].at[:, start:].set(end)
                tables, heard = self._tables_of(leaf), arrived[leaf] if arrived else None
                outputs, error = launch.lowered(
                    launch.finish, kernel, own, tables, False, dtype, heard
                )
                if leaf in ends and not kernel.applies:
                    outputs[0] = outputs[0].at[:, start:].set(ends[leaf][0])
                errors[leaf] += 0 if error is None else error.sum(axis=1)
            results.append(Done(task.program.output_tree.unflatten(outputs), errors[leaf]))
        return results

    def _tables_of(self, leaf: int) -> launch.Tables:
        return self.tables._replace(blocks=jnp.array([[leaf, 0, BLOCK]], jnp.int32))

    def _joined(
        self, arrays: Sequence[Sequence[jax.Array]], units: Sequence[int] = ()
    ) -> list[jax.Array]:
        """The leaves' ends side by side, each padded to whole blocks."""

        def padded(leaf: int, k: int, unit: int) -> jax.Array:
            end = arrays[leaf][k][:, self.starts[leaf] // unit :]
            return jnp.pad(end, ((0, 0), (0, -end.shape[1] % (BLOCK // unit))))

        each = enumerate(units or [1] * len(arrays[0]))
        return [jnp.hstack([padded(leaf, k, unit) for leaf in self.ends]) for k, unit in each]

    def _parted(
        self, joined: Sequence[jax.Array], units: Sequence[int] = ()
    ) -> dict[int, list[jax.Array]]:
        ends, at = {}, 0
        for leaf, size in self.ends.items():
            pairs = zip(joined, units or [1] * len(joined), strict=True)
            ends[leaf] = [a[:, at // unit : -(-(at + size) // unit)] for a, unit in pairs]
            at += size + -size % BLOCK
        return ends


def _weights(links: Links) -> jax.Array:
    weights = jnp.zeros((links.plan.block, len(links.held)), jnp.float32)
    for row, source, weight, _ in (links.slots, links.spill):
        weights = weights.at[row, source].add(jnp.asarray(weight, jnp.float32))
    return weights
