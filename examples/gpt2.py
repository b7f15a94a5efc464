"""GPT-2 in flax, with weights from the Hugging Face hub or from a folder, and LoRA for it."""

import json
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax import traverse_util
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file
from tokenizers import Tokenizer


class Gpt2(nn.Module):
    """Its layers have the names that the published weights use."""

    layers: int
    heads: int
    width: int
    words: int
    places: int

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        embedding = nn.Embed(self.words, self.width, name="wte")
        places = jnp.arange(tokens.shape[1])[None]
        x = embedding(tokens) + nn.Embed(self.places, self.width, name="wpe")(places)
        for layer in (f"h.{index}" for index in range(self.layers)):
            normed = nn.LayerNorm(1e-5, name=f"{layer}.ln_1")(x)
            heads = nn.Dense(3 * self.width, name=f"{layer}.attn.c_attn")(normed)
            q, k, v = jnp.moveaxis(heads.reshape(*tokens.shape, 3, self.heads, -1), 2, 0)
            attended = jax.nn.dot_product_attention(q, k, v, is_causal=True).reshape(x.shape)
            x += nn.Dense(self.width, name=f"{layer}.attn.c_proj")(attended)
            normed = nn.LayerNorm(1e-5, name=f"{layer}.ln_2")(x)
            hidden = nn.gelu(nn.Dense(4 * self.width, name=f"{layer}.mlp.c_fc")(normed))
            x += nn.Dense(self.width, name=f"{layer}.mlp.c_proj")(hidden)
        return embedding.attend(nn.LayerNorm(1e-5, name="ln_f")(x))


def load(source: str) -> tuple[Gpt2, dict[str, Any], Any]:
    def file(name: str) -> str:
        return str(Path(source, name)) if Path(source).is_dir() else hf_hub_download(source, name)

    config = json.loads(Path(file("config.json")).read_text(encoding="utf-8"))
    model = Gpt2(*(config[k] for k in ("n_layer", "n_head", "n_embd", "vocab_size", "n_positions")))
    stored = {
        k.removeprefix("transformer."): v for k, v in load_file(file("model.safetensors")).items()
    }
    shapes = jax.eval_shape(model.init, jax.random.key(0), jnp.zeros((1, 1), int))["params"]
    params = traverse_util.path_aware_map(
        lambda path, _: jnp.asarray(
            stored.pop(f"{path[0]}.{'bias' if path[1] == 'bias' else 'weight'}")
        ),
        shapes,
    )
    tokenizer = Tokenizer.from_file(file("tokenizer.json"))
    # From version 1, a tokenizer encodes only once it is compiled. transformers needs version 0.
    return model, params, tokenizer.compile() if hasattr(tokenizer, "compile") else tokenizer


def lora_factors(params: dict[str, Any], rank: int) -> dict[str, Any]:
    """Two thin factors for each dense layer. Their product starts at zero."""
    kernels = {name: layer["kernel"] for name, layer in params.items() if "kernel" in layer}
    keys = jax.random.split(jax.random.key(0), len(kernels))
    return {
        name: (
            jax.random.normal(key, (len(w), rank)) / len(w) ** 0.5,
            jnp.zeros((rank, w.shape[1])),
        )
        for key, (name, w) in zip(keys, kernels.items(), strict=True)
    }


def apply_with_lora(model: Gpt2, params: Any, factors: Any, tokens: jax.Array) -> jax.Array:
    def with_factors(call: Any, args: Any, kwargs: Any, context: Any) -> Any:
        result = call(*args, **kwargs)
        if context.method_name != "__call__" or context.module.name not in factors:
            return result
        down, up = factors[context.module.name]
        return result + args[0] @ down @ up

    with nn.intercept_methods(with_factors):
        return model.apply({"params": params}, tokens)
