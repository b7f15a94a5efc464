"""Networks in flax. The classifiers take uint8 images of any size, grey or in colour."""

import functools
import math
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp


class SmallCnn(nn.Module):
    """Three strided convolutions. GroupNorm, unlike BatchNorm, is blind to an agent's skew."""

    classes: int

    @nn.compact
    def __call__(self, images: jax.Array) -> jax.Array:
        x = _centred(images)
        for channels in (16, 32, 64):
            x = nn.Conv(channels, (3, 3), 2, conv_general_dilated=_small_convolution)(x)
            x = nn.relu(nn.GroupNorm(4)(x))
        x = x.reshape(len(x), -1)
        # Scaled, or the last layer's curvature would grow with the image and limit the step size.
        return nn.Dense(self.classes, kernel_init=nn.initializers.zeros)(
            x * (32 / math.sqrt(x.shape[1]))
        )


class AlexNet(nn.Module):
    """AlexNet's layers, for 32 × 32 images (2.5M parameters).

    Attributes:
        full: The ImageNet-sized network that the paper's 240 MB implies: images are enlarged to
            224 × 224, and 1,000 outputs are kept (61M parameters).
        thinning: Divides the convolutions' channels.
        variance: Of a first weight, times its fan-in. flax has 1, PyTorch 1/3, and He's rule 2.
        centred: Pixels lie in [-2, 2], as if standardized. Otherwise they lie in [0, 1].
        dropout: The rate before the two hidden dense layers, when a key is given.
        group_norm: Normalize after each convolution.
    """

    classes: int
    full: bool = False
    thinning: int = 1
    variance: float = 1.0
    centred: bool = True
    dropout: float = 0.0
    group_norm: bool = False

    @nn.compact
    def __call__(self, images: jax.Array) -> jax.Array:
        side = 224 if self.full else 32
        x = _centred(images) if self.centred else images.astype(jnp.float32) / 255
        x = jax.image.resize(x, (len(images), side, side, images.shape[3]), "linear")
        init = nn.initializers.variance_scaling(self.variance, "fan_in", "truncated_normal")
        first, second = ((11, 4, 2), (5, 1, 2)) if self.full else ((3, 2, 1), (3, 1, 1))
        layers = [(64, *first), (192, *second), (384, 3, 1, 1), (256, 3, 1, 1), (256, 3, 1, 1)]
        for index, (channels, size, stride, padding) in enumerate(layers):
            how = _small_convolution if index == 0 and not self.full else None
            convolve = functools.partial(nn.Conv, kernel_init=init, conv_general_dilated=how)
            x = convolve(channels // self.thinning, (size, size), stride, padding)(x)
            if self.group_norm:
                x = nn.GroupNorm(4)(x)
            if index in (0, 1, 4):
                x = nn.max_pool(x, (3, 3), (2, 2)) if self.full else _halved(x)
            x = nn.relu(x)  # It commutes with the pooling, which leaves it less to do.
        x = x.reshape(len(x), -1)
        for _ in range(2):
            x = nn.Dropout(self.dropout, deterministic=not self.has_rng("dropout"))(x)
            x = nn.relu(nn.Dense(4096 if self.full else 256, kernel_init=init)(x))
        return nn.Dense(max(self.classes, 1000 * self.full), kernel_init=init)(x)[:, : self.classes]


class Transformer(nn.Module):
    """Two causal layers with two heads each. It takes bytes, and scores each next one."""

    width: int

    @nn.compact
    def __call__(self, text: jax.Array) -> jax.Array:
        text, places = text.astype(jnp.int32), jnp.arange(text.shape[1])
        x = nn.Embed(256, self.width)(text) + nn.Embed(len(places), self.width)(places)[None]
        for _ in range(2):
            heads = nn.Dense(3 * self.width)(nn.LayerNorm()(x)).reshape(*text.shape, 3, 2, -1)
            q, k, v = heads.transpose(2, 0, 3, 1, 4)
            scores = jnp.where(places[:, None] >= places, q @ k.mT / math.sqrt(q.shape[-1]), -1e9)
            x += nn.Dense(self.width)((nn.softmax(scores) @ v).swapaxes(1, 2).reshape(x.shape))
            x += nn.Dense(self.width)(nn.gelu(nn.Dense(4 * self.width)(nn.LayerNorm()(x))))
        return nn.Dense(256)(nn.LayerNorm()(x))


def network(name: str, classes: int) -> nn.Module:
    return SmallCnn(classes) if name == "cnn" else AlexNet(classes, full=name == "alexnet-240mb")


def _centred(images: jax.Array) -> jax.Array:
    return (images.astype(jnp.float32) / 255 - 0.5) * 4


def _halved(x: jax.Array) -> jax.Array:
    """2 × 2 max pooling. On a CPU, the gradient of `nn.max_pool` is a third of a whole step."""
    count, height, width, channels = x.shape
    x = x.reshape(count, height // 2, 2, width // 2, 2, channels)

    def larger(first: jax.Array, second: jax.Array) -> jax.Array:
        return jnp.where(first >= second, first, second)

    return larger(*(larger(x[:, :, row, :, 0], x[:, :, row, :, 1]) for row in range(2)))


def _small_convolution(
    x: jax.Array, kernel: jax.Array, strides: Any, padding: Any, **rest: Any
) -> Any:
    """On a CPU, a matrix product with the patches is faster, and stays fast under vmap."""
    if jax.default_backend() != "cpu":
        return jax.lax.conv_general_dilated(x, kernel, strides, padding, **rest)
    if isinstance(padding, str):
        padding = jax.lax.padtype_to_pads(x.shape[1:3], kernel.shape[:2], strides, padding)
    x = jnp.pad(x, ((0, 0), *padding, (0, 0)))
    height, width = x.shape[1] - kernel.shape[0] + 1, x.shape[2] - kernel.shape[1] + 1
    patches = [
        jax.lax.slice(
            x, (0, i, j, 0), (len(x), i + height, j + width, x.shape[3]), (1, *strides, 1)
        )
        for i in range(kernel.shape[0])
        for j in range(kernel.shape[1])
    ]
    return jnp.concatenate(patches, axis=3) @ kernel.reshape(-1, kernel.shape[3])
