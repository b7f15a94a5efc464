
import jax.numpy as jnp, optax

def init(key, features, classes):
    return jnp.zeros((features.shape[1], classes))

def loss(params, batch):
    return optax.softmax_cross_entropy_with_integer_labels(batch[0] @ params, batch[1]).mean()
