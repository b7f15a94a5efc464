"""A site for a user's own loop."""

import contextlib
import os
from collections.abc import Callable, Collection
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING, Any, Self

from lead_jax._core import agents
from lead_jax._core.inner import WithInner
from lead_jax._core.optimizer import Optimizer
from lead_jax._federation.early_stopping import EarlyStopping
from lead_jax._federation.evaluation import Evaluation
from lead_jax._privacy.ledger import Accounts, default_ledger
from lead_jax._privacy.mechanism import Private
from lead_jax._utils import checks, files
from lead_jax.base import PyTree

if TYPE_CHECKING:
    from lead_jax._federation.holdings import Holdings


class Site:
    """One agent on its own machine, which trains with the other holders of a network's kits.

        with lead_jax.Site("kits/a", tx, params, examples=len(own), checkpoints="fit") as site:
            for batch in batches[site.step:]:
                site.update(jax.grad(loss)(site.params, batch))

    The sites that are present go to the optimum of their pooled examples, and end with one model.
    They may start, die and return in any order. One that is behind starts from a neighbour's model.

    Args:
        kit: This site's folder from `lead-jax network join`, or from `network create`.
        optimizer: `local_lead`; or `lead`, `lead_adam`, `nids` or a `LinkRule` of your own,
            perhaps with `chain`, `local_steps` or `proximal`. Its agents are the members, in the
            order of `network create`. If their numbers differ, the kit's links are the graph.
        params: The first model, with no agent axis. It is the same at all sites, and in each
            resume. Its leaves may be sharded over this site's devices.
        buffers: State that is not trained, as BatchNorm's. It is saved, and averaged at the end.
        examples: How many this site has. All sites give it, or else all count the same.
        checkpoints: A folder to resume from. It gets a checkpoint every five minutes, on an
            exception and on SIGTERM, and at the end `model.npz` for `load_model`.
        job: A name, which the other sites and the folder must have too.
        wait: The seconds to wait for missing members at the start and at the end, for one that
            returns to catch up, and for one that hangs. With 0, a site may start alone.
        ahead: The steps that overlap with a message. After them, a step waits for the answer. By
            default 1, or 0 where a period has under 10 steps, as a late answer then costs accuracy.
        patience: The seconds that a step waits at most, once for each message. By default it waits
            for as long as the neighbour lives.
        minimize: The name of a score of `evaluate`. The best mean model by it is the final one.
        maximize: The same, for a score such as accuracy.
        stop_after: So many evaluations in a row without a better score set `should_stop`.
        accept: Members that go on although their gradients, buffers or loss are far out.
        without: Members that take no part. All sites give the same `accept` and `without`.
        rejoin: This site has lost its folder, and takes part in the job that the others resume.
        listen: HOST:PORT to listen on, if not the kit's address.
        proxy: http://HOST:PORT, to dial through.
        private: From `lead_jax.private`. The site then takes its own gradients, in `update()`.
        data: For `private`, this site's examples, on the first axis of each array.
        ledger: For `private`, a file that adds up what all runs on this data have spent. By default
            it is the one that the folder began with, or one for this kit in the user's state.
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
        job: str | None = None,
        wait: float = 600.0,
        ahead: int | None = None,
        patience: float | None = None,
        minimize: str | None = None,
        maximize: str | None = None,
        stop_after: int | None = None,
        accept: Collection[str] = (),
        without: Collection[str] = (),
        rejoin: bool = False,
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
        from lead_jax._federation.journal import Journal
        from lead_jax._federation.private_steps import PrivateSteps
        from lead_jax._federation.runner import Options, Runner
        from lead_jax._federation.training import Conduct, Training

        checks.number("wait", wait, 0)
        checks.number("patience", patience or 0, 0)
        checks.integer("ahead", ahead or 0, 0)
        self._examples = 0 if examples is None else checks.integer("examples", examples, 1)
        own_kit, folder = (
            kits.load(kit, proxy),
            files.local_folder(checkpoints) if checkpoints else None,
        )
        accept, without = own_kit.members_among(accept), own_kit.others_among(without)
        stopping = EarlyStopping(minimize, maximize, stop_after)
        journal, steps = Journal(folder), None
        if private:
            if examples is not None:
                raise ValueError(
                    "Each example counts the same with `private`. Leave out `examples`."
                )
            if stopping.score:
                raise ValueError("A private site sends no score, so it cannot choose a best model.")
            folders, default = [folder] if folder else [], default_ledger(own_kit.folder)
            accounts = Accounts(folders, ledger, budget, private.delta, default)
            steps = PrivateSteps(private, data, params, buffers, accounts, journal.entries.progress)
        elif any(option is not None for option in (data, ledger, budget)):
            raise ValueError("`data`, `ledger` and `budget` protect nothing without `private`.")
        given = optimizer, params, buffers, folder, steps.private if steps else None
        holdings = self._new_holdings(*given)
        conduct = Conduct(job, ahead, patience, accept, stopping)
        self._training, self._holdings = Training(holdings, journal, conduct, steps), holdings
        settings = holdings.shared_settings | conduct.shared_settings() | {"without": without}
        settings["whether `examples` is given"] = bool(self._examples)
        self._runner = Runner(own_kit, settings, journal, Options(wait, listen))
        self._lineage = journal.lineage(rejoin)

    @property
    def params(self) -> PyTree:
        """The model now. Its arrays stay valid after `update`. Do not donate them."""
        return agents.marked_as_one(self._holdings.learner.params)

    @property
    def buffers(self) -> PyTree:
        return self._holdings.buffers

    @property
    def step(self) -> int:
        """The steps taken, with those before a resume."""
        return self._training.step

    @property
    def sites(self) -> list[str]:
        """This site, and those whose gradients have reached its model."""
        return sorted({self._runner.kit.name, *self._holdings.gossip.reached})

    @property
    def bytes_sent(self) -> int:
        """By this site in this run, with the headers, and without what TLS and TCP add."""
        return self._runner.node.bytes_sent - self._bytes_before

    @property
    def should_stop(self) -> bool:
        """Whether the sites have decided to stop early. It is the same at all of them."""
        return self._training.should_stop

    @property
    def best_step(self) -> int | None:
        """With `minimize` or `maximize`, the step of the best mean model so far."""
        return self._training.best_step

    @property
    def suspects(self) -> list[str]:
        """The sites whose `loss` was far out, when the sites last scored one shared model."""
        return self._training.suspects

    @property
    def privacy(self) -> dict[str, Any] | None:
        """With `private`, what this site has spent so far, and at the end the model's guarantee."""
        return self._training.privacy

    def __enter__(self) -> Self:
        runner, holdings = self._runner, self._holdings
        graph = holdings.learner.settings.method.topology
        self._bytes_before = runner.journal.entries.bytes_sent
        with contextlib.ExitStack() as stack:
            stack.enter_context(
                runner.linked(holdings.most_bytes, graph, self._lineage, self._examples)
            )
            stack.enter_context(self._training.running(runner))
            stack.push(self._end)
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
            SuspectSite: At every site, if one's gradients or buffers are far from all others'.
        """
        self._training.update(grads, buffers)

    def evaluate(
        self, function: Callable[[PyTree, PyTree], PyTree], weight: float = 1.0
    ) -> Evaluation:
        """Score the mean of the sites' models, on each site's own examples.

        All must call it at the same steps. It goes on mixing while it waits for them. A site that
        repeats its steps after a restart gets what the others found there.

        Args:
            function: Takes the mean parameters and the mean buffers. It returns numbers or small
                arrays, such as `{"loss": ..., "accuracy": ...}`. The sites compare a `loss`.
            weight: The number of examples that it scores.

        Returns:
            The pooled `scores`, and each site's own in `by_site`.
        """
        return self._training.evaluate(function, weight)

    def validate(self, score: Callable[..., Any], examples: PyTree) -> float:
        """For a private site: the mean model's score on all sites' held-out examples, with noise.

        It is paid for by one of the `validations` of `lead_jax.private`. All must call it at the
        same steps.

        Args:
            score: `score(params, example)` for one example, from 0 to 1, such as whether it is
                right. Other values are cut off, and NaN counts as 1. It gets any `frozen=` too.
            examples: This site's, in the form of its `data`.

        Returns:
            The mean over all examples or units, with the same bits at each site.
        """
        return self._training.validate(score, examples)

    def average(self, values: PyTree, weight: float = 1.0) -> PyTree:
        """The weighted mean over the present sites, with the same bits at each.

        All must call it, with trees of the same shapes. It goes on mixing while it waits for them.

        Args:
            values: Numbers or arrays, such as counts of this site's examples.
            weight: Such as the number of those examples.

        Returns:
            The same tree, of NumPy's float64. It is all NaN if any value was not finite, or if this
            site repeats a step whose mean of 100 numbers or more the others no longer have.
        """
        return self._training.average(values, weight)

    def finish(self, path: str | os.PathLike[str] | None = None) -> None:
        """Go on mixing until the others have taken their last step, and then average exactly.

        All who finish together hold the same bits in `params` and `buffers`. With `minimize` or
        `maximize`, those are the best mean model's. Leaving the `with` block calls this too.

        Args:
            path: A file for that model, which `load_model` opens.
        """
        self._training.finish()
        if path:
            self._training.write_model(Path(path))

    def save(self) -> None:
        """Add a checkpoint. It holds no link's state, since links start afresh in each run."""
        self._training.save()

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self._stack.__exit__(kind, error, traceback)

    def _new_holdings(self, *arguments: Any) -> "Holdings":
        from lead_jax._federation.holdings import Holdings

        return Holdings(*arguments)

    def _end(self, kind: type[BaseException] | None, *_: object) -> None:
        from lead_jax._federation.loop_job import LoopJob

        if kind is None:
            self._training.finish()
            LoopJob(self._training).end(self._runner)
