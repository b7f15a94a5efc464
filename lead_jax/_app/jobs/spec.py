"""All that decides a job's result. Flags, a study's TOML and Python build the same `Spec`."""

import argparse
import codecs
import dataclasses
import math
import tomllib
from collections.abc import Collection, Sequence
from typing import Any

from lead_jax import compression
from lead_jax._app.jobs import schedules
from lead_jax._app.jobs.recipes import INNER
from lead_jax._privacy.mechanism import LEAST_DELTA, LEAST_EPSILON, MOST_EPSILON
from lead_jax._problems import user_code
from lead_jax._problems.supervised import NETWORKS
from lead_jax._problems.text import TEXT_MODELS
from lead_jax._utils import checks
from lead_jax._utils.labels import LABELS
from lead_jax.data._choices import Columns
from lead_jax.data._graph import NAMES
from lead_jax.data._shares import parse_split


def _flag(text: str | None = None, metavar: Any = None, default: Any = None, **options: Any) -> Any:
    """A field, with the arguments of `add_argument`. Its default shows what kind of flag it is."""
    if default is False:
        options["action"] = "store_true"
    else:
        options |= {"metavar": metavar} | ({"action": "append"} if default == () else {})
    return dataclasses.field(default=default, metadata={"help": text, **options})


def _learning_rate(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number or `auto`, got {text!r}") from None


def _option(text: str) -> tuple[str, Any]:
    try:
        ((name, value),) = tomllib.loads(text).items()
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected NAME=VALUE, with a number, true or false, got {text!r}"
        ) from None
    return name.replace("-", "_"), value


def _delimiter(text: str) -> str:
    if len(character := {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)) != 1:
        raise argparse.ArgumentTypeError(f"expected a character, `tab` or `space`, got {text!r}")
    return character


def _encoding(text: str) -> str:
    try:
        return codecs.lookup(text).name
    except LookupError:
        raise argparse.ArgumentTypeError(f"expected a name such as cp1251, got {text!r}") from None


def _batch_size(text: str) -> int | str:
    if text != "full" and not (text.isdecimal() and int(text)):
        raise argparse.ArgumentTypeError(f"expected a number from 1, or `full`, got {text!r}")
    return text if text == "full" else int(text)


