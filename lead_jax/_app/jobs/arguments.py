"""The flags that several commands share."""

import argparse
import dataclasses
import tomllib
from collections.abc import Callable
from typing import Any

from lead_jax import compression
from lead_jax._app.jobs.recipes import INNER
from lead_jax._utils import checks
from lead_jax._utils.labels import LABELS
from lead_jax.data._choices import Columns
from lead_jax.data._graph import NAMES


def add_problem(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("problem and data").add_argument
    add(
        "--problem",
        metavar="NAME",
        help="linear, logistic, cnn, alexnet, alexnet-240mb, text, text-large, or a Python file"
        " with a model (default: linear or logistic, to suit the labels)",
    )
    add(
        "--data",
        metavar="PATH",
        help="a table (CSV, TSV, xlsx, Parquet), NPZ, LIBSVM or LEAF's JSON, compressed or not; a"
        " folder of IDX files, CIFAR's batches, images by class, or a file for each agent; or"
        " tfds:NAME (default: the paper's linear regression)",
    )
    add("--test", metavar="FILE", help="examples to test on, in the same form")
    add("--target", metavar="COLUMN", help="the column to predict (default: the last)")
    add("--agent-column", metavar="COLUMN", help="the column that names each row's agent")
    add("--standardize", action="store_true", help="scale features to mean 0 and variance 1")
    add("--samples", type=int, metavar="N", help="use only N random training and test examples")
    add("--holdout", type=int, metavar="N", help="test on N training examples, kept from training")
    add("--split", help="sorted (default), shuffled or dirichlet:A")
    add("--l2", type=float, help="L2 penalty of linear (default 0) or logistic (1e-4) regression")
    add("--l1", type=float, help="L1 penalty, applied by a prox")
    add("--box", type=float, nargs=2, metavar=("LOW", "HIGH"), help="bounds on the weights")
    add(
        "--dtype",
        choices=["float32", "float64"],
        help="default: float32 for images and on a TPU, else float64",
    )
    add = add_reading(parser)
    repeated = {"metavar": "COLUMN", "action": "append", "default": []}
    add("--ignore", help="leave a column out; may be repeated", **repeated)
    add("--keep", help="use a column that looks like an identifier; may be repeated", **repeated)
    add("--categorical", help="read a column as categories; may be repeated", **repeated)
    add(
        "--missing",
        choices=["mean", "zero", "drop", "refuse"],
        default="mean",
        help="fill a feature's gaps with its mean (default) or 0, drop their rows, or stop",
    )
    add("--all-files", action="store_true", help="train on a folder's test files too")


def add_reading(parser: argparse.ArgumentParser) -> Callable[..., Any]:
    add = parser.add_argument_group(
        "reading a table (by default detected, and reported)"
    ).add_argument
    add("--header", choices=["yes", "no"], help="whether the first row names the columns")
    add("--delimiter", type=_delimiter, metavar="CHAR", help="a character, `tab` or `space`")
    add("--decimal", choices=["point", "comma"], help="the decimal mark")
    add("--dates", choices=["dmy", "mdy"], help="the order in dates such as 03/04/2024")
    add("--quotes", choices=["strict", "ignore"], help="trust every quote, or drop them all")
    add("--na", metavar="TEXT", action="append", default=[], help="one more mark of a missing cell")
    add("--part", metavar="NAME", help="a sheet, a file in a zip, an EMNIST set, or `coarse`")
    return add


def columns(args: argparse.Namespace) -> Columns:
    """The choices of `add_problem`."""
    return dataclasses.replace(
        reading(args),
        target=args.target,
        agent=args.agent_column,
        ignore=tuple(args.ignore),
        keep=tuple(args.keep),
        categorical=tuple(args.categorical),
        missing=args.missing,
        all_files=args.all_files,
    )


def reading(args: argparse.Namespace) -> Columns:
    """The choices of `add_reading`."""
    return Columns(
        header={"yes": True, "no": False}.get(args.header),
        delimiter=args.delimiter,
        decimal={"point": ".", "comma": ","}.get(args.decimal),
        day_first={"dmy": True, "mdy": False}.get(args.dates),
        quotes=args.quotes,
        na=tuple(args.na),
        part=args.part,
    )


def add_network(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("graph and compression").add_argument
    add("--agents", type=int, metavar="N", help="default: 8, unless a file or column decides")
    add(
        "--topology",
        metavar="NAME|FILE",
        help=f"{', '.join(NAMES)}, or a file with a graph or a matrix (default: ring, or"
        " one-peer for text)",
    )
    add("--bits", type=int, help="the quantizer's b, from 1 to 8 (default: 2, or the method's)")
    add("--norm", type=float, default=float("inf"), help="the quantizer's p (default: inf)")
    add("--block-size", type=int, default=512, help="entries that share a scale (default: 512)")
    add(
        "--compressor",
        help="quantize (default), nearest, identity, top-k:F, random-k:F, low-rank:R",
    )


def add_method(parser: argparse.ArgumentParser) -> Callable[..., Any]:
    add = parser.add_argument_group("method").add_argument
    add("--steps", type=int, metavar="K", help="default: until --tolerance, or the recipe's")
    add("--batch-size", type=_batch_size, metavar="B", help="for each agent, or `full`")
    add("--rounds", type=int, help="LEAD's compressed gossip rounds in a step")
    add("--dual-rate", type=float, help="a factor on the step of LEAD's D")
    add("--gossip-momentum", type=float, metavar="BETA", help="momentum on LEAD's mixing")
    add("--schedule", choices=["constant", "cosine"], help="cosine starts with a warm-up")
    add("--momentum", type=float, help="the decay of a moving average of the gradients")
    add("--weight-decay", type=float)
    add("--local-steps", "--every", type=int, metavar="T", help="communicate every T steps")
    add("--inner", choices=list(INNER), help="each agent's optimizer, in methods that take one")
    add(
        "--option",
        type=_option,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="any other argument of the method's function, as outer_rate=0.7; may be repeated",
    )
    add("--absent", type=float, default=0.0, metavar="P", help="an agent's chance to miss a round")
    add("--link-failure", type=float, default=0.0, metavar="P", help="a link's chance to fail")
    add("--svrg", action="store_true", help="reduce the variance of mini-batch gradients")
    add("--seed", type=int, default=0, metavar="S")
    return add


def add_run(parser: argparse.ArgumentParser) -> None:
    """All that decides the result of `run`."""
    add_problem(parser)
    add_network(parser)
    add = add_method(parser)
    add(
        "--algorithm",
        metavar="NAME[,NAME...]",
        help=f"{', '.join(LABELS)}, or FILE.py:FUNCTION",
    )
    add("--learning-rate", type=_learning_rate, metavar="ETA", help="a number, or `auto`")
    add(
        "--tolerance",
        type=float,
        metavar="T",
        help="the relative distance from the optimum that counts as converged (default: 1e-6)",
    )
    add(
        "--alpha",
        type=float,
        metavar="A",
        help="how fast LEAD's reference follows (default: to suit the compressor)",
    )
    add("--gamma", type=float, metavar="G", help="the strength of mixing (default: the method's)")
    add("--eval-every", type=int, metavar="K", help="steps between evaluations")


def codec_settings(args: argparse.Namespace) -> dict[str, Any]:
    bits = 2 if args.bits is None else args.bits
    named = {"compressor": args.compressor or "quantize", "bits": bits}
    return named | {"block_size": args.block_size, "norm": str(args.norm)}


def compressor(args: argparse.Namespace) -> compression.Compressor:
    chosen = codec_settings(args)
    name, _, fraction = chosen["compressor"].replace("_", "-").partition(":")
    checks.choice(
        "compressor", name, ["quantize", "nearest", "identity", "top-k", "random-k", "low-rank"]
    )
    rounding = "nearest" if name == "nearest" else "stochastic"
    if name in ("quantize", "nearest", "low-rank"):
        quantizer = compression.quantize(chosen["bits"], args.norm, args.block_size, rounding)
        if name != "low-rank":
            return quantizer
        if not fraction.isdecimal():
            raise ValueError("low-rank needs a rank, as in low-rank:4.")
        return compression.low_rank(int(fraction), quantizer)
    if name == "identity":
        return compression.identity()
    try:
        kept = float(fraction)
    except ValueError:
        raise ValueError(f"{name} needs the fraction to keep, as in {name}:0.1.") from None
    return compression.top_k(kept) if name == "top-k" else compression.random_k(kept)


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


def _batch_size(text: str) -> int | str:
    if text != "full" and not (text.isdecimal() and int(text)):
        raise argparse.ArgumentTypeError(f"expected a number from 1, or `full`, got {text!r}")
    return text if text == "full" else int(text)
