"""The steps at which a run is evaluated. A cost can be read only at one of them."""

import numpy as np

_GROWTH = 1.05
_MOST_SINGLE_STEPS = 5000
_CHEAP = 5e9  # The products of a parameter and an example, in all of a run's evaluations.


def marks_of(steps: int, every: int) -> np.ndarray:
    return np.append(np.arange(0, steps, every), steps)


def is_cheap(steps: int, work: float) -> bool:
    """Whether to evaluate after every step. `work` is the parameters times the examples."""
    return min(steps, _MOST_SINGLE_STEPS) * work <= _CHEAP


def marks_for_costs(steps: int, every_step: bool) -> np.ndarray:
    """Each of the first steps of a cheap run. Otherwise no step lies more than 5% before a mark."""
    marks = list(range(1 + min(steps, _MOST_SINGLE_STEPS if every_step else 0)))
    while marks[-1] < steps:
        marks.append(min(steps, int(_GROWTH * (marks[-1] + 1))))
    return np.array(marks)
