"""A site inside Hugging Face's Trainer."""

import concurrent.futures.thread  # noqa: F401
import os
import threading
from collections.abc import Sized
from typing import Any

from transformers import TrainerCallback

from lead_jax.torch._holdings import first_model
from lead_jax.torch._site import Site


class _TrainersSite(Site):
    def __init__(self, about: dict[str, Any], *arguments: Any, **options: Any) -> None:
        self._about = about
        super().__init__(*arguments, **options)

    def _about_the_job(self) -> dict[str, Any]:
        return self._about


class SiteCallback(TrainerCallback):
    """Makes a `transformers.Trainer` one site of a network.

        trainer = transformers.Trainer(..., callbacks=[lead_jax.torch.SiteCallback("kits/a")])

    After `trainer.train()`, the model is the same at every site. All must take the same number of
    steps, so give `max_steps` where their data differ in size.

    Args:
        kit: As for `Site`.
        **options: Those of `Site`. `examples` is by default the training set's length.

    Attributes:
        site: The `Site`, from the start of training on.
    """

    def __init__(self, kit: str | os.PathLike[str], **options: Any) -> None:
        self._kit, self._options = kit, options
        self.site: Site | None = None
        self._first: dict[str, Any] | None = None

    def on_init_end(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        """`resume_from_checkpoint` will replace these weights, which name the job."""
        self._first = first_model(given["model"])

    def on_train_begin(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        self._abandon()
        if args.load_best_model_at_end:
            raise ValueError(
                "load_best_model_at_end would take each site back to another step. Turn it off,"
                " and choose a shared model with `minimize=` and `callback.site.evaluate`."
            )
        model, optimizer = given["model"], given["optimizer"]
        optimizer = getattr(optimizer, "optimizer", optimizer)  # accelerate has wrapped it.
        scheduler = getattr(given["lr_scheduler"], "scheduler", given["lr_scheduler"])
        dataset = getattr(given["train_dataloader"], "dataset", None)
        usual = {"examples": len(dataset)} if isinstance(dataset, Sized) else {}
        about = (self._first or first_model(model)) | {"max_steps": state.max_steps}
        options = usual | self._options | {"scheduler": scheduler}
        self.site = site = _TrainersSite(about, self._kit, model, optimizer, **options)
        # The site's own checkpoint has the last word, since the other sites know of it.
        state.global_step = site._learner.steps = site.step or state.global_step
        site.__enter__()
        _open.add(self)

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if self.site and self.site.should_stop:
            control.should_training_stop = True

    def on_save(self, *_: Any, **__: Any) -> None:
        if self.site and self in _open:
            self.site.save()

    def on_train_end(self, *_: Any, **__: Any) -> None:
        self._close(None, None, None)

    def _abandon(self) -> None:
        """Add a checkpoint and leave, as a loop does that ends in an exception."""
        self._close(SystemExit, SystemExit(), None)

    def _close(self, *exception: Any) -> None:
        if self.site and self in _open:
            _open.discard(self)
            self.site.__exit__(*exception)


_open: set[SiteCallback] = set()


def _abandon_all() -> None:
    for callback in list(_open):
        callback._abandon()


# A Trainer tells its callbacks nothing of an exception, so a site leaves when the process does.
# `atexit` would come too late: a checkpoint needs thread pools, which Python has closed by then.
# These functions run in reverse, so this one runs before that of the pools, imported above.
threading._register_atexit(_abandon_all)  # type: ignore[attr-defined]
