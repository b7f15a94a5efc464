"""The GPU backend: one fused pass for all stacked agents, which reads and writes each array once.

A large leaf is updated where it lies. Small leaves, and the ragged ends of large ones, go through
together as one buffer.
"""

import collections
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from lead_jax._backends import fusion
from lead_jax._backends.fusion import BLOCK
from lead_jax._backends.gpu.block import Kernel, Round
from lead_jax._backends.gpu.launch import Tables, launch
from lead_jax._backends.task import Done, Talk, Task
from lead_jax._stages.program import Message
from lead_jax._transport.network import Network
from lead_jax._utils import hashing

_MOST_ROWS = 16  # More do not fit in registers.
_IN_PLACE_FROM = 64 * BLOCK
_LEAST_CAPABILITY, _LEAST_JAX = 9.0, (0, 11, 2)


def unfit_machine() -> str | None:
    device = jax.local_devices()[0]
    if float(getattr(device, "compute_capability", 0)) < _LEAST_CAPABILITY:
        return f"its kernel needs NVIDIA's Hopper or later, and this is a {device.device_kind}"
    return "its kernel needs jax 0.11.2 or later" if jax.__version_info__ < _LEAST_JAX else None


def declines(task: Task, network: Network) -> str | None:
    if reason := fusion.declines(task, network) or unfit_machine():
        return reason
    if not network.transport.is_local or len(task.inputs.x) > _MOST_ROWS:
        return f"its kernel is for at most {_MOST_ROWS} agents, all on one device"
    if jax.config.jax_enable_x64:
        return "its kernel is for float32 and bfloat16, without jax_enable_x64"
    return None


def run(tasks: Sequence[Task], network: Network) -> Talk[list[Done]]:
    yield from ()

    def fused(tasks: Sequence[Task]) -> list[Done]:
        groups, done = collections.defaultdict(list), dict[int, Done]()
        for index, task in enumerate(tasks):
            groups[_kernel(task, network)].append(index)
        for kernel, own in groups.items():
            done |= dict(zip(own, _run_group(kernel, [tasks[i] for i in own]), strict=True))
        return [done[index] for index in range(len(tasks))]

    return fusion.differentiable(fused, tasks, network)


def _run_group(kernel: Kernel, tasks: Sequence[Task]) -> list[Done]:
    arrays, dtype = list(map(fusion.arrays_of, tasks)), fusion.result_dtype(tasks[0])
    uniform = jnp.stack([fusion.uniform_table(task, kernel.parts) for task in tasks])
    labels = np.array([task.labels for task in tasks])[:, None, None]
    numbers = np.array([message.number for message in kernel.program.messages])[None, :, None]
    rows = np.arange(len(arrays[0][0]))[None, None]
    words = hashing.derive(tasks[0].step_words[None, None, None], labels, numbers, rows)
    tables = Tables(uniform, jax.lax.bitcast_convert_type(words, jnp.int32), jnp.zeros(0))

    # A row must start on a multiple of four entries, for vector loads.
    widths = [own[0].shape[1] for own in arrays]
    in_place = [w // BLOCK * BLOCK if w >= _IN_PLACE_FROM and w % 4 == 0 else 0 for w in widths]
    ends, error = _run_joined(kernel, arrays, in_place, tables, dtype)
    results = []
    for leaf, (task, own, start) in enumerate(zip(tasks, arrays, in_place, strict=True)):
        outputs, errors = ends.get(leaf, []), None
        if start:
            # The end goes in first. XLA would copy an array that is read beside its kernel.
            for k, end in enumerate(outputs):
                if k or kernel.applies:
                    own[k + 1 if k else 0] = own[k + 1 if k else 0].at[:, start:].set(end)
            whole = tables._replace(blocks=jnp.array([[leaf, 0, BLOCK]], jnp.int32))
            outputs, errors = launch(kernel, own, whole, dtype, False)
            if leaf in ends and not kernel.applies:
                outputs[0] = outputs[0].at[:, start:].set(ends[leaf][0])
        own_error = (error if leaf == 0 else 0 * error) + (0 if errors is None else errors.sum(1))
        results.append(Done(task.program.output_tree.unflatten(outputs), own_error))
    return results


def _run_joined(
    kernel: Kernel,
    arrays: list[list[jax.Array]],
    starts: list[int],
    tables: Tables,
    dtype: jnp.dtype,
) -> tuple[dict[int, list[jax.Array]], jax.Array]:
    """The outputs for each leaf's columns from its start on, and the squared error of them all."""
    sizes = {leaf: own[0].shape[1] - starts[leaf] for leaf, own in enumerate(arrays)}
    sizes, no_error = {k: v for k, v in sizes.items() if v}, jnp.zeros(len(arrays[0][0]), "float32")
    if not sizes:
        return {}, no_error

    def padded(leaf: int, k: int) -> jax.Array:
        return jnp.pad(arrays[leaf][k][:, starts[leaf] :], ((0, 0), (0, -sizes[leaf] % BLOCK)))

    joined = [jnp.hstack([padded(leaf, k) for leaf in sizes]) for k in range(len(arrays[0]))]
    blocks = [
        (leaf, starts[leaf] + at, min(BLOCK, size - at))
        for leaf, size in sizes.items()
        for at in range(0, size, BLOCK)
    ]
    tables = tables._replace(blocks=jnp.array(blocks, jnp.int32))
    outputs, errors = launch(kernel, joined, tables, dtype, True)
    ends, at = {}, 0
    for leaf, size in sizes.items():
        ends[leaf] = [output[:, at : at + size] for output in outputs]
        at += size + -size % BLOCK
    return ends, no_error if errors is None else errors.sum(axis=1)


def _kernel(task: Task, network: Network) -> Kernel:
    def round_of(message: Message) -> Round:
        links, rows = network.links(message.round), range(len(task.inputs.x))
        terms = [
            term
            for table in (links.slots, links.spill)
            for term in zip(*(np.ravel(column).tolist() for column in table[:3]), strict=True)
        ]
        neighbours = tuple(tuple((j, w) for i, j, w in terms if i == row and w) for row in rows)
        return Round(network.reference_rows(message.round, task.codec).start, neighbours)

    rounds = tuple(map(round_of, task.program.messages))
    return Kernel(task.program, fusion.parts_of(task), rounds, *fusion.rounding(task), task.applies)
