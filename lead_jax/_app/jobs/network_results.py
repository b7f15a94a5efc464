"""A network's result at sites: the sites' own scores, pooled, and the verdict on them."""

import math
from collections.abc import Collection, Sequence

import msgspec

from lead_jax._app.jobs.folder import Row
from lead_jax._federation import vetting
from lead_jax._federation.journal import Result
from lead_jax._federation.meetings import Final
from lead_jax._federation.runner import Meeting


class Score(msgspec.Struct, frozen=True):
    """A mean over `examples`, of which `evaluated` were looked at. JSON has null for a NaN."""

    value: float | None
    examples: int
    evaluated: int


class OwnPart(msgspec.Struct, frozen=True):
    """What a site tells the others at the end. A private site has no scores.

    Attributes:
        scores: The final model's, by their names in the row of results.
        away: The members without which this site took too many steps.
    """

    name: str
    scores: dict[str, Score]
    away: list[str]


def pooled(meeting: Meeting, final: Final, own: OwnPart, stopped_early: bool) -> Result:
    told = meeting.announce("each site's scores", [msgspec.json.encode(own).decode()])
    parts = [msgspec.json.decode(text, type=OwnPart) for text in told]
    row: Row = {"steps": final.step}
    row |= {} if final.best_step is None else {"best_step": final.best_step}
    for name in dict.fromkeys(name for part in parts for name in part.scores):
        row[name] = _mean(name, [part.scores[name] for part in parts if name in part.scores])
    row |= {"consensus_error": 0.0, "sites": sorted({*final.reached, *final.sites})}
    if any(part.scores for part in parts):
        row["scored_on"] = [part.name for part in parts]
        row["by_site"] = {p.name: {k: score.value for k, score in p.scores.items()} for p in parts}

    losses = {p.name: p.scores["loss"] for p in parts if "loss" in p.scores}
    far = vetting.far_losses(
        {n: (math.inf if s.value is None else s.value, s.evaluated) for n, s in losses.items()}
    )
    # A member lacks the model's last steps, or the model lacks its scores.
    missing = sorted(
        {*meeting.missing, *meeting.present} - (set(final.sites) & meeting.present.keys())
    )
    content = {"row": row, "suspect": far, "stopped_early": stopped_early}
    content["unscored"] = sorted(set(final.sites) - meeting.present.keys())
    content["away"] = sorted({*_away(parts), *final.lost} - set(missing))
    return Result(meeting.present, missing, final.step, content)


def verdict(result: Result) -> Row:
    """The status, and the members that are the cause of it."""
    causes = {name: sorted(result.content.get(name, ())) for name in ("suspect", "away")}
    causes = {
        name: names for name, names in (causes | {"missing": result.missing}).items() if names
    }
    status = "suspect" if "suspect" in causes else "partial" if causes else "ok"
    return {"status": status, **causes}


def accepting(result: Result, names: Collection[str]) -> Result:
    """With no more doubt about these members. The row says that the user has accepted them."""
    content = dict(result.content)
    accepted = {
        name for name in (*content.get("suspect", ()), *content.get("away", ())) if name in names
    }
    if not accepted:
        return result
    content["suspect"] = {n: usual for n, usual in content["suspect"].items() if n not in names}
    content["away"] = [name for name in content["away"] if name not in names]
    before = content["row"].get("accepted", ())
    content["row"] = content["row"] | {"accepted": sorted({*before, *accepted})}
    return msgspec.structs.replace(result, content=content)


def advice(result: Result, site: str) -> list[str]:
    """A line for each doubt about the result, for the user of one site."""
    content, lines = result.content, []
    for name, usual in content.get("suspect", {}).items():
        loss = content["row"]["by_site"][name]["loss"]
        lines.append(
            f"{vetting.in_words(name, math.inf if loss is None else loss, usual)} To accept this"
            f" model, add --resume --accept {name}. To train without {name}, start the others in"
            f" new folders with --without {name}."
        )
    if away := content.get("away"):
        lines.append(
            f"The model lacks too many steps of {', '.join(away)}. Train again in a new folder or,"
            f" to accept this model, add --resume --accept {','.join(away)}."
        )
    if missing := result.missing:
        names, accept = ", ".join(missing), f"add --resume --without {','.join(missing)}"
        if site in missing:
            lines.append(
                f"The sites finished without {names}. This site has been given their model."
            )
        elif set(missing) <= set(content.get("unscored", ())):
            lines.append(
                f"The model is whole, but its scores lack {names}. To complete them, and to hand"
                f" the model over, start every site again with --resume. To accept them, {accept}."
            )
        else:
            lines.append(
                f"The sites finished without {names}. Train again in a new folder or, to accept"
                f" this model, {accept}."
            )
    return lines


def _mean(name: str, scores: Sequence[Score]) -> float:
    power = 2 if name.endswith("rmse") else 1
    values = (math.nan if score.value is None else score.value for score in scores)
    total = sum(s.examples * value**power for s, value in zip(scores, values, strict=True))
    return (total / sum(score.examples for score in scores)) ** (1 / power)


def _away(parts: Sequence[OwnPart]) -> list[str]:
    """A site that was cut off misses all others, so most sites must have missed a member."""
    away = set()
    for name in {name for part in parts for name in part.away}:
        others = [part for part in parts if part.name != name]
        if 2 * sum(name in part.away for part in others) > len(others):
            away.add(name)
    if not away:  # The network fell into halves.
        away = {name for part in parts for name in part.away}
    return sorted(away)