@dataclasses.dataclass(frozen=True)
class Spec:
    """None leaves a setting to the problem or the method."""

    problem: str | None = _flag(
        "linear, logistic, cnn, alexnet, alexnet-240mb, text, text-large, text-3m, or a Python"
        " file with a model (default: linear or logistic, to suit the labels)",
        "NAME",
    )
    data: str | None = _flag(
        "a table (CSV, Excel, Parquet, SPSS, Stata, SAS), NPZ, LIBSVM or LEAF's JSON, compressed or"
        " not; a folder of IDX files, CIFAR's batches, images by class, or a file for each agent;"
        " or tfds:NAME (default: the paper's linear regression)",
        "PATH",
    )
    test: str | None = _flag("examples to test on, in the same form", "FILE")
    target: str | None = _flag("the column to predict (default: the last)", "COLUMN")
    agent_column: str | None = _flag("the column that names each row's agent", "COLUMN")
    standardize: bool = _flag("scale features to mean 0 and variance 1", default=False)
    samples: int | None = _flag("use only N random training and test examples", "N", type=int)
    holdout: int | None = _flag("test on N training examples, kept from training", "N", type=int)
    split: str | None = _flag("sorted (default), shuffled or dirichlet:A")
    l2: float | None = _flag(
        "L2 penalty on the weights (default: for classes, 1e-4 on standardized columns)", type=float
    )
    l1: float | None = _flag("L1 penalty, applied by a prox", type=float)
    box: Sequence[float] | None = _flag(
        "bounds on the weights", ("LOW", "HIGH"), type=float, nargs=2
    )
    dtype: str | None = _flag(
        "default: float32 for images and on a TPU, else float64", choices=["float32", "float64"]
    )

    header: str | None = _flag("whether the first row names the columns", choices=["yes", "no"])
    delimiter: str | None = _flag("a character, `tab` or `space`", "CHAR", type=_delimiter)
    decimal: str | None = _flag("the decimal mark", choices=["point", "comma"])
    dates: str | None = _flag("the order in dates such as 03/04/2024", choices=["dmy", "mdy"])
    first_year: int | None = _flag(
        "the earliest that a year of two digits can mean (default: 1930)", "YEAR", type=int
    )
    quotes: str | None = _flag("trust every quote, or drop them all", choices=["strict", "ignore"])
    encoding: str | None = _flag("if not UTF-8, UTF-16 or Windows-1252", "NAME", type=_encoding)
    na: Sequence[str] = _flag("one more mark of a missing cell", "TEXT", ())
    part: str | None = _flag("a sheet, a file in a zip, an EMNIST set, or `coarse`", "NAME")

    ignore: Sequence[str] = _flag("leave a column out", "COLUMN", ())
    keep: Sequence[str] = _flag("use a column as it is, whatever it looks like", "COLUMN", ())
    categorical: Sequence[str] = _flag("read all of a column's cells as categories", "COLUMN", ())
    missing: str = _flag(
        "fill a feature's gaps with its mean (default) or 0, drop their rows, or stop",
        default="mean",
        choices=["mean", "zero", "drop", "refuse"],
    )
    min_cell: int | None = _flag(
        "keep out what sets apart fewer than N of a site's rows (default: 5 at a site, else 1)",
        "N",
        type=int,
    )
    all_files: bool = _flag("train on a folder's test files too", default=False)

    agents: int | None = _flag("default: 8, unless a file or column decides", "N", type=int)
    topology: str | None = _flag(
        f"{', '.join(NAMES)}, or a file with a graph or a matrix (default: ring, or one-peer for"
        " text and with --epsilon)",
        "NAME|FILE",
    )
    bits: int | None = _flag("the quantizer's b, 1 to 8 (default: 2, or the method's)", type=int)
    norm: float = _flag("the quantizer's p (default: inf)", default=math.inf, type=float)
    block_size: int = _flag("entries that share a scale (default: 512)", default=512, type=int)
    compressor: str | None = _flag(
        "quantize (default), nearest, sign, identity, top-k:F, random-k:F, low-rank:R, or"
        " FILE.py:NAME"
    )

    algorithm: str | None = _flag(f"{', '.join(LABELS)}, or FILE.py:FUNCTION", "NAME[,NAME...]")
    learning_rate: float | str | None = _flag("a number, or `auto`", "ETA", type=_learning_rate)
    alpha: float | None = _flag(
        "how fast LEAD's reference follows (default: to suit the compressor)", "A", type=float
    )
    gamma: float | None = _flag("the strength of mixing (default: the method's)", "G", type=float)
    tolerance: float | None = _flag(
        "the relative distance from the optimum that counts as converged (default: 1e-6)",
        "T",
        type=float,
    )
    eval_every: int | None = _flag("steps between evaluations", "K", type=int)
    steps: int | None = _flag("default: until --tolerance, or the recipe's", "K", type=int)
    batch_size: int | str | None = _flag("for each agent, or `full`", "B", type=_batch_size)
    rounds: int | None = _flag("LEAD's compressed gossip rounds in a step", type=int)
    dual_rate: float | None = _flag("a factor on the step of LEAD's D", type=float)
    gossip_momentum: float | None = _flag("momentum on LEAD's mixing", "BETA", type=float)
    schedule: str | None = _flag(
        "constant, cosine (with a warm-up), inverse:T for 1/(1 + t/T), inverse-sqrt:T, steps:K:F"
        " for a factor F every K steps, or FILE.py:FUNCTION",
        "NAME",
    )
    momentum: float | None = _flag("the decay of a moving average of the gradients", type=float)
    weight_decay: float | None = _flag("an L2 penalty on all parameters", type=float)
    every: int | None = _flag("communicate every T steps", "T", type=int)
    inner: str | None = _flag("each agent's optimizer, where there is one", choices=list(INNER))
    option: Sequence[tuple[str, Any]] = _flag(
        "any other argument of the method's function, as outer_rate=0.7",
        "NAME=VALUE",
        (),
        type=_option,
    )
    absent: float = _flag("an agent's chance to miss a round", "P", 0.0, type=float)
    link_failure: float = _flag("a link's chance to fail", "P", 0.0, type=float)
    svrg: bool = _flag("reduce the variance of mini-batch gradients", default=False)
    seed: int = _flag("fixes the random choices (default: 0)", "S", 0, type=int)

    epsilon: float | None = _flag(
        "train so that each row, or each --unit, has this ε", "E", type=float
    )
    delta: float | None = _flag("default: 1e-5, or less from 100,000 rows", "D", type=float)
    clip: float | None = _flag("plain clipping of each gradient to this norm", "C", type=float)
    noise: str | None = _flag(
        "shared noise cancels between sites (default); local holds against all of them together",
        choices=["shared", "local"],
    )
    colluders: int | None = _flag("members that may pool what they see (default: 1)", "N", type=int)
    noise_ratio: float | None = _flag(
        "a pair's noise over a site's own (default: 2)", "R", type=float
    )
    classes: str | None = _flag("the target's classes, so that none is paid for", "A,B")
    unit: str | None = _flag("protect together all rows that share this column's value", "COLUMN")

    def __post_init__(self) -> None:
        for name, (least, most) in _WHOLE.items():
            if getattr(self, name) is not None:
                checks.integer(flag_of(name), getattr(self, name), least, most)
        for name, interval in _INTERVALS.items():
            if getattr(self, name) is not None:
                checks.number(flag_of(name), getattr(self, name), *interval)
        if self.box and not self.box[0] <= self.box[1]:
            raise ValueError(
                f"--box takes the lower bound first, got {self.box[0]}, {self.box[1]}."
            )
        if self.problem and not self.problem.endswith(".py"):
            checks.choice("problem", self.problem, ["linear", "logistic", *NETWORKS, *TEXT_MODELS])
        for name in ("target", "agent_column", "unit"):
            if getattr(self, name) is not None and not str(getattr(self, name)).strip():
                raise ValueError(
                    f"{flag_of(name)} is empty. Give a column's name, or leave it out."
                )
        if self.test and self.holdout:
            raise ValueError("--test and --holdout each give a test set. Use one of them.")
        parse_split(self.split or "sorted")
        self.codec()
        schedules.factor_of(self.schedule or "constant", self.steps or 1)
        self._check_privacy()

    def _check_privacy(self) -> None:
        if self.epsilon is None:
            for name in (name for name in section("epsilon") if getattr(self, name) is not None):
                raise ValueError(f"{flag_of(name)} protects nothing alone. Add --epsilon.")
            return
        if self.data is None:
            raise ValueError("--epsilon needs data. Add --data with a file or a folder.")
        voiding = {
            "--standardize would learn a scaling for free": self.standardize,
            "--learning-rate auto would learn a preconditioner from the rows": self.learning_rate
            == "auto",
            "--tolerance would test the model on the rows": self.tolerance,
            "--svrg would take gradients with no noise": self.svrg,
        }
        for reason in (reason for reason, is_given in voiding.items() if is_given):
            raise ValueError(f"{reason}. That would void the guarantee of --epsilon. Leave it out.")
        if self.unit is not None and (
            self.holdout or self.samples or self.split not in (None, "shuffled")
        ):
            raise ValueError(
                "--holdout, --samples and --split would part a unit's rows. Leave them out, and"
                " give --test a file."
            )
        if self.l2:
            raise ValueError("--l2 would be clipped with each row's gradient. Use --weight-decay.")
        if self.missing != "mean":
            raise ValueError("With --epsilon a gap gets its column's centre. Leave out --missing.")
        if self.noise == "local" and (self.colluders is not None or self.noise_ratio):
            raise ValueError("--colluders and --noise-ratio are for shared noise. Leave them out.")

    @classmethod
    def of(cls, args: argparse.Namespace) -> "Spec":
        return cls(**{k: v for k, v in vars(args).items() if k in FLAGS and v is not None})

    @property
    def stops_early(self) -> bool:
        """Whether a linear model's fit ends when it has converged."""
        return self.steps is None or self.tolerance is not None

    @property
    def has_extra_terms(self) -> bool:
        """Whether the objective has more than the problem's own loss."""
        return bool(self.l1 or self.box or self.weight_decay)

    def given(self) -> list[str]:
        """The settings that differ from their defaults."""
        fields = dataclasses.fields(self)
        return [f.name for f in fields if getattr(self, f.name) not in (f.default, [])]

    def columns(self) -> Columns:
        same = {field.name for field in dataclasses.fields(Columns)} & FLAGS.keys()
        given = {name: getattr(self, name) for name in same}
        given |= {name: tuple(given[name]) for name in ("na", "ignore", "keep", "categorical")}
        given |= {
            "agent": self.agent_column,
            "header": {"yes": True, "no": False}.get(self.header or ""),
            "decimal": {"point": ".", "comma": ","}.get(self.decimal or ""),
            "day_first": {"dmy": True, "mdy": False}.get(self.dates or ""),
            "classify": {"logistic": True, "linear": False}.get(self.problem or ""),
            "images": self.problem in NETWORKS,
            "min_cell": self.min_cell or 1,
            "private": self.epsilon is not None,
        }
        return Columns(**given)

    def codec_settings(self) -> dict[str, Any]:
        bits = 2 if self.bits is None else self.bits
        named = {"compressor": self.compressor or "quantize", "bits": bits}
        return named | {"block_size": self.block_size, "norm": str(self.norm)}

    def codec(self) -> compression.Compressor:
        chosen = self.codec_settings()
        if ".py:" in chosen["compressor"]:
            own = user_code.named(chosen["compressor"])
            return own() if callable(own) else own
        name, _, fraction = chosen["compressor"].replace("_", "-").partition(":")
        checks.choice(
            "compressor",
            name,
            ["quantize", "nearest", "sign", "identity", "top-k", "random-k", "low-rank"],
        )
        rounding = "nearest" if name == "nearest" else "stochastic"
        if name in ("quantize", "nearest", "low-rank"):
            quantizer = compression.quantize(chosen["bits"], self.norm, self.block_size, rounding)
            if name != "low-rank":
                return quantizer
            if not fraction.isdecimal():
                raise ValueError("low-rank needs a rank, as in low-rank:4.")
            return compression.low_rank(int(fraction), quantizer)
        if name == "sign":
            return compression.sign()
        if name == "identity":
            return compression.identity()
        try:
            kept = float(fraction)
        except ValueError:
            raise ValueError(f"{name} needs the fraction to keep, as in {name}:0.1.") from None
        return compression.top_k(kept) if name == "top-k" else compression.random_k(kept)


