"""Every public name is documented, and the manual's examples and guides run as written."""

import doctest
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lead_jax
from lead_jax._utils.ports import loopback_addresses

DOCS = Path(__file__).parent.parent / "docs"
PAGES = sorted(DOCS.glob("guides/*.md"))
PAGES += [DOCS / f"{name}.md" for name in ("library", "command-line", "privacy")]


def public(module):
    for name in module.__all__:
        if inspect.ismodule(value := getattr(module, name)):
            yield from public(value)
        else:
            yield f"{module.__name__}.{name}", value


PUBLIC = dict(public(lead_jax))


def test_every_public_name_has_its_arguments_result_example_and_place_in_the_reference():
    pages = "".join(path.read_text("utf-8") for path in DOCS.glob("reference/*.md"))
    lacking = []
    for name, value in PUBLIC.items():
        wanted = [">>>"]
        if inspect.isfunction(value):
            signature = inspect.signature(value)
            wanted += [f"{argument}:" for argument in signature.parameters]
            wanted += ["Returns:"] * (signature.return_annotation is not None)
        lacking += [(name, text) for text in wanted if text not in value.__doc__]
        if not re.search(rf"^::: ({name}|{name.rpartition('.')[0]})$", pages, re.M):
            lacking.append((name, "reference"))
    assert not lacking


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {"jax": jax, "jnp": jnp, "np": np, "optax": optax, "lead_jax": lead_jax}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, scope, name, None, 0)
    assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example).failed == 0


@pytest.mark.slow
@pytest.mark.parametrize("guide", PAGES, ids=lambda path: path.stem)
def test_a_guide_works_as_written(guide, tmp_path):
    """Its shell blocks run in order, and a block with a title is saved under that name first.

    LEAD_JAX_BIN names the programs of another installation.
    """
    text, script = guide.read_text("utf-8"), ["set -euo pipefail", "trap 'kill 0' TERM"]
    ports = sorted(set(re.findall(r"127\.0\.0\.1:\d+", text)))
    for written, free in zip(ports, loopback_addresses(len(ports)), strict=True):
        text = text.replace(written, free)
    for kind, title, code in re.findall(r'^```(\w+)(?: title="(.+)")?\n((?s:.*?))^```', text, re.M):
        if title:
            (tmp_path / title).write_text(code, "utf-8")
        elif kind == "sh":
            script.append(code)
    programs = os.environ.get("LEAD_JAX_BIN", Path(sys.executable).parent)
    if guide.stem == "pytorch" and not list(Path(programs).parent.glob("lib/*/site-packages/peft")):
        pytest.skip("Set LEAD_JAX_BIN to an installation that has torch, transformers and peft.")
    done = subprocess.run(
        ["timeout", "500", "bash", "-c", "\n".join(script)],
        cwd=tmp_path,
        env=os.environ | {"PATH": f"{programs}{os.pathsep}{os.environ['PATH']}"},
        capture_output=True,
        text=True,
        start_new_session=True,
    )
    assert done.returncode == 0, done.stderr
    # What the guide shows is what comes out.
    printed = set(re.findall(r"[A-Za-z_]{2,}", done.stdout))
    for shown in re.findall(r"^```text\n(.*?)^```", text, re.M | re.S):
        assert set(re.findall(r"[A-Za-z_]{2,}", shown)) <= printed, done.stdout
        for line in filter(numbers_in, shown.splitlines()):
            assert any(agree(line, own) for own in done.stdout.splitlines()), (line, done.stdout)


def numbers_in(line):
    line = re.sub(r"\[\S+e-1\d, \S+e-1\d\]", "", line)  # Rounding decides if such a range shows.
    found = re.findall(r"\d{1,3}(?:,\d{3})+(?![\d.])|\d+(?:\.\d+)?(?:e[-+]\d+)?", line)
    return [float(number.replace(",", "")) for number in found]


def agree(shown, printed):
    """To a tenth, as timing moves a site's bytes. Under 1e-3, rounding or chance decides."""
    expected, found = numbers_in(shown), numbers_in(printed)
    same_row = shown.split()[0].split(",")[0] == [*printed.split(), ""][0].split(",")[0]
    shares = np.full(len(expected), 0.1)
    shares[-1] = 0.5 if shown.endswith("a,b,c") else 0.1  # On a tiny table, waits cost bytes.
    return same_row and len(found) == len(expected) and np.allclose(found, expected, shares, 1e-3)
