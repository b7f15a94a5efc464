import numpy as np
import pandas as pd
import pyreadstat

import lead_jax


def thirds(frame):
    return {name: frame.iloc[i::3] for i, name in enumerate("abc")}


def fit(tables, formula, family="gaussian", columns=(), **keys):
    """One model's result. A single DataFrame is dealt to three sites."""
    tables = thirds(tables) if isinstance(tables, pd.DataFrame) else tables
    model = {"formula": formula, "family": family, **keys}
    return lead_jax.analyse({"columns": dict(columns), "models": {"m": model}}, tables)["m"]


def saved(folder, frame, suffix, **about):
    """A file for each third of the frame, by the site's name."""
    folder.mkdir(exist_ok=True)
    paths = {name: folder / f"{name}.{suffix}" for name in "abc"}
    for name, part in thirds(frame).items():
        if suffix in ("sav", "dta", "xpt"):
            write = getattr(pyreadstat, f"write_{suffix.replace('xpt', 'xport')}")
            write(part, str(paths[name]), **about)
        else:
            write = {"csv": part.to_csv, "xlsx": part.to_excel, "parquet": part.to_parquet}[suffix]
            write(paths[name], index=False)
    return paths


def by_level(means, rows=60):
    """A column g with these levels, and an outcome y whose mean in each is the given one."""
    levels = np.repeat(list(means), rows)
    noise = np.tile([-0.3, 0.3], len(levels) // 2)
    return pd.DataFrame({"g": levels, "y": np.repeat(list(means.values()), rows) + noise})


def recoded(result):
    return set(result.recoded.itertuples(index=False, name=None))
