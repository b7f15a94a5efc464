"""The release, which `--version` prints and every stored result names."""

VERSION = "0.4.0"
