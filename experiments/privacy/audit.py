"""Canaries, as a curious member could best detect them among the real sites' gradients.

Each canary's gradient is far over the clip, in a coordinate of its own, and a random half are among
one site's rows. The member is shown more than it ever sees: every site's noised gradient in every
step. It takes out the noise of its own pairs, and weighs the sites by the inverse covariance.
"""

import concurrent.futures
import contextlib
import dataclasses
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from jax_privacy.auditing import CanaryScoreAuditor

import lead_jax
from experiments.loopback import make_kits
from lead_jax._federation import noise
from lead_jax._federation.gathering import Gathering
from lead_jax._federation.identity import kits
from lead_jax._federation.net.node import Node
from lead_jax._federation.private_steps import PrivateSteps
from lead_jax._privacy.ledger import Accounts
from lead_jax._privacy.mechanism import Private


@dataclasses.dataclass(frozen=True)
class _WithNoise(Private):
    """It draws this noise, whatever its ε calls for."""

    drawn: float = 1.0

    @property
    def multiplier(self) -> float:
        return self.drawn


def lower_bound(
    cut: float,
    sites: int = 8,
    canaries: int = 10_000,
    steps: int = 600,
    rows_of_a_canary: int = 1,
    together: bool = True,
) -> float:
    """On ε, with 95% confidence, where 1 is stated and the noise is `cut` times too small.

    A canary may have several rows, which are clipped `together` as one unit, or else apart.
    """

    def loss(params: jax.Array, example: dict[str, jax.Array]) -> jax.Array:
        return example["size"] * params[example["place"]]

    unit = "canary" if rows_of_a_canary > 1 and together else None
    stated = lead_jax.private(loss, 1.0, 1e-5, steps=steps, batch_size=50, examples=1000, unit=unit)
    # With the stated ε, a site would notice that it spends too much, and stop.
    private = _WithNoise(
        **vars(dataclasses.replace(stated, epsilon=100)), drawn=stated.multiplier / cut
    )
    params = np.zeros(canaries, np.float32)
    is_in = np.random.default_rng(0).random(canaries) < 0.5
    places = [np.flatnonzero(is_in).repeat(rows_of_a_canary), *[np.zeros(1, int)] * (sites - 1)]
    rows = [
        {"place": own, "canary": own, "size": np.full(len(own), 0.0 if site else 100.0)}
        for site, own in enumerate(places)
    ]
    members = [
        PrivateSteps(private, own, params, None, Accounts((), None, None, 1e-5)) for own in rows
    ]
    *honest, curious = members
    own, pair = private.own_multiplier(sites), private.pair_multiplier(sites)
    weights = np.linalg.inv((own**2 + len(honest) * pair**2) * np.eye(len(honest)) - pair**2)[0]
    scores = np.zeros(canaries)
    with linked(sites) as nodes:
        begin(members, nodes)
        assert curious._noise
        for step in range(steps):
            for weight, member, partner in zip(
                weights, honest, curious._noise._partners(), strict=True
            ):
                known = partner.multiplier * noise.normal(partner.key, step, canaries)
                scores += weight * (
                    private.batch_size * np.asarray(member.gradient(params, step)) + known
                )
    return CanaryScoreAuditor(scores[is_in], scores[~is_in]).epsilon_clopper_pearson(0.05, 1e-5)


@contextlib.contextmanager
def linked(count: int) -> Iterator[list[Node]]:
    names = [f"s{i}" for i in range(count)]
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        make_kits(Path(folder), names)
        own = (Node(kits.load(Path(folder, name)), {}, None) for name in names)
        nodes = [stack.enter_context(contextlib.closing(node)) for node in own]
        for node in nodes:
            Gathering(node, 60, "").meet_the_others()
        yield nodes


def begin(members: list[PrivateSteps], nodes: list[Node]) -> None:
    """Each waits for the others' keys."""
    with concurrent.futures.ThreadPoolExecutor(len(nodes)) as threads:
        list(threads.map(PrivateSteps.begin, members, nodes))
