"""What a backend is given, and what it must do."""

import dataclasses
from collections.abc import Generator, Sequence
from typing import NamedTuple, Protocol, TypeAlias, TypeVar

import jax
import numpy as np

from lead_jax._mixing.network import Network
from lead_jax._mixing.transports import Parcel
from lead_jax._stages.program import MixerCall, Program
from lead_jax._stages.tracing import Inputs, Outputs
from lead_jax._utils import hashing
from lead_jax.base import Compressor, PyTree, Shape
from lead_jax.compression import identity

T = TypeVar("T")
# Work that stops at each message to hand over its parcels, and is given what arrived.
Talk: TypeAlias = Generator[list[Parcel], list[PyTree], T]


@dataclasses.dataclass(frozen=True)
class Task:
    """A program to run on one leaf, whose arrays have the shape (rows, *tiles, columns).

    Attributes:
        shape: A tile's columns, as the codec sees them.
        step_words: Name the step's dither.
        labels: Name each tile within the model. Their shape is `tiles`.
        applies: The result replaces x.
    """

    program: Program
    inputs: Inputs
    codec: Compressor
    shape: Shape
    step_words: jax.Array
    labels: np.ndarray
    applies: bool

    def codec_of(self, message: MixerCall) -> Compressor:
        return identity() if message.exact else self.codec.for_message(message.number)

    def seen_shape(self, message: MixerCall) -> Shape:
        """The shape in which the codec gets one row of a message's value."""
        width = self.inputs.x.shape[-1]
        columns = width if message.sent[0] is None else message.sent[0]
        return self.shape if self.codec_of(message).sees_shape and columns == width else (columns,)

    def words(self, *labels: jax.Array | np.ndarray | int) -> jax.Array:
        """A stream for each tile and label. The labels broadcast, with the rows first."""
        return hashing.derive(self.step_words, self.labels[None], *labels)


class Done(NamedTuple):
    outputs: Outputs
    error: jax.Array  # For each agent, the squared norm of what compression changed.


class Backend(Protocol):
    """Computes stages. Every backend sends the same payloads."""

    def declines(self, task: Task, network: Network) -> str | None:
        """Why it cannot run this task, if it cannot."""

    def run(self, tasks: Sequence[Task], network: Network) -> Talk[list[Done]]: ...


def together(talks: Sequence[Talk[T]]) -> Talk[list[T]]:
    """Several talks in step, so that their parcels of one round travel at once."""
    results: dict[int, T] = {}
    answers: dict[int, PyTree] = dict.fromkeys(range(len(talks)))
    while True:
        parcels = {}
        for index, answer in answers.items():
            try:
                parcels[index] = talks[index].send(answer)
            except StopIteration as stop:
                results[index] = stop.value
        if not parcels:
            return [results[index] for index in range(len(talks))]
        arrived = iter((yield [parcel for own in parcels.values() for parcel in own]))
        answers = {index: [next(arrived) for _ in own] for index, own in parcels.items()}


def carry_out(talk: Talk[T], network: Network) -> T:
    try:
        parcels = next(talk)
        while True:
            parcels = talk.send(network.transport.deliver(parcels))
    except StopIteration as stop:
        return stop.value


class CannotLower(UserWarning):
    """A kernel raises this while it is traced. The step then warns, and takes the reference."""
