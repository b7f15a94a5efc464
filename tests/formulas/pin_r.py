"""Make seeded formulas, and pin what R gives for them in r_answers.json.

Run `python -m tests.formulas.pin_r` where R has the packages jsonlite and survival.
"""

import json
import os
import random
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

ANSWERS = Path(__file__).with_name("r_answers.json")
SCRIPT = """
library(survival)
icuSetCollate(locale = "en_US")
d <- read.csv("table.csv", stringsAsFactors = TRUE, na.strings = "")
fingerprints <- function(text) tryCatch({
  frame <- model.frame(as.formula(text), d, drop.unused.levels = TRUE)
  x <- model.matrix(attr(frame, "terms"), frame)
  rows <- as.integer(rownames(frame))
  stopifnot(all(is.finite(x)))
  by_term <- unname(split(colSums(x * d$probe[rows]), attr(x, "assign")))
  list(formula = text, rows = length(rows), terms = lapply(by_term, function(v) I(sort(unname(v)))))
}, error = function(e) list(formula = text))
fit <- function(model) list(estimates = unname(coef(model)), covariance = unname(vcov(model)))
cox <- Surv(time, d) ~ x + f
fits <- list(
  gaussian = fit(lm(y ~ x + f, d, weights = w)),
  binomial = fit(glm(d ~ x + f, binomial, d, weights = w, epsilon = 1e-14)),
  poisson = fit(glm(k ~ x + f, poisson, d, weights = w, epsilon = 1e-14)),
  cox = fit(coxph(cox, d, weights = w, robust = FALSE, eps = 1e-11)),
  cox_sandwich = fit(coxph(cox, d, weights = w, robust = TRUE, eps = 1e-11))
)
designs <- lapply(readLines("formulas.txt"), fingerprints)
found <- list(version = R.version.string, weighted = fits, designs = designs)
cat(jsonlite::toJSON(found, auto_unbox = TRUE, digits = 11))
"""


def table(rows=240):
    """z, g and flag have gaps. A column's fingerprint is its product with `probe`."""
    rng = np.random.default_rng(0)

    def with_gaps(values):
        return pd.Series(values, dtype=object).mask(rng.random(rows) < 0.06)

    columns = {
        "y": rng.normal(size=rows).round(3),
        "x": rng.uniform(0.5, 4, rows).round(2),
        "z": with_gaps(rng.normal(size=rows).round(1)),
        "k": rng.integers(0, 4, rows),
        "d": rng.integers(0, 2, rows),
        "flag": with_gaps(rng.choice(["TRUE", "FALSE"], rows)),
        "f": rng.choice(["low", "Mid", "high"], rows),
        "g": with_gaps(rng.choice(["F", "M"], rows)),
        "smoker": rng.choice(["Yes", "no"], rows),
        "time": rng.integers(1, 30, rows),
        "w": rng.uniform(0.5, 2, rows).round(2),
        "probe": rng.uniform(1, 2, rows).round(4),
    }
    return pd.DataFrame(columns)


def condition(rng, depth):
    """Brackets are left to chance, so that the operators' precedence decides."""

    def number(depth):
        if depth <= 0 or rng.random() < 0.5:
            return rng.choice(["x", "z", "k", "d", "2", "0.5", "log(x)", "abs(z)", "-z", "x^2"])
        return bracketed(f"{number(depth - 1)} {rng.choice('+-*')} {number(depth - 1)}")

    def bracketed(text):
        return f"({text})" if rng.random() < 0.3 else text

    if depth > 0 and rng.random() < 0.7:
        sides = condition(rng, depth - 1), condition(rng, depth - 1)
        return bracketed(f" {rng.choice('&|')} ".join(sides))
    simple = [
        f"{rng.choice('xzk')} {rng.choice(['<', '<=', '>', '>=', '==', '!='])} {number(2)}",
        f"{number(1)} {rng.choice('<>')} {rng.choice('xzk')} - 1",
        f"f {rng.choice(['==', '!='])} '{rng.choice(['low', 'Mid', 'high'])}'",
        rng.choice(['g == "M"', "'F' != g", "smoker == 'Yes'", "flag == TRUE", "d == 1"]),
        rng.choice(["d", "flag", "k", "d", "flag"]),
        rng.choice(["f %in% c('low', 'Mid')", "k %in% 1:2", "g %in% 'F'", "d + k %in% c(0, 3)"]),
    ]
    return rng.choice(["", "", "", "!"]) + bracketed(rng.choice(simple))


def terms(rng, depth):
    if depth <= 0 or rng.random() < 0.2:
        plain = ["x", "z", "d", "f", "g", "f", "g", "flag", "smoker", "factor(k)", "as.factor(d)"]
        powers = [
            "I(x^2)",
            "I(-x^2)",
            "I(2^-x)",
            "I(x**2^0.5)",
            "I(1 / x * k)",
            "log(x)",
            "I(k - d - x)",
        ]
        return rng.choice(
            [*plain, rng.choice(powers), *(f"I({condition(rng, 1)})" for _ in range(3))]
        )
    operator = rng.choice([" + ", " + ", " + ", ":", ":", " * ", " * ", " / ", " %in% "])
    text = operator.join(terms(rng, depth - 1) for _ in range(2))
    chance = rng.random()
    if chance < 0.1 and operator == " + ":
        return f"({text})^2"
    if chance > 0.9:
        text += rng.choice([" - x", " - f", " - x:f", " - 1", " + 0", " - d"])
    return f"({text})" if rng.random() < 0.4 else text


def formulas():
    rng = random.Random(0)
    known = ["x:I(k > 1)", "x + I(d == 1) - 1", "(x + z - 1)", "x + (z - 1)", "x - (z - 1) + z"]
    known += ["f:g", "0 + x:f + g", "-1 + g:f + x", "x:f + x:g", "f/(x + g)", "(f + g + x)^3 - x"]
    made = [f"I({condition(rng, 2)})" for _ in range(150)]
    made += [rng.choice(["", "", "", "0 + ", "-1 + "]) + terms(rng, 2) for _ in range(250)]
    return [f"y ~ {text}" for text in (*known, *made)]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        table().to_csv(Path(folder, "table.csv"), index=False)
        Path(folder, "formulas.txt").write_text("\n".join(formulas()) + "\n")
        Path(folder, "pin.R").write_text(SCRIPT)
        options = {"cwd": folder, "env": os.environ | {"LC_ALL": "en_US.UTF-8"}}
        found = json.loads(subprocess.check_output(["Rscript", "pin.R"], **options))
    designs = ",\n".join(map(json.dumps, found.pop("designs")))
    ANSWERS.write_text(f'{json.dumps(found)[:-1]}, "designs": [\n{designs}\n]}}\n')