MAY_BE_CODE = ("problem", "algorithm", "compressor", "schedule")
_WHOLE = {
    "steps": (1, 2**30),
    "eval_every": (1, math.inf),
    "seed": (0, 2**32 - 1),
    "min_cell": (1, math.inf),
    "colluders": (0, math.inf),
    "first_year": (1678, 2161),
}
_INTERVALS: dict[str, tuple[Any, ...]] = {
    **dict.fromkeys(("l2", "l1", "weight_decay"), (0,)),
    "tolerance": (0, 1, "()"),
    "alpha": (0, 1, "(]"),
    **dict.fromkeys(("gamma", "clip", "noise_ratio"), (0, math.inf, "()")),
    "epsilon": (LEAST_EPSILON, MOST_EPSILON, "[]"),
    "delta": (LEAST_DELTA, 1),
}
FLAGS = {field.name: field.metadata for field in dataclasses.fields(Spec)}
# Each heading of `--help`, by the field that starts it.
_HEADINGS = {
    "problem": "problem and data",
    "header": "reading a table (by default detected, and reported)",
    "ignore": "columns and rows (a flag that names a column may be repeated)",
    "agents": "graph and compression",
    "algorithm": "method",
    "epsilon": "differential privacy",
}


def section(first: str) -> list[str]:
    """The fields under one heading."""
    names = list(FLAGS)[list(FLAGS).index(first) :]
    return names[: next((i for i, name in enumerate(names) if i and name in _HEADINGS), None)]


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def add_flags(parser: argparse.ArgumentParser, names: Collection[str], **changes: Any) -> None:
    """`changes` has, for a field, arguments of `add_argument` that replace its own."""
    for first, heading in _HEADINGS.items():
        add = parser.add_argument_group(heading).add_argument
        for name in (name for name in section(first) if name in names):
            add(flag_of(name), **{**FLAGS[name], **changes.get(name, {})})


def add_ledger_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("what all runs with --epsilon may spend").add_argument
    add("--ledger", metavar="FILE", help="count it there (default: in a file for this --data)")
    add(
        "--budget",
        type=float,
        metavar="EPSILON",
        help="refuse a run that takes the ledger past this",
    )
