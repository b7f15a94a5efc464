"""How the learning rate changes with the step: the values of `--schedule`."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from lead_jax._problems import user_code
from lead_jax._utils import checks

Factor = Callable[[jax.Array], Any]  # From the step's number to a factor on the learning rate.

# The most numbers that may follow each name, and an example.
_FORMS = {
    "constant": (0, "constant"),
    "cosine": (0, "cosine"),
    "inverse": (1, "inverse:100"),
    "inverse-sqrt": (1, "inverse-sqrt:100"),
    "steps": (2, "steps:500:0.1"),
}
_USUAL_SCALE = 100.0  # The T of 1 / (1 + t / T).
_USUAL_DROP, _USUAL_STAGES = 0.1, 3


@dataclasses.dataclass(frozen=True, eq=False)
class Rate:
    """A schedule that a user's method can scale, as it would a number."""

    peak: Any
    factor: Factor

    def __call__(self, step: jax.Array) -> jax.Array:
        return self.peak * jnp.asarray(self.factor(step))

    def __mul__(self, scale: Any) -> "Rate":
        return Rate(self.peak * scale, self.factor)

    __rmul__ = __mul__

    def __truediv__(self, scale: Any) -> "Rate":
        return Rate(self.peak / scale, self.factor)


def factor_of(schedule: str, steps: int) -> Factor | None:
    """For a run of so many steps. None stands for a constant rate."""
    if ".py:" in schedule:
        return functools.partial(_of_the_user, user_code.named(schedule), steps)
    name, numbers = _parsed(schedule)
    if name == "constant":
        return None
    if name == "cosine":  # It ends above zero: D's step is proportional to 1/η.
        return optax.warmup_cosine_decay_schedule(0.01, 1.0, steps // 10, max(steps, 1), 0.001)
    if name == "steps":
        length = numbers[0] if numbers else math.ceil(steps / _USUAL_STAGES)
        drop = numbers[1] if numbers[1:] else _USUAL_DROP
        return lambda step: drop ** jnp.floor(step / length)
    scale, power = numbers[0] if numbers else _USUAL_SCALE, 1 if name == "inverse" else 0.5
    return lambda step: (1 + step / scale) ** -power


def depends_on_the_length(schedule: str) -> bool:
    """Whether a run with more steps would have had other rates from the start."""
    return schedule in ("cosine", "steps") or ".py:" in schedule


def as_settings(schedule: str, steps: int) -> dict[str, Any]:
    """What a folder compares when it resumes. The first key is as folders have always named it."""
    if schedule in ("constant", "cosine"):
        return {"cosine_steps": steps if schedule == "cosine" else None, "decay": None}
    length = f" over {steps} steps" if depends_on_the_length(schedule) else ""
    return {"cosine_steps": None, "decay": f"{user_code.fingerprint(schedule)}{length}"}


def _parsed(schedule: str) -> tuple[str, list[float]]:
    name, *given = schedule.replace("_", "-").split(":")
    most, example = _FORMS[checks.choice("schedule", name, _FORMS)]
    try:
        numbers = list(map(float, given))
    except ValueError:
        numbers = [math.nan]
    if len(numbers) > most or not all(0 < number < math.inf for number in numbers):
        raise ValueError(f"The schedule {schedule!r} is malformed. Write it like {example}.")
    if numbers[1:] and numbers[1] > 1:
        raise ValueError(f"The schedule {schedule!r} grows. Give a factor below 1, as {example}.")
    return name, numbers


def _of_the_user(function: Callable[..., Any], steps: int, step: jax.Array) -> Any:
    try:
        return function(step, steps)
    except jax.errors.JAXTypeError:
        raise ValueError(
            "A schedule's step is a traced JAX array. Use jax.numpy in place of `math`, and"
            " jax.numpy.where in place of `if`."
        ) from None
