"""`lead_jax.torch`, with a thread for each site. They are skipped where torch is not installed."""

import concurrent.futures
import copy
import functools
import subprocess
import sys
from pathlib import Path

import numpy as np
import optax
import pytest

import lead_jax

torch = pytest.importorskip("torch")
torch.set_num_threads(1)
pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
A, B = RNG.uniform(0.5, 1.5, (3, 6)).astype("f"), 2 * RNG.normal(size=(3, 6)).astype("f")


class Point(torch.nn.Module):
    """Site i minimises Σ a_i (w - b_i)² / 2."""

    def __init__(self):
        super().__init__()
        self.w = torch.nn.Parameter(torch.zeros(2, 3))

    def forward(self, index):
        gaps = self.w.ravel() - torch.tensor(B[index])
        return (torch.tensor(A[index]) * gaps**2).sum() / 2


def optimum(weights):
    weights = np.array(weights)[:, None]
    return (weights * (A * B)[: len(weights)]).sum(0) / (weights * A[: len(weights)]).sum(0)


def together(folder, names, train):
    with concurrent.futures.ThreadPoolExecutor(len(names)) as threads:
        return list(threads.map(train, range(len(names)), [folder / name for name in names]))


def flat(model):
    return torch.cat([w.detach().float().ravel() for w in model.parameters()]).numpy()


def take_steps(site, model, optimizer, index, steps, scheduler=None):
    while site.step < steps:
        model(index).backward()
        optimizer.step()
        optimizer.zero_grad()
        if scheduler:
            scheduler.step()


def test_it_follows_a_jax_site_to_rounding(network):
    """Three sites with unequal examples, a schedule, and a period that grows."""
    folder, steps, options = network("abc"), 130, {"ahead": 0}
    exact = {"compressor": lead_jax.compression.identity()}

    def with_torch(index, kit):
        model = Point()
        optimizer = torch.optim.AdamW(model.parameters(), 0.01, weight_decay=0.1)
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1 - step / 200)
        given = options | exact | {"examples": 1 + index}
        with lead_jax.torch.Site(kit, model, optimizer, **given) as site:
            take_steps(site, model, optimizer, index, steps, scheduler)
        return flat(model)

    def with_jax(index, kit):
        inner = optax.adamw(optax.linear_schedule(0.01, 0, 200), weight_decay=0.1)
        tx = lead_jax.local_lead(inner, lead_jax.topology.one_peer(3), **exact)
        with lead_jax.Site(kit, tx, np.zeros(6, "f"), examples=1 + index, **options) as site:
            for _ in range(steps):
                site.update(A[index] * (site.params - B[index]))
        return site.params

    found = together(folder, "abc", with_torch)
    np.testing.assert_array_equal(found[0], found[2])
    np.testing.assert_allclose(found[0], together(folder, "abc", with_jax)[0], atol=1e-4)
    assert abs(found[0]).max() > 0.5


OPTIMIZERS = {
    "SGD": {"lr": 0.05},
    "RMSprop": {"lr": 0.01, "eps": 0.1},
    "LBFGS": {"max_iter": 5, "line_search_fn": "strong_wolfe"},
}


@pytest.mark.one_in(slow=3)
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_any_optimizer_reaches_the_pooled_optimum_through_a_closure(name, network):
    def train(index, kit):
        model = Point()
        optimizer = getattr(torch.optim, name)(model.parameters(), **OPTIMIZERS[name])

        def closure():
            optimizer.zero_grad()
            (loss := model(index)).backward()
            return loss

        # A step of L-BFGS solves its site's problem, so further steps in a period add nothing.
        options = {"every": 1, "dual_rate": 1.0} if name == "LBFGS" else {}
        with lead_jax.torch.Site(kit, model, optimizer, examples=(3, 1)[index], **options):
            for _ in range(300 if options else 900):
                optimizer.step(closure)
        return flat(model)

    np.testing.assert_allclose(together(network("ab"), "ab", train)[0], optimum([3, 1]), atol=5e-3)


@pytest.mark.parametrize("fused", [False, True])
def test_a_scaler_accumulation_and_clipping_change_nothing(fused, network):
    """One site meets an overflow. Both count that step, as a run does that drops its gradient."""

    def train(index, kit, scales):
        model = Point()
        optimizer = torch.optim.Adam(model.parameters(), 0.02, fused=fused)
        scaler = torch.amp.GradScaler("cpu", enabled=scales)
        with lead_jax.torch.Site(kit, model, optimizer, every=2, dual_rate=1.0) as site:
            for step in range(30):
                overflows = (index, step) == (1, 11)
                for _ in range(2 * (scales or not overflows)):
                    scaler.scale(model(index) * (np.inf if overflows else 0.5)).backward()
                if step % 2:
                    scaler.unscale_(optimizer)
                    torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
                scaler.step(optimizer)
                scaler.update()
                optimizer.zero_grad()
            assert site.step == 30
        return flat(model)

    folder = network("ab")
    scaled, plain = (together(folder, "ab", functools.partial(train, scales=s)) for s in (1, 0))
    np.testing.assert_allclose(scaled[0], plain[0], atol=0.01)
    assert abs(plain[0]).max() > 0.2


