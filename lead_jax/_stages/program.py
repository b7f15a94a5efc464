"""What tracing leaves of a rule: stages of local work, with a message between each two."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple, TypeAlias

import jax
import numpy as np

Slot: TypeAlias = int  # Names a value of a program.
Values: TypeAlias = dict[Slot, jax.Array]
Kind = Literal["send", "track", "track_weighted", "average", "relay", "reference", "zero_reference"]


class Op(NamedTuple):
    """In a pointwise program, one operation of `jax.lax`. Otherwise a whole stage."""

    name: str
    apply: Callable[..., Sequence[jax.Array]]
    inputs: tuple[Slot, ...]
    outputs: tuple[Slot, ...]
    params: Mapping[str, object] = {}
    dtype: np.dtype | None = None


class MixerCall(NamedTuple):
    """One call of the mixer, with its arguments and results in their order there."""

    kind: Kind
    round: int
    number: int  # Among the program's compressed messages. It names the dither.
    exact: bool
    sent: tuple[int | None, np.dtype]  # The value's columns, where the trace knows them, and dtype.
    shared: bool = False  # As in `Mixer.track_weighted`.
    inputs: tuple[Slot, ...] = ()
    outputs: tuple[Slot, ...] = ()


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """Stage k runs before message k, and the last stage after all.

    Attributes:
        pointwise: Every operation treats each coordinate alone, so the program fits arrays of any
            shape, and a kernel can fuse it. A value that is the same along a row stays unexpanded.
        rounds: How many graphs of a sequence one step uses.
        waits: The longest chain of messages in which each needs the one before. An all-reduce
            counts as two.
    """

    inputs: tuple[Slot, ...]
    constants: Mapping[Slot, np.ndarray | jax.Array]
    stages: tuple[tuple[Op, ...], ...]  # One more than the messages.
    messages: tuple[MixerCall, ...]
    outputs: tuple[Slot, ...]
    output_tree: jax.tree_util.PyTreeDef
    pointwise: bool
    rounds: int
    waits: int

    def begin(self, inputs: Sequence[jax.Array]) -> Values:
        return {**self.constants, **dict(zip(self.inputs, inputs, strict=True))}  # type: ignore[dict-item]


def evaluate(ops: Sequence[Op], values: Values) -> None:
    for op in ops:
        results = op.apply(*(values[slot] for slot in op.inputs))
        values.update(zip(op.outputs, results, strict=True))
