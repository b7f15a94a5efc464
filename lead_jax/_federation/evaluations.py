"""`Site.evaluate`: each site scores the sites' mean model, and all learn every site's scores."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import msgspec
import numpy as np

from lead_jax._core.trees import leaf_name
from lead_jax._federation.early_stopping import EarlyStopping, Entries, OwnScores, Record, Standing
from lead_jax._federation.evaluation import Evaluation
from lead_jax._federation.holdings import Holdings
from lead_jax._federation.journal import Journal
from lead_jax._federation.kept_model import KeptModel
from lead_jax._federation.meetings import Call, Served
from lead_jax._federation.net.node import Node
from lead_jax._federation.pool import RemotePool
from lead_jax.base import PyTree

_MOST_ENTRIES = 2**16  # Of one site's scores, which every site gets and stores.


class Evaluations:
    """The records spread to all sites and are stored, so that a site that returns finds them."""

    def __init__(
        self, node: Node, holdings: Holdings, journal: Journal, rule: EarlyStopping
    ) -> None:
        self._node, self._holdings, self._journal, self._rule = node, holdings, journal, rule
        self.best, self._resumed_at = KeptModel(holdings.folder, "best.npz"), holdings.learner.steps
        self._function: Callable[[PyTree, PyTree], PyTree]
        self._weight, self._standing = 1.0, (0, Standing([], False))
        self._last: tuple[PyTree, OwnScores] | None = None  # As the function gave them, and sent.
        stored = journal.entries.progress.get("evaluations", {})
        if stored and rule.score:
            self.best.restore()
        with node.lock:
            for topic, content in stored.items():
                node.links.share(topic, content)

    @property
    def standing(self) -> Standing:
        count = len(self._node.links.shared)
        if count != self._standing[0]:
            self._standing = count, self._rule.standing(self._records())
        return self._standing[1]

    def note_in_the_journal(self) -> None:
        if found := self._of_the_training():
            self._journal.entries.progress["evaluations"] = found

    def ask(self, function: Callable[[PyTree, PyTree], PyTree], weight: float) -> None:
        self._function, self._weight = function, weight

    def recorded(self, call: Call) -> Evaluation | None:
        """What the sites found at this step, while this one was away or before it was rewound."""
        is_final = self._holdings.final is not None
        if not is_final and call.step <= self._resumed_at:  # The loop may ask anything first.
            return None
        with self._node.lock:
            notice = self._node.links.shared.get(_topic(call.step, call.turn, is_final))
        if notice is None:
            return None
        return self._as_evaluation(msgspec.convert(notice.content, Record))

    def describe(self, call: Call) -> Call:
        return msgspec.structs.replace(call, kept=self.best.step)

    def first_step(self, calls: Sequence[Call]) -> float | None:
        return min((call.step for call in calls if call.kind == "evaluate"), default=None)

    def serve(self, pool: RemotePool, calls: Sequence[Call], own: Call) -> Served | None:
        asking = [call for call in calls if call.kind == "evaluate"]
        asking = [call for call in asking if not call.final] or asking
        is_final = asking[0].final is not None
        if len(asking) == 1 and any(c.step > asking[0].step for c in calls) and not is_final:
            return self._latest_before(own) if own in asking else None

        mean = None if is_final else self._mean(pool, len(asking), own in asking)
        scores, failure = None, None
        if own in asking:
            try:
                scores = self._scored(mean)
            except Exception as error:  # The others must not be left in the middle of a sum.
                failure = error
        texts = [msgspec.json.encode([own.name, scores]).decode()] if scores else []
        told = pool.announce("each site's scores", [texts])
        if failure:
            raise failure
        if own not in asking:
            return None
        by_site = dict(msgspec.json.decode(text, type=tuple[str, OwnScores]) for text in told)
        _require_alike(by_site)
        last = max(asking, key=lambda call: (call.step, call.turn))
        self._keep(record := Record(last.step, last.turn, by_site), mean)
        return Served(self._as_evaluation(record))

    def _mean(self, pool: RemotePool, sites: int, counts: bool) -> list[np.ndarray]:
        shares = self._holdings.shares(self._node.weight())
        return self._holdings.mean_of(pool, shares, sites, counts)

    def _scored(self, mean: list[np.ndarray] | None) -> OwnScores:
        holdings = self._holdings
        model = holdings.model_of(mean) if mean else (holdings.learner.params, holdings.buffers)
        scores = jax.device_get(self._function(*model))
        named = jax.tree.leaves_with_path(scores)
        entries: Entries = {
            leaf_name(path): np.ravel(np.asarray(leaf, float)).tolist() for path, leaf in named
        }
        if not 0 < sum(map(len, entries.values())) <= _MOST_ENTRIES:
            raise ValueError(
                f"The function for `evaluate` must return from 1 to {_MOST_ENTRIES:,} numbers, such"
                ' as {"loss": ...}. For more, use `average`.'
            )
        self._last = scores, OwnScores(float(self._weight), entries)
        return self._last[1]

    def _keep(self, record: Record, mean: list[np.ndarray] | None) -> None:
        topic = _topic(record.step, record.turn, is_final=mean is None)
        with self._node.lock:
            self._node.links.share(topic, msgspec.to_builtins(record))
        if mean is None or not self._rule.score:
            return
        with self._journal.despite_a_full_disk():
            if self.standing.improvements[-1:] == [record.step] != [self.best.step]:
                self.best.keep(record.step, mean)
            self.note_in_the_journal()
            self._journal.save()

    def _latest_before(self, own: Call) -> Served:
        """The others have gone on, and none of them evaluates."""
        earlier = [r for r in self._records() if r.step <= own.step and r.turn == own.turn]
        if not earlier:
            raise ValueError(
                f"The other sites are past step {own.step}, and did not evaluate there. Call"
                " `evaluate` at the same steps at all sites."
            )
        return Served(self._as_evaluation(max(earlier, key=lambda record: record.step)))

    def _as_evaluation(self, record: Record) -> Evaluation:
        known = next(iter(record.by_site.values()))
        if not self._last or _form(self._last[1]) != _form(known):
            # Only the function knows the shapes of its scores. Their values are not used.
            _require_alike({"the record": known, self._node.kit.name: self._scored(None)})
        assert self._last
        named, tree = jax.tree.flatten_with_path(self._last[0])
        if not record.weighed():
            raise ValueError("All sites gave a weight of 0. Give one a positive weight.")

        def shaped(entries: Callable[[str], Any]) -> PyTree:
            leaves = (np.array(entries(leaf_name(p)), float).reshape(np.shape(x)) for p, x in named)
            return jax.tree.unflatten(tree, [leaf[()] for leaf in leaves])

        by_site = {name: shaped(own.entries.get) for name, own in record.by_site.items()}
        weights = {name: own.weight for name, own in record.by_site.items()}
        return Evaluation(record.step, shaped(record.pooled), by_site, weights)

    def _of_the_training(self) -> dict[str, Any]:
        with self._node.lock:
            shared = self._node.links.shared.items()
            return {topic: own.content for topic, own in shared if topic.startswith("scores at")}

    def _records(self) -> list[Record]:
        return msgspec.convert(list(self._of_the_training().values()), list[Record])


def _topic(step: int, turn: int, is_final: bool) -> str:
    return f"final scores {turn}" if is_final else f"scores at {step}.{turn}"


def _form(scores: OwnScores) -> dict[str, int]:
    return {leaf: len(entries) for leaf, entries in scores.entries.items()}


def _require_alike(by_site: dict[str, OwnScores]) -> None:
    forms = {name: _form(own) for name, own in by_site.items()}
    (first, form), *others = forms.items()
    for name, other in others:
        if other != form:
            raise ValueError(
                f"{first} scores {form!s:.300}, and {name} {other!s:.300}. Call `evaluate` alike at"
                " all sites."
            )
