"""Reproduce the paper's figures, and test each of its claims."""

import argparse
from pathlib import Path

from lead_jax import _checks


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("figures", nargs="*", metavar="FIGURE", help="from 1 to 9 (default: all that have data)")
    add("--data", metavar="PATH", help="MNIST's folder of IDX files, for Figures 2, 3, 8 and 9")
    add("--cifar", metavar="PATH", help="CIFAR-10, for Figure 4, in any form that `run` reads")
    add(
        "--out",
        type=Path,
        default=Path("results/paper"),
        metavar="DIR",
        help="default: %(default)s",
    )
    size = parser.add_mutually_exclusive_group().add_argument
    size("--quick", action="store_true", help="fewer steps, seeds and examples")
    size("--full", action="store_true", help="Figure 4 with the 240 MB AlexNet, for an accelerator")


def main(args: argparse.Namespace) -> int:
    from lead_jax.reproduction import reproduce

    names = [name.lower().removeprefix("figure").removeprefix("fig") for name in args.figures]
    figures = [int(_checks.choice("figure", name, "123456789")) for name in names]
    size = "quick" if args.quick else "full" if args.full else "standard"
    print(reproduce(figures, args.out, size, args.data, args.cifar))
    return 0
