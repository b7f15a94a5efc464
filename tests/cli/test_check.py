"""`lead-jax check`, and how its verdict chooses the default."""

import sys

import jax
import jax.numpy as jnp
import msgspec
import pytest

import lead_jax
from lead_jax import _backends
from lead_jax._app.cli import check
from lead_jax._app.jobs import kernel_check
from lead_jax._backends import gpu, verdicts
from lead_jax._backends.cpu.source import _FORMS, source

TX, X = lead_jax.lead(0.1, lead_jax.topology.ring(3)), jnp.ones((3, 5))


@pytest.fixture(autouse=True)
def _own_verdicts(tmp_path, monkeypatch):
    monkeypatch.setattr(verdicts, "path_for", lambda machine: tmp_path / machine.replace("/", ""))


def children_run(program, monkeypatch):
    run = check.subprocess.run
    monkeypatch.setattr(
        check.subprocess,
        "run",
        lambda _, **options: run([sys.executable, "-c", program], **options),
    )


def printing(**fields):
    found = kernel_check.Found(verdicts.machine(), **fields)
    return f"print({msgspec.json.encode(found).decode()!a}, flush=True)"


@pytest.mark.soak
def test_a_healthy_machine_passes(cli):
    status, out, _ = cli("check")
    assert (status, out.count(" right "), "is the default" in out) == (0, 6, True)


@pytest.mark.slow
def test_a_kernel_with_a_slip_is_found_out(monkeypatch):
    monkeypatch.setitem(_FORMS, "sub", "{0} - 1.01 * {1}")
    monkeypatch.setattr("lead_jax._backends.cpu.source", source.__wrapped__)
    jax.clear_caches()
    assert not kernel_check.check("lead").is_right
    jax.clear_caches()


@pytest.mark.parametrize(
    ("fields", "then", "status", "said"),
    [
        (
            {"kernel": 1, "reference": 3},
            "",
            0,
            "gpu, because `lead-jax check` found it right, at 3 ",
        ),
        (
            {"kernel": 2, "reference": 1},
            "",
            0,
            "reference, because `lead-jax check` found it right",
        ),
        ({"kernel": 1, "reference": 3, "is_right": False}, "", 3, "reference, because it failed"),
        ({}, "import os; os.kill(os.getpid(), 9)", 3, "reference, because it failed"),
        ({}, "import time; time.sleep(60)", 3, "reference, because the gpu kernel is unchecked"),
    ],
)
def test_a_gpu_kernel_is_the_default_only_where_it_is_right_and_faster(
    fields, then, status, said, cli, monkeypatch
):
    monkeypatch.setattr(gpu, "unfit_machine", lambda: None)
    monkeypatch.setattr(_backends, "_device", lambda: "gpu")
    monkeypatch.setattr(check, "CASES", {})
    children_run(f"{printing(backend='gpu', adam=1, **fields)}\n{then}", monkeypatch)
    assert cli("check", "--seconds", 1 if "sleep" in then else 60)[0] == status
    assert lead_jax.backends(TX, X)[""].startswith(said)
    monkeypatch.setattr(verdicts, "VERSION", "another")
    assert "unchecked" in lead_jax.backends(TX, X)[""]
