"""The result of fitting a linear model of a table at sites."""

from typing import Any, Self

import msgspec
import numpy as np

from lead_jax._app.jobs.spec import Spec
from lead_jax._federation.journal import Result


class Outcome(msgspec.Struct, frozen=True):
    """
    Attributes:
        runs: For each site that it covers, the token of its folder.
        missing: The members that were awaited, and did not come.
        description: The model's, without what concerns one site's file alone.
        model: As one vector. Empty if it blew up.
    """

    runs: dict[str, str]
    missing: list[str]
    description: dict[str, Any]
    model: list[float]
    steps: int
    tolerance: float
    converged: bool
    loss: float | None
    consensus_error: float | None
    advice: str = ""

    @classmethod
    def of(cls, result: Result) -> Self:
        common = {"runs": result.members, "missing": result.missing, "steps": result.steps}
        return msgspec.convert(result.content | common, cls)

    def as_result(self) -> Result:
        content = msgspec.to_builtins(self)
        members, missing, steps = (content.pop(key) for key in ("runs", "missing", "steps"))
        return Result(members, missing, steps, content, has_failed=not self.model)

    def falls_short_of(self, spec: Spec, tolerance: float) -> bool:
        """Whether the command asks for more than this result holds."""
        arrived = spec.stops_early and self.converged and self.tolerance <= tolerance
        return bool(self.model) and not arrived and self.steps < (spec.steps or np.inf)