class Awkward(torch.nn.Module):
    """Tied, frozen, unused and sparse weights, BatchNorm, and a mask of -inf."""

    def __init__(self):
        super().__init__()
        self.words, self.out = torch.nn.Embedding(4, 8), torch.nn.Linear(8, 4, bias=False)
        self.out.weight = self.words.weight
        self.places = torch.nn.Embedding(4, 8, sparse=True)
        self.frozen = torch.nn.Linear(8, 8).requires_grad_(False)
        self.norm, self.unused = torch.nn.BatchNorm1d(8), torch.nn.Linear(2, 2)
        self.register_buffer("mask", torch.tensor([0, -np.inf]))

    def forward(self, words):
        scores = self.out(self.norm(self.frozen(self.words(words)) + self.places(words)))
        return torch.nn.functional.cross_entropy(scores.float(), 3 - words)


@pytest.mark.parametrize("precision", ["autocast", "bfloat16"])
def test_an_awkward_model_trains_and_is_scored_at_its_mean(precision, network):
    torch.manual_seed(0)
    first = Awkward().bfloat16() if precision == "bfloat16" else Awkward()
    words = [torch.tensor([0, 0, 0, 1, 2, 3]), torch.tensor([0, 1, 2, 3, 3, 3])]

    def train(index, kit):
        model = copy.deepcopy(first)
        optimizer = torch.optim.SGD(model.parameters(), 0.05)
        with lead_jax.torch.Site(kit, model, optimizer) as site:
            for _ in range(61):
                with torch.autocast("cpu", enabled=precision == "autocast"):
                    loss = model(words[index])
                loss.backward()
                optimizer.step()
                optimizer.zero_grad()
            own = model.words.weight.sum().item()
            found = site.evaluate(lambda m: {"loss": m(words[index]), "sum": m.words.weight.sum()})
            assert model.training
            assert model.words.weight.sum().item() == own
        return model, found

    (a, found), (b, _) = together(network("ab"), "ab", train)
    assert found.by_site["a"]["sum"] == found.by_site["b"]["sum"] == a.words.weight.sum().item()
    assert found.scores["loss"] < 0.3 < first(words[0]).item()
    torch.testing.assert_close(a.state_dict(), b.state_dict(), rtol=0, atol=0)
    assert a.out.weight is a.words.weight
    assert a.norm.running_mean.any()
    for name in ("frozen", "unused"):
        torch.testing.assert_close(getattr(a, name).weight, getattr(first, name).weight)


@pytest.mark.parametrize("inside_a_step", [False, True])
def test_a_checkpoint_holds_the_optimizer_and_its_schedule(
    inside_a_step, network, tmp_path, monkeypatch
):
    kit = network("ab") / "a"

    def train(folder, steps, dies=False, with_scheduler=True):
        model = Point()
        optimizer = torch.optim.Adam(model.parameters(), 0.05)
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 70)
        options = {"scheduler": scheduler if with_scheduler else None, "wait": 0}
        with lead_jax.torch.Site(kit, model, optimizer, checkpoints=folder, **options) as site:
            take_steps(site, model, optimizer, 0, steps - 1, scheduler)
            if dies and inside_a_step:  # As the checkpoint of every fifth minute is.
                monkeypatch.setattr(site._training, "_saved_at", -1e9)
            take_steps(site, model, optimizer, 0, steps, scheduler)
            if dies:
                raise KeyboardInterrupt
        return flat(model)

    with pytest.raises(KeyboardInterrupt):
        train(tmp_path / "fit", 45, dies=True)
    with pytest.raises(ValueError, match="Give `Site` the scheduler too"):
        train(tmp_path / "fit", 70, with_scheduler=False)
    np.testing.assert_allclose(train(tmp_path / "fit", 70), train(None, 70), atol=1e-6)
    assert len(list(tmp_path.glob("fit/optimizer-*"))) == 2


def test_a_site_with_far_gradients_is_named_at_all_sites(network):
    def train(index, kit):
        model = Point()
        optimizer = torch.optim.Adam(model.parameters(), 0.01)

        def scaled(_):
            return model(index) * (255 if index == 2 else 1)

        site = lead_jax.torch.Site(kit, model, optimizer)
        with pytest.raises(lead_jax.SuspectSite) as raised, site:
            take_steps(site, scaled, optimizer, index, 50)
        return raised.value.site

    assert together(network("abc"), "abc", train) == ["c"] * 3


