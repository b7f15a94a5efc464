"""A site for a user's own loop."""

import contextlib
import logging
import math
import os
import time
from collections.abc import Iterator
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np

from lead_jax._core import agents, trees
from lead_jax._core.inner import WithInner
from lead_jax._core.optimizer import Optimizer
from lead_jax._federation import vectors
from lead_jax._federation.holdings import Holdings
from lead_jax._federation.protocol.messages import Finishing
from lead_jax._federation.signals import Signals
from lead_jax._federation.watch import BlownUp
from lead_jax._privacy.ledger import Accounts
from lead_jax._privacy.mechanism import Private
from lead_jax._utils import checks, files
from lead_jax.base import PyTree

if TYPE_CHECKING:
    from lead_jax._federation.net.node import Node

_SECONDS_BETWEEN_CHECKPOINTS = 300
_SECONDS_BETWEEN_PRIVATE_ONES = 30  # A private site cannot take lost steps again.
_LEAST_WAIT_AT_THE_END = 5.0
_LONG_PERIOD = 10
_log = logging.getLogger("lead_jax.site")


class Site:
    """One agent on its own machine, which trains with the other holders of a network's kits.

        with lead_jax.Site("kits/a", tx, params, examples=len(own), checkpoints="fit") as site:
            for batch in batches[site.step:]:
                site.update(jax.grad(loss)(site.params, batch))

    The sites that are present go to the optimum of their pooled examples, and end with one model.
    They may start, die and return in any order. One that is behind starts from a neighbour's model.

    Args:
        kit: This site's folder from `lead-jax network create`.
        optimizer: `local_lead`; or `lead`, `lead_adam`, `nids` or a `LinkRule` of your own,
            perhaps with `chain`, `local_steps` or `proximal`. Its agents are the members, in the
            order of `network create`. If their numbers differ, the kit's links are the graph.
        params: One model, with no agent axis. Its leaves may be sharded over this site's devices.
        buffers: State that is not trained, as BatchNorm's. It is saved, and averaged at the end.
        examples: How many this site has. All sites give it, or else all count the same.
        checkpoints: A folder to resume from. It gets a checkpoint every five minutes, on an
            exception and on SIGTERM, and at the end `model.npz` for `load_model`.
        wait: The seconds to wait for missing members at the start, for one that returns to catch
            up, and at the end for one that takes no steps. With 0, a site may start alone.
        ahead: The steps that overlap with a message. After them, a step waits for the answer. By
            default 1, or 0 where a period has under 10 steps, as a late answer then costs accuracy.
        patience: The seconds that a step waits at most, once for each message. By default it waits
            for as long as the neighbour lives.
        listen: HOST:PORT to listen on, if not the kit's address.
        proxy: http://HOST:PORT, to dial through.
        private: From `lead_jax.private`. The site then takes its own gradients, in `update()`.
        data: For `private`, this site's examples, on the first axis of each array.
        ledger: For `private`, a file that adds up what all runs on this data have spent.
        budget: The ε that the ledger may reach. The ledger keeps it for later runs.

    Examples:
        >>> import subprocess, sys
        >>> create = "-m lead_jax network create kits a= b=127.0.0.1:1".split()
        >>> _ = subprocess.run([sys.executable, *create], capture_output=True)
        >>> tx = lead_jax.local_lead(optax.sgd(0.1), lead_jax.topology.ring(2))
        >>> with lead_jax.Site("kits/a", tx, jnp.zeros(3), wait=0) as site:  # b never comes.
        ...     for target in [1.0, 2.0, 3.0]:
        ...         site.update(site.params - target)
        >>> site.step, site.sites
        (3, ['a'])
    """

    def __init__(
        self,
        kit: str | os.PathLike[str],
        optimizer: Optimizer | WithInner,
        params: PyTree,
        *,
        buffers: PyTree = None,
        examples: int | None = None,
        checkpoints: str | os.PathLike[str] | None = None,
        wait: float = 600.0,
        ahead: int | None = None,
        patience: float | None = None,
        listen: str | None = None,
        proxy: str | None = None,
        private: Private | None = None,
        data: PyTree = None,
        ledger: str | os.PathLike[str] | None = None,
        budget: float | None = None,
    ) -> None:
        for module in ("grpc", "cryptography"):
            checks.optional_module(module, "sites")
        from lead_jax._federation.identity import kits
        from lead_jax._federation.private_steps import PrivateSteps

        checks.number("wait", wait, 0)
        checks.number("patience", patience or 0, 0)
        self._examples = 0 if examples is None else checks.integer("examples", examples, 1)
        self._kit, self._wait, self._listen = kits.load(kit, proxy), wait, listen
        self._private = None
        if private:
            if examples is not None:
                raise ValueError(
                    "Each example counts the same with `private`. Leave out `examples`."
                )
            folder = files.local_folder(checkpoints) if checkpoints else None
            accounts = Accounts(folder, ledger, budget, private.delta)
            self._private = PrivateSteps(private, data, params, buffers, accounts)
        elif any(given is not None for given in (data, ledger, budget)):
            raise ValueError("`data`, `ledger` and `budget` protect nothing without `private`.")
        self._holdings = Holdings(optimizer, params, buffers, checkpoints, self._private)
        self._learner, self._gossip = self._holdings.learner, self._holdings.gossip
        period = self._learner.cadence.every * self._learner.cadence.parts
        ahead = int(period >= _LONG_PERIOD) if ahead is None else checks.integer("ahead", ahead, 0)
        self._pace = (ahead, math.inf, wait) if patience is None else (ahead, patience, 0.0)
        self._saved_at, self._signals, self._is_open = time.monotonic(), Signals(), False
        self._node: Node

    @property
    def params(self) -> PyTree:
        """The model now. Its arrays stay valid after `update`. Do not donate them."""
        return agents.marked_as_one(self._learner.params)

    @property
    def buffers(self) -> PyTree:
        return self._holdings.buffers

    @property
    def step(self) -> int:
        """The steps taken, with those before a resume."""
        return self._learner.steps

    @property
    def sites(self) -> list[str]:
        """This site, and those whose gradients have reached its model."""
        return sorted({self._kit.name, *self._gossip.reached})

    @property
    def bytes_sent(self) -> int:
        """By this site in this run, with the headers, and without what TLS and TCP add."""
        return self._node.links.bytes_sent

    @property
    def privacy(self) -> dict[str, Any] | None:
        """With `private`, the guarantee for this site's examples, by what it has spent so far."""
        return self._private.guarantee() if self._private else None

    def __enter__(self) -> Self:
        from lead_jax._federation.exchange import Exchange
        from lead_jax._federation.meetings import Meetings

        with contextlib.ExitStack() as stack:
            stack.enter_context(self._signals.caught())
            self._node = node = stack.enter_context(self._opened())
            cadence, gossip = self._learner.cadence, self._gossip
            self._exchange = Exchange(node, gossip, cadence, *self._pace, self._check)
            self._meetings = Meetings(self._exchange, self._final_shares)
            self._learner.agent, self._is_open = node.links.members.index(self._kit.name), True
            with self._at_work():
                if private := self._private:
                    stack.callback(private.settle)
                    private.begin(node)
                self._exchange.begin()
                if private:
                    self._learner.steps = private.first_step(self.step, gossip.adopted)
            self._stack = stack.pop_all()
        return self

    def update(self, grads: PyTree = None, buffers: PyTree = None) -> None:
        """Take a step with this site's gradient, and trade whatever messages are due.

        Args:
            grads: Of the mean loss on this site's batch. A private site takes none.
            buffers: Their next values, if they have changed.

        Raises:
            FloatingPointError: Before the next message, if a gradient was not finite or the model
                has blown up.
        """
        with self._at_work():
            if self._meetings.final:
                raise ValueError("This site has finished. To go on, resume from its checkpoint.")
            if self._private:
                if grads is not None or buffers is not None:
                    raise ValueError("A private site makes its own gradient. Call update() bare.")
                grads = self._private.gradient(self._learner.params, self.step)
            trees.check_grads(grads, self._learner.shapes)
            self._holdings.step(grads, buffers, self._node.weight())
            self._gossip.reached |= {self._kit.name}
            self._node.steps = self.step
            self._exchange.after_step()
            due = _SECONDS_BETWEEN_PRIVATE_ONES if self._private else _SECONDS_BETWEEN_CHECKPOINTS
            if time.monotonic() - self._saved_at > due:
                self._try_to_save()

    def average(self, values: PyTree, weight: float = 1.0) -> PyTree:
        """The weighted mean over the present sites, with the same bits at each.

        All must call it, with trees of the same shapes. It goes on mixing while it waits for them.

        Args:
            values: Numbers or arrays, such as this site's loss on its held-out examples.
            weight: Such as the number of those examples.

        Returns:
            The same tree, of NumPy's float64. It is all NaN if any value was not finite.
        """
        if self._private:
            raise ValueError("An average has no noise, and would void the guarantee. Leave it out.")
        checks.number("weight", weight, 0)
        leaves, tree = jax.tree.flatten(values)
        with self._at_work():
            self._exchange.drain()
            own = vectors.weighted(leaves, weight, np.float64)
            if own.nbytes > self._node.most_body_bytes:
                raise ValueError(
                    "These values are too large for one message. Average them in parts."
                )
            (total,) = self._meetings.attend("average", vectors.layout_of(values), own).totals
        if total[-1] == 0:
            raise ValueError("All sites gave a weight of 0. Give one a positive weight.")
        return jax.tree.unflatten(tree, [a[()] for a in vectors.split(total / total[-1], leaves)])

    def finish(self, path: str | os.PathLike[str] | None = None) -> None:
        """Go on mixing until the others have taken their last step, and then average exactly.

        All who finish together hold the same bits in `params` and `buffers`. Leaving the `with`
        block calls this too.

        Args:
            path: A file for that model, which `load_model` opens.
        """
        with self._at_work():
            if not self._meetings.final:
                self._finish()
            if path:
                self._holdings.write_model(Path(path), self.sites)

    def save(self) -> None:
        """Add a checkpoint. It holds no link's state, since links start afresh in each run."""
        with self._signals.held():
            self._holdings.save()
            self._saved_at = time.monotonic()

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        with self._stack:
            try:
                if kind is None:
                    self.finish()
                    with self._at_work():  # Others may still need this site's links.
                        self._meetings.attend("leave", "")
            finally:
                self._is_open = False
                if not self._holdings.is_blown_up:
                    self.save() if kind is None else self._try_to_save()

    @contextlib.contextmanager
    def _opened(self) -> Iterator["Node"]:
        from lead_jax._federation.net.node import Node

        holdings, graph = self._holdings, self._learner.settings.method.topology
        settings = holdings.shared_settings | {"whether `examples` is given": bool(self._examples)}
        about = self._kit, settings, self._listen, holdings.most_bytes, graph
        with contextlib.closing(Node(*about, examples=self._examples)) as node:
            node.meet_the_others(self._wait)
            yield node

    @contextlib.contextmanager
    def _at_work(self) -> Iterator[None]:
        if not self._is_open:
            raise ValueError("This site has no links. Use it inside `with lead_jax.Site(...)`.")
        try:
            with self._signals.held(), self._node.at_work():
                yield
        except BlownUp:
            with self._node.lock:
                self._node.links.leave("its model blew up.")
            raise

    def _check(self) -> None:
        self._signals.deliver()
        self._holdings.check()

    def _finish(self) -> None:
        holdings, node = self._holdings, self._node
        self._check()
        if self._private:
            self._private.settle()
        with node.lock:
            node.links.finish(Finishing(self._kit.name, max(self._wait, _LEAST_WAIT_AT_THE_END)))
        self._exchange.drain()
        totals, calls = self._meetings.attend("finish", "the model")
        self._exchange.close()
        holdings.take_final(totals, len(calls))
        self._gossip.reached = frozenset().union(*(call.reached for call in calls))
        self._meetings.final = calls[0].final or [call.name for call in calls]
        with node.lock:
            node.links.leave()
            absent = sorted(set(node.links.members) - set(self._meetings.final))
        if absent:
            _log.warning("Finished without %s.", ", ".join(absent))
        self._try_to_save()

    def _final_shares(self) -> Iterator[np.ndarray]:
        return self._holdings.shares(self._node.weight())

    def _try_to_save(self) -> None:
        try:
            self.save()
        except OSError as error:  # To stop would cost the others this site's data, for nothing.
            self._saved_at = time.monotonic()
            _log.warning("Cannot save a checkpoint (%s). Free some space before the end.", error)
