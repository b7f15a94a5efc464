"""The JSON of LEAF (Caldas et al., 2018), in which each user is an agent."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lead_jax.data import _sources
from lead_jax.data._arrays import examples
from lead_jax.data._choices import Columns
from lead_jax.data._dataset import Dataset


def read_leaf(paths: Sequence[Path], choices: Columns) -> Dataset:
    parts, sites = [], []
    for path in paths:
        text = _sources.read_text(path, choices.part)
        try:
            users = json.loads(text)["user_data"].items()
            rows = {user: (np.array(own["x"], float), np.array(own["y"])) for user, own in users}
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            raise ValueError(
                f"{path} is not LEAF's JSON with numeric examples ({error!r:.100}). Expected"
                ' {"user_data": {"NAME": {"x": [[...], ...], "y": [...]}, ...}}.'
            ) from None
        for user, (features, labels) in rows.items():
            if len(features) or len(labels):
                parts.append(examples(f"{path}, user {user!r}", features, labels, choices, []))
                sites += [user] * len(labels)
    if len({features.shape[1:] for features, _ in parts}) != 1:
        raise ValueError(f"{paths[0]} needs examples, all with the same number of features.")
    features, labels = map(np.concatenate, zip(*parts, strict=True))
    return Dataset(features, labels, sites=np.array(sites))
