"""A site for a PyTorch loop. It works through the hooks of the user's own optimizer."""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import numpy as np
import optax
import torch

from lead_jax._federation import site
from lead_jax._federation.evaluation import Evaluation
from lead_jax._utils import checks
from lead_jax.algorithms.local_lead import local_lead
from lead_jax.base import PyTree
from lead_jax.topology import Topology, one_peer
from lead_jax.torch import _gradients
from lead_jax.torch._weights import Weights

_OF_THE_METHOD = (
    "every",
    "compressor",
    "rounds",
    "dual_rate",
    "outer_rate",
    "outer_momentum",
    "seed",
)
_PRIVATE = ("private", "data", "ledger", "budget")
# With this mark a GradScaler calls `step` after an overflow too, so all sites count alike.
_SEES_THE_SCALER = "_step_supports_amp_scaling"


class Site(site.Site):
    """A PyTorch model on its own machine, which trains with the other holders of a network's kits.

        with lead_jax.torch.Site("kits/a", model, optimizer, checkpoints="fit") as site:
            for batch in batches[site.step :]:
                model(**batch).loss.backward()
                optimizer.step()
                optimizer.zero_grad()

    Each `optimizer.step()` is one step of `local_lead` round that optimizer. After the block,
    `model` is the same at every site.

    Args:
        kit: As for `lead_jax.Site`.
        model: It starts with the same weights at all sites, and in each resume.
        optimizer: Any `torch.optim` optimizer. Only the weights that it trains are sent.
        scheduler: The learning rate's, so that checkpoints hold it. Your loop still steps it.
        topology: By default `one_peer` over the kit's members.
        **options: `every`, `compressor`, `rounds`, `dual_rate`, `outer_rate`, `outer_momentum`
            and `seed` of `local_lead`, and the options of `lead_jax.Site` but for `private`.
    """

    def __init__(
        self,
        kit: str | os.PathLike[str],
        model: torch.nn.Module,
        optimizer: torch.optim.Optimizer,
        *,
        scheduler: Any = None,
        topology: Topology | None = None,
        **options: Any,
    ) -> None:
        checks.optional_module("cryptography", "sites")
        from lead_jax._federation.identity import kits

        _require_fit(model, optimizer, options)
        self._optimizer, self._scheduler = optimizer, scheduler
        self._weights = Weights(model, optimizer)
        self._norms: np.ndarray | None = None  # Of this step's gradients, once they are corrected.
        if topology is None:
            loaded = kits.load(kit)
            left_out = loaded.others_among(options.get("without", ()))
            topology = one_peer(len(loaded.roster().active) - len(left_out))
        of_the_method = {name: options.pop(name) for name in _OF_THE_METHOD if name in options}
        # The sign stands in for the optimizer, whose steps JAX never takes.
        method = local_lead(optax.scale_by_sign(), topology, **of_the_method)
        super().__init__(kit, method, None, **options)
        self._learner.give_back()

    @property
    def params(self) -> dict[str, torch.Tensor]:
        """The weights that are trained, by name."""
        return dict(self._weights.trained)

    def __enter__(self) -> Self:
        optimizer = self._optimizer
        with self._lending_the_model():
            super().__enter__()
        self._stack.enter_context(optimizer.register_step_pre_hook(self._before_a_step))
        self._stack.enter_context(optimizer.register_step_post_hook(self._after_a_step))
        if not getattr(optimizer, _SEES_THE_SCALER, False):
            setattr(optimizer, _SEES_THE_SCALER, True)
            self._stack.callback(setattr, optimizer, _SEES_THE_SCALER, False)
        return self

    def __exit__(self, *exception: Any) -> None:  # type: ignore[override]
        with self._lending_the_model():
            super().__exit__(*exception)

    def update(self, *_: Any, **__: Any) -> None:  # type: ignore[override]
        raise TypeError("A PyTorch site takes its steps in `optimizer.step()`. Call that.")

    def evaluate(  # type: ignore[override]
        self, function: Callable[[torch.nn.Module], PyTree], weight: float = 1.0
    ) -> Evaluation:
        """Score the mean of the sites' models, as `lead_jax.Site.evaluate` does.

        Args:
            function: Takes the model, which for this call holds the mean weights and buffers, in
                evaluation mode and with no gradients. It returns numbers or small tensors.
            weight: The number of examples that it scores.

        Returns:
            The pooled `scores`, and each site's own in `by_site`.
        """

        def on_the_mean(params: PyTree, buffers: PyTree) -> PyTree:
            with self._holding(params, buffers), torch.no_grad():
                return _as_arrays(function(self._weights.model))

        with self._lending_the_model():
            return super().evaluate(on_the_mean, weight)

    def average(self, values: PyTree, weight: float = 1.0) -> PyTree:
        with self._lending_the_model():
            return super().average(_as_arrays(values), weight)

    def finish(self, path: str | os.PathLike[str] | None = None) -> None:
        with self._lending_the_model():
            super().finish(path)

    def save(self) -> None:
        with self._lending_the_model():
            super().save()

    @property
    def _learner(self) -> Any:
        return self._holdings.learner

    def _about_the_job(self) -> dict[str, Any]:
        from lead_jax.torch._holdings import first_model

        return first_model(self._weights.model)

    def _new_holdings(self, *arguments: Any) -> Any:
        from lead_jax.torch._holdings import TorchHoldings

        method, _, _, folder, _ = arguments
        given = self._weights, self._optimizer, self._scheduler
        return TorchHoldings(method, *given, folder, self._about_the_job())

    def _before_a_step(self, _: Any, args: tuple, kwargs: dict[str, Any]) -> tuple[tuple, dict]:
        self._holdings.before_a_step()  # type: ignore[attr-defined]
        self._norms = None
        closure = args[1] if args[1:] else kwargs.get("closure")
        if closure is None:
            self._correct()
            return args, kwargs

        def corrected() -> Any:
            loss, share = closure(), self._training.weight()
            self._correct()
            if isinstance(self._optimizer, torch.optim.LBFGS):
                return _gradients.corrected_loss(self._weights, share, loss)
            return loss

        return args[:1], kwargs | {"closure": corrected}

    def _correct(self) -> None:
        """A closure may be called several times in one step. Its first gradient is the step's."""
        weights, is_the_first = self._weights, self._norms is None
        if _gradients.unscale(self._optimizer, weights):
            _gradients.drop(weights)
            self._norms = np.zeros(len(weights.trained), np.float32)
            return
        norms = _gradients.norms(weights)
        if is_the_first:
            self._norms = norms
        if not np.isfinite(norms).all():  # The step is skipped, and the next message raises.
            _gradients.drop(weights)
            return
        is_sparse = isinstance(self._optimizer, torch.optim.SparseAdam)
        _gradients.correct(weights, self._training.weight(), is_the_first, is_sparse)

    def _after_a_step(self, *_: Any) -> None:
        if self._norms is not None:  # A subclass's `step` may call its parent's, hooks and all.
            norms, self._norms = self._norms, None
            with self._lending_the_model():
                self._training.update(norms, None)

    @contextlib.contextmanager
    def _lending_the_model(self) -> Iterator[None]:
        try:
            yield
        finally:
            self._learner.give_back()

    @contextlib.contextmanager
    def _holding(self, params: PyTree, buffers: PyTree) -> Iterator[None]:
        weights = self._weights
        own, own_buffers = dict(enumerate(self._learner.params.values())), weights.buffers()
        modes = {module: module.training for module in weights.model.modules()}
        try:
            weights.write_leaves(dict(enumerate(jax.tree.leaves(params))))
            weights.write_buffers(buffers)
            weights.model.eval()
            yield
        finally:
            weights.write_leaves(own)
            weights.write_buffers(own_buffers)
            for module, mode in modes.items():
                module.training = mode


def _require_fit(model: Any, optimizer: Any, options: dict[str, Any]) -> None:
    if not (isinstance(model, torch.nn.Module) and isinstance(optimizer, torch.optim.Optimizer)):
        raise TypeError("Give the kit, a torch.nn.Module, and then its torch.optim optimizer.")
    if options.keys() & {*_PRIVATE, "buffers"}:
        raise ValueError(
            "A PyTorch site has no differential privacy, and finds its own buffers. Leave out"
            f" {', '.join(sorted(options.keys() & {*_PRIVATE, 'buffers'}))}."
        )
    is_launched = torch.distributed.is_available() and torch.distributed.is_initialized()
    if is_launched and torch.distributed.get_world_size() > 1:
        raise ValueError("A site is one process. Start it without torchrun, on one device.")


def _as_arrays(tree: PyTree) -> PyTree:
    def as_array(leaf: Any) -> Any:
        return leaf.detach().cpu().double().numpy() if isinstance(leaf, torch.Tensor) else leaf

    return jax.tree.map(as_array, tree)