def test_a_gradient_that_is_not_finite_is_skipped_and_named(network):
    model = Point()
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    site = lead_jax.torch.Site(network("ab") / "a", model, optimizer, wait=0)
    with pytest.raises(FloatingPointError, match=r"leaf .*w.* was not finite in step 1"), site:
        take_steps(site, lambda _: model(0) * np.nan, optimizer, 0, 3)
    assert not flat(model).any()


@pytest.mark.parametrize(
    ("change", "words"), [({"lr": 0.2}, "lr in group 0 of the optimizer"), ({}, "the first model")]
)
def test_another_job_does_not_resume_in_the_folder(change, words, network, tmp_path):
    kit, options = network("ab") / "a", {"checkpoints": tmp_path / "fit", "wait": 0}
    optimizer = torch.optim.SGD((model := Point()).parameters(), 0.1)
    with lead_jax.torch.Site(kit, model, optimizer, **options) as site:
        take_steps(site, model, optimizer, 0, 2)
    model = Point() if change else model
    with pytest.raises(ValueError, match=words):
        lead_jax.torch.Site(
            kit, model, torch.optim.SGD(model.parameters(), change.get("lr", 0.1)), **options
        )
    with pytest.raises(ValueError, match="trains none of this model's"):
        lead_jax.torch.Site(kit, Point(), optimizer)


@pytest.mark.parametrize("resume", [False, True])
def test_a_trainer_goes_on_from_either_kind_of_checkpoint(resume, network, tmp_path):
    transformers = pytest.importorskip("transformers")
    kit, ids = network("ab") / "a", torch.arange(8)[None].repeat(6, 1)
    config = transformers.GPT2Config(
        vocab_size=9, n_embd=8, n_layer=1, n_head=2, resid_pdrop=0.0, embd_pdrop=0.0, attn_pdrop=0.0
    )

    class Dies(transformers.TrainerCallback):
        def on_step_begin(self, args, state, control, **_):
            if state.global_step == 8:
                raise KeyboardInterrupt

    def train(out, *others, **options):
        torch.manual_seed(0)
        model, own = transformers.GPT2LMHeadModel(config), None if resume else out / "site"
        arguments = transformers.TrainingArguments(
            str(out),
            2,
            max_steps=14,
            learning_rate=0.01,
            save_steps=8,
            gradient_accumulation_steps=2,
        )
        callback = lead_jax.torch.SiteCallback(kit, wait=0, checkpoints=own)
        rows = [{"input_ids": row, "labels": row} for row in ids]
        try:
            trainer = transformers.Trainer(
                model, arguments, None, rows, callbacks=[callback, *others]
            )
            trainer.train(**options)
        finally:
            callback._abandon()  # As the end of the process would.
        assert callback.site.step == 14
        return flat(model)

    with pytest.raises(KeyboardInterrupt):
        train(tmp_path / "killed", Dies())
    resumed = train(tmp_path / "killed", resume_from_checkpoint=resume or None)
    # The Trainer's own checkpoint lacks the outer momentum. One step moves a weight by 4e-3.
    np.testing.assert_allclose(resumed, train(tmp_path / "whole"), atol=1e-3 if resume else 1e-4)


TRAINER = """
import os, signal, sys, torch, transformers, lead_jax

class Model(torch.nn.Linear):
    def forward(self, x):
        if callback.site.step == 3:
            os.kill(os.getpid(), signal.SIGTERM)
        return {"loss": super().forward(x).square().mean()}

callback = lead_jax.torch.SiteCallback(sys.argv[1], wait=0, checkpoints="fit")
arguments, rows = transformers.TrainingArguments(max_steps=9), [{"x": torch.ones(2)}]
transformers.Trainer(Model(2, 1), arguments, None, rows, callbacks=[callback]).train()
"""


def test_a_trainer_that_is_told_to_stop_leaves_a_checkpoint(network, tmp_path):
    pytest.importorskip("transformers")
    command = [sys.executable, "-c", TRAINER, network("ab") / "a"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=200)
    assert done.returncode == 143, done.stderr
    assert [path.name for path in tmp_path.glob("fit/step-*")] == ["step-0000000003"], done.stderr


@pytest.mark.soak
def test_the_example_learns_the_other_sites_classes(network):
    folder, example = network("ab"), Path(__file__).parents[2] / "examples/pytorch_site.py"
    commands = ([sys.executable, example, folder / name, str(i)] for i, name in enumerate("ab"))
    for process in [subprocess.Popen(command, stdout=subprocess.PIPE) for command in commands]:
        assert float(process.communicate(timeout=200)[0].split()[1]) > 0.9
