"""Deliver a rule's messages, on one device or across many.

Across devices, all leaves must share a message, yet a rule is written for one leaf. So the rule
is run up to its next message on every leaf, the payloads are exchanged together, and it is run
again with them in hand.
"""

import collections
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from lead_jax import _hashing
from lead_jax._engine import chunks, staging
from lead_jax._engine.chunks import Pieces
from lead_jax._engine.links import Alive, Links
from lead_jax._engine.method import Method, add_bytes
from lead_jax._engine.mixer import Carrier, Message, Mixer
from lead_jax._engine.plan import plan
from lead_jax.compression import payload_bytes


class Task(NamedTuple):
    """A rule's work on one leaf: `run(written, read, mixer)` returns the new `written`."""

    run: Callable[[Any, Any, Mixer], Any]
    written: Any
    read: Any


Group = tuple[list[int], Task]  # Several leaves' arrays are stacked on axis 1.

_STACK_ELEMENTS_UP_TO = 32_768


class _Outgoing(Exception):
    """Stops the tracing of a rule at the first message that has not been exchanged yet."""


class Network:
    def __init__(
        self,
        method: Method,
        devices: int,
        words: jax.Array,
        alive: Alive | None,
        any_device: bool = False,
    ) -> None:
        self._method, self._words = method, words
        axis_name = method.axis_name if devices > 1 and not any_device else None
        self._links = self._reference_links = Links(
            plan(method.topology, devices), axis_name, alive
        )
        if method.unreliable:
            self._reference_links = Links(plan(method.topology, devices, True), axis_name, alive)
        self._remote = axis_name is not None

    def mixer(self, carry: Carrier | None, leaf: Any = 0, start: Any = 0) -> Mixer:
        method, words = self._method, _hashing.derive(self._words, leaf)
        links = self._links, self._reference_links
        return Mixer(method.local_steps, method.compressor, *links, carry, words, start)

    def survey(self, run: Callable[[Mixer], Any]) -> tuple[list[tuple[Links, int]], Any]:
        """Each message's links and bytes, and the shape of the result, with nothing computed."""
        messages = []

        def carry(message: Message) -> Any:
            payload, rows = jax.eval_shape(message.encode), message.links.plan.held.shape[1]
            messages.append((message.links, payload_bytes(payload) // message.links.plan.block))
            blank = jax.tree.map(lambda p: jnp.zeros_like(p, shape=(rows, *p.shape[1:])), payload)
            return message.decode(blank)

        return messages, jax.eval_shape(lambda: run(self.mixer(carry)))

    def count(self, sent: jax.Array, size: int) -> jax.Array:
        """Add a message of `size` bytes on each working link."""
        return add_bytes(sent, self._links.total(lambda weight: weight > 0), size)

    def start(self, init: Callable[[Any, Mixer], Any], leaves: Sequence[Any]) -> tuple[list, int]:
        """Run a rule's `init` on each leaf. Returns the states, and the bytes on each link."""
        sizes = []

        def carry(message: Message) -> Any:
            payload = message.encode()
            sizes.append(payload_bytes(payload) // message.links.plan.block)
            return message.decode(message.links.exchange(payload))

        return [init(x, self.mixer(carry, i)) for i, x in enumerate(leaves)], sum(sizes)

    def run(self, tasks: Sequence[Task], talk: bool) -> tuple[list[Any], int, list[jax.Array]]:
        """Returns each task's result, the bytes on each link, and squared compression errors."""
        groups = self._group(tasks)
        surveys = [
            self.survey(functools.partial(task.run, task.written, task.read))[0] if talk else []
            for task in (tasks[leaves[0]] for leaves, _ in groups)
        ]
        size = sum(
            len(leaves) * message_size
            for (leaves, _), survey in zip(groups, surveys, strict=True)
            for _, message_size in survey
        )

        inboxes = [Pieces((), ()) for _ in groups]
        for links, _ in surveys[0] if self._remote else []:
            arrived = links.exchange(list(map(_each_leaf(self._collect), groups, inboxes)))
            inboxes = [
                Pieces((*inbox.chunks, new.chunks), (*inbox.tail, new.tail))
                for inbox, new in zip(inboxes, arrived, strict=True)
            ]
        done = list(map(_each_leaf(functools.partial(self._finish, talk)), groups, inboxes))

        results = {}
        for (leaves, _), (written, _) in zip(groups, done, strict=True):
            for place, leaf in enumerate(leaves):
                pick = operator.itemgetter((slice(None), place))
                results[leaf] = jax.tree.map(pick, written) if len(leaves) > 1 else written
        errors = [e.reshape(len(e), -1).sum(1) for e in jax.tree.leaves([e for _, e in done])]
        return [results[leaf] for leaf in range(len(tasks))], size, errors

    def _group(self, tasks: Sequence[Task]) -> list[Group]:
        """Small leaves of one size are stacked and mapped over, so they are compiled once."""
        kinds = collections.defaultdict(list)
        for leaf, task in enumerate(tasks):
            arrays = jax.tree.leaves((task.written, task.read))
            small = arrays[0].size <= _STACK_ELEMENTS_UP_TO
            kinds[tuple((a.shape, a.dtype) for a in arrays) if small else leaf].append(leaf)
        groups = []
        for leaves in kinds.values():
            task = tasks[leaves[0]]
            if len(leaves) > 1:
                inputs = [(tasks[leaf].written, tasks[leaf].read) for leaf in leaves]
                task = Task(task.run, *jax.tree.map(lambda *same: jnp.stack(same, 1), *inputs))
            groups.append((leaves, task))
        return groups

    def _collect(self, leaf: Any, task: Task, inbox: Pieces) -> Pieces:
        def kernel(start: Any, _: Any, inputs: Any, payloads: Any) -> tuple[None, Any]:
            try:
                task.run(inputs[0], inputs[1], self.mixer(_replay(payloads), leaf, start))
            except _Outgoing as outgoing:
                return None, outgoing.args[0]
            raise ValueError("A rule must send the same number of messages for every leaf.")

        inputs = (task.written, task.read)
        return chunks.over_columns(kernel, None, inputs, inbox, self._cuts(task))[1]

    def _finish(self, talk: bool, leaf: Any, task: Task, inbox: Pieces) -> tuple[Any, Pieces]:
        def kernel(start: Any, written: Any, read: Any, payloads: Any) -> tuple[Any, Any]:
            carry = _replay(payloads) if self._remote else _hand_over
            mixer = self.mixer(carry if talk else None, leaf, start)
            return task.run(written, read, mixer), mixer._errors

        return chunks.over_columns(kernel, task.written, task.read, inbox, self._cuts(task))

    def _cuts(self, task: Task) -> chunks.Cuts:
        columns = jax.tree.leaves(task.written)[0].shape[1]
        rows = self._reference_links.plan.held.shape[1]
        return chunks.cuts(rows, columns, self._method.compressor._alignment())


def _each_leaf(function: Callable[[Any, Task, Pieces], Any]) -> Callable[[Group, Pieces], Any]:
    def mapped(group: Group, inbox: Pieces) -> Any:
        leaves, task = group
        if len(leaves) == 1:
            return function(leaves[0], task, inbox)

        def one(leaf: jax.Array, written: Any, read: Any, inbox: Pieces) -> Any:
            return function(leaf, Task(task.run, written, read), inbox)

        return jax.vmap(one, (0, 1, 1, 1), 1)(jnp.array(leaves), task.written, task.read, inbox)

    return mapped


def _hand_over(message: Message) -> Any:
    return staging.materialize(message.round_trip)


def _replay(payloads: Sequence[Any]) -> Carrier:
    waiting = list(payloads)

    def carry(message: Message) -> Any:
        if not waiting:
            raise _Outgoing(message.encode())
        payload = waiting.pop(0)
        return staging.materialize(lambda: message.decode(payload))

    return carry
