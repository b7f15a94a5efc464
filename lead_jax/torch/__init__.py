"""Sites for PyTorch: `Site` for a loop of your own, and `SiteCallback` for Hugging Face's Trainer.

docs/pytorch.md explains both. Importing this package imports torch.
"""

from typing import Any

try:
    from lead_jax.torch._site import Site
except ModuleNotFoundError as error:
    if error.name != "torch":
        raise
    raise ImportError("lead_jax.torch needs PyTorch. Run `pip install torch`.") from error

__all__ = ["Site", "SiteCallback"]


def __getattr__(name: str) -> Any:
    """transformers takes seconds to import, and only the callback needs it."""
    if name != "SiteCallback":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from lead_jax.torch._callback import SiteCallback

    return SiteCallback
