"""Decentralized training with compressed communication, in JAX.

The public interface is what `__all__` lists, here and in the modules that it names.
"""

import sys

from lead_jax import _moved, checkpoint, compression, data, distributed, prox, theory, topology
from lead_jax._core.agents import mean_model, replicate, value_and_grad
from lead_jax._core.optimizer import backends, bytes_sent, decentralized
from lead_jax._core.options import chain, local_steps, proximal, unreliable
from lead_jax._core.variance_reduction import svrg
from lead_jax._core.wrappers import accumulate, apply_if_finite
from lead_jax._problems.saved_model import load_model
from lead_jax._sites.site import Site
from lead_jax._training.grid import Sweep, sweep
from lead_jax._training.loop import History, run
from lead_jax._training.state import State, init_state
from lead_jax._training.step import Info, lead_step
from lead_jax.algorithms.beer import beer
from lead_jax.algorithms.centralized import centralized
from lead_jax.algorithms.choco_sgd import choco_sgd
from lead_jax.algorithms.deep_squeeze import deep_squeeze
from lead_jax.algorithms.dgd import dgd
from lead_jax.algorithms.extra import extra
from lead_jax.algorithms.gradient_tracking import gradient_tracking
from lead_jax.algorithms.lead import lead
from lead_jax.algorithms.lead_adam import lead_adam
from lead_jax.algorithms.nids import nids
from lead_jax.algorithms.qdgd import qdgd
from lead_jax.base import Mixer, Rule

__all__ = [
    "History",
    "Info",
    "Mixer",
    "Rule",
    "Site",
    "State",
    "Sweep",
    "accumulate",
    "apply_if_finite",
    "backends",
    "beer",
    "bytes_sent",
    "centralized",
    "chain",
    "checkpoint",
    "choco_sgd",
    "compression",
    "data",
    "decentralized",
    "deep_squeeze",
    "dgd",
    "distributed",
    "extra",
    "gradient_tracking",
    "init_state",
    "lead",
    "lead_adam",
    "lead_step",
    "load_model",
    "local_steps",
    "mean_model",
    "nids",
    "prox",
    "proximal",
    "qdgd",
    "replicate",
    "run",
    "svrg",
    "sweep",
    "theory",
    "topology",
    "unreliable",
    "value_and_grad",
]

sys.meta_path.insert(0, _moved.Finder())
__getattr__ = _moved.attribute
