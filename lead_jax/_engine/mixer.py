"""What an update rule sees of the network."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from lead_jax import _hashing
from lead_jax._engine.chunks import GAIN_BLOCK
from lead_jax._engine.links import Links
from lead_jax._engine.staging import materialize
from lead_jax.compression import Compressor


class Reference(NamedTuple):
    """An estimate H that an agent and its neighbours keep alike. Only the mixer looks inside.

    On a device it holds the own rows and then a replica of each remote neighbour's row.
    """

    rows: Any


class Message(NamedTuple):
    """One transmission by every agent. A carrier turns it into the own and halo rows' values."""

    links: Links
    encode: Callable[[], Any]
    decode: Callable[[Any], Any]
    round_trip: Callable[[], Any]  # decode(encode()), for agents that share a device.


Carrier = Callable[[Message], Any]


@dataclasses.dataclass
class Mixer:
    """Sends compressed messages, and returns their product with M = I - W.

    Every array has the shape (agents on this device, coordinates). Call these methods straight
    from the rule, never inside `lax.cond` or a traced loop.

    Attributes:
        local_steps: The steps from one round of communication to the next.
    """

    local_steps: int
    _compressor: Compressor
    _links: Links
    _reference_links: Links
    _carry: Carrier | None  # None in a local step.
    _words: jax.Array
    _start: Any = 0
    _sent: int = 0
    _errors: list[jax.Array] = dataclasses.field(default_factory=list)

    def send(self, value: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Send Q = compress(value). Returns Q and MQ."""
        if not self._talks:
            return value, jnp.zeros_like(value)
        q, _ = self._transmit(self._links, value, None)
        return q[: len(value)], self._links.mix(q)

    def track(self, y: jax.Array, h: Reference, alpha: Any = 1.0) -> tuple[jax.Array, Reference]:
        """Send Q = compress(Y - H). Returns M(H + Q), and H + αQ as the next reference."""
        mixed, _, h = self._track(y, h, alpha, None)
        return mixed, h

    def reference(self, x: jax.Array) -> Reference:
        """For a rule's `init`: a reference that starts at x, by one uncompressed exchange."""
        assert self._carry is not None
        rows = self._spread(x)
        return Reference(
            self._carry(Message(self._reference_links, lambda: rows, lambda r: r, lambda: rows))
        )

    def zero_reference(self, x: jax.Array) -> Reference:
        """For a rule's `init`: a reference that starts at zero, which costs no traffic."""
        held = self._reference_links.plan.held.shape[1]
        return Reference(jnp.zeros_like(x, shape=(held, x.shape[1])))

    def neighbour_weight(self, like: jax.Array) -> jax.Array:
        """1 - w_ii, as a column."""
        return self._links.total(lambda weight: weight)[:, None].astype(like.dtype)

    @property
    def _talks(self) -> bool:
        return self._carry is not None

    def _track(
        self, y: jax.Array, h: Reference, alpha: Any, gain: jax.Array | None
    ) -> tuple[jax.Array, jax.Array, Reference]:
        """`track`, which also returns the mix with each link scaled by a gain its ends agree on.

        The gain is sent too, as one float32 for each block: its root mean square.
        """
        if not self._talks:
            return jnp.zeros_like(y), jnp.zeros_like(y), h
        links = self._reference_links
        blocks = None if gain is None else self._spread(_block_rms(gain))
        q, blocks = self._transmit(links, self._spread(y) - h.rows[: links.plan.block], blocks)
        estimate = materialize(lambda: h.rows + q)
        mixed = weighted = self._gather(links.mix(estimate))
        if blocks is not None:
            gains = jnp.repeat(blocks.astype(y.dtype), GAIN_BLOCK, axis=1)[:, : y.shape[1]]
            weighted = self._gather(links.mix(estimate, gains))
        if links.row_alive is not None:
            q = jnp.where(links.row_alive[:, None], q, 0)
        return mixed, weighted, Reference(h.rows + alpha * q)

    def _transmit(self, links: Links, value: jax.Array, exact: Any) -> tuple[jax.Array, Any]:
        assert self._carry is not None
        compressor, shape, dtype = self._compressor, value.shape[1:], value.dtype
        words = _hashing.derive(self._words, self._sent, links.row_ids)
        words = materialize(lambda: _hashing.skip(words, self._start))
        self._sent += 1

        def each(compress: Callable[[jax.Array, jax.Array], Any]) -> tuple[Any, Any]:
            return jax.vmap(compress)(_hashing.as_key(words), value), exact

        def decode(payload: tuple[Any, Any]) -> tuple[jax.Array, Any]:
            return jax.vmap(lambda p: compressor.decode(p, shape, dtype))(payload[0]), payload[1]

        q, received = self._carry(
            Message(
                links,
                lambda: each(compressor.encode),
                decode,
                lambda: each(compressor._round_trip),
            )
        )
        error = (q[: len(value)] - value).reshape(self._links.plan.block, -1)
        self._errors.append(jnp.square(error).sum(axis=1) / links.plan.rows_per_agent)
        return q, received

    # A neighbour that misses a message must not move its replica while others move theirs.
    # So where links can fail, each end of each link has a reference and a message of its own.
    def _spread(self, value: jax.Array) -> jax.Array:
        ends = self._reference_links.plan.rows_per_agent
        return value if ends == 1 else jnp.repeat(value, ends, axis=0)

    def _gather(self, value: jax.Array) -> jax.Array:
        ends = self._reference_links.plan.rows_per_agent
        return sum((value[end::ends] for end in range(1, ends)), start=value[::ends])


def _block_rms(value: jax.Array) -> jax.Array:
    rows, columns = value.shape
    squares = jnp.pad(jnp.square(value), ((0, 0), (0, -columns % GAIN_BLOCK)))
    sizes = jnp.minimum(columns - jnp.arange(0, columns, GAIN_BLOCK), GAIN_BLOCK)
    sums = squares.reshape(rows, len(sizes), GAIN_BLOCK).sum(axis=2)
    return jnp.sqrt(sums / sizes[None].astype(sums.dtype)).astype(jnp.float32)
