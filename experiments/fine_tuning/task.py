"""Tell six languages apart with MiniLM. Nine in ten of a site's lines are in its own two."""

from pathlib import Path
from typing import Any

import numpy as np
import peft
import torch
import transformers

MODEL, SITES = "sentence-transformers/all-MiniLM-L6-v2", 3
BATCH = 4  # At each site. Pooled training takes all three batches at once.
_LANGUAGES, _TRAINING, _HELD_OUT = ("de", "en", "es", "fr", "pl", "ru"), 600, 300


class Task:
    def __init__(self, folder: Path, tokens: int = 16) -> None:
        torch.set_num_threads(1)
        transformers.logging.set_verbosity_error()
        transformers.logging.disable_progress_bar()
        lines, each = [], _TRAINING + _HELD_OUT
        for language in _LANGUAGES:
            text = (folder / f"{language}.txt").read_text("utf-8").splitlines()
            lines += [text[i] for i in np.random.default_rng(0).permutation(len(text))[:each]]
        tokenizer = transformers.AutoTokenizer.from_pretrained(MODEL)
        options = {"padding": "max_length", "truncation": True, "return_tensors": "pt"}
        labels, place = np.divmod(np.arange(len(lines)), each)
        self._columns = dict(tokenizer(lines, max_length=tokens, **options))
        self._columns["labels"] = torch.tensor(labels)
        owner = np.where(place < 0.9 * _TRAINING, labels // 2, labels // 2 + 1 + place % 2) % SITES
        self._held_out = np.flatnonzero(place >= _TRAINING)
        self._rows = [np.flatnonzero((place < _TRAINING) & (owner == i)) for i in range(SITES)]

    def batch(self, sites: list[int], seed: int, step: int, size: int = BATCH) -> dict[str, Any]:
        draws = (np.random.default_rng([seed, i, step]).choice(self._rows[i], size) for i in sites)
        return self._at(np.concatenate(list(draws)))

    @torch.no_grad()
    def accuracy(self, model: torch.nn.Module) -> float:
        parts = map(self._at, np.array_split(self._held_out, 12))
        right = (model.eval()(**part).logits.argmax(1) == part["labels"] for part in parts)
        return 100 * torch.cat(list(right)).float().mean().item()

    def _at(self, rows: np.ndarray) -> dict[str, Any]:
        return {name: column[rows] for name, column in self._columns.items()}


class Learner:
    """A model with AdamW, a cosine schedule and clipping, as most recipes have them."""

    def __init__(self, rate: float, steps: int, seed: int, lora: bool = True) -> None:
        torch.manual_seed(seed)
        classifier = transformers.AutoModelForSequenceClassification
        model = classifier.from_pretrained(MODEL, num_labels=len(_LANGUAGES))
        if lora:
            options = {"r": 8, "lora_alpha": 16, "lora_dropout": 0.1, "task_type": "SEQ_CLS"}
            config = peft.LoraConfig(target_modules=["query", "value"], **options)
            model = peft.get_peft_model(model, config)
        self.model = model.train()
        self.weights = [weight for weight in model.parameters() if weight.requires_grad]
        self.optimizer = torch.optim.AdamW(self.weights, rate)
        self._scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(self.optimizer, steps)

    def step(self, batch: dict[str, Any], penalty: Any = 0.0) -> None:
        (self.model(**batch).loss + penalty).backward()
        torch.nn.utils.clip_grad_norm_(self.weights, 1.0)
        self.optimizer.step()
        self._scheduler.step()
        self.optimizer.zero_grad()
