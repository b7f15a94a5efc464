"""The ending of a user's own loop: nobody leaves before all have stored the final model."""

from pathlib import Path

from lead_jax._federation.journal import Result
from lead_jax._federation.runner import Meeting, Runner
from lead_jax._federation.training import Training


class LoopJob:
    needs_every_member = False

    def __init__(self, training: Training) -> None:
        self._training = training

    def end(self, runner: Runner) -> None:
        """The checkpoint is what a loop resumes from, so an earlier run's result has no say."""
        runner.journal.entries.result = None
        runner.complete(self, self._training.convene)

    def attempt(self, meeting: Meeting) -> Result:
        final = self._training.holdings.final
        assert final
        return Result(meeting.present, [], final.step, {})

    def falls_short(self, result: Result) -> bool:
        return False

    def write(self, result: Result) -> list[Path]:
        return self._training.save()
