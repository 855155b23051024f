"""What a network is judged by: its accuracy, or how close it stays to its ANN and its targets."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple


class Score(NamedTuple):
    key: str  # in a stage's results. With "_by_step" after it, it has a value for each step.
    title: str
    factor: float = 100
    format: str = ".2f"

    def value(self, stage: Mapping[str, Any]) -> float | None:
        return None if stage.get(self.key) is None else self.factor * stage[self.key]

    def by_step(self, stage: Mapping[str, Any]) -> list[float]:
        return [self.factor * value for value in stage.get(f"{self.key}_by_step") or ()]

    def text(self, value: float | None) -> str:
        return "-" if value is None else format(value, self.format)


ACCURACY = Score("accuracy", "accuracy (%)")
AGREEMENT = Score("agreement", "agrees with the ANN (%)")
KL_DIVERGENCE = Score("kl_divergence", "KL divergence", 1, ".3g")
TARGET_ERROR = Score("target_error", "from the targets (%)")
SCORES = (
    ACCURACY,
    AGREEMENT,
    KL_DIVERGENCE,
    Score("relative_error", "relative error (%)"),
    TARGET_ERROR,
)


def scores_of(stages: Iterable[Mapping[str, Any]]) -> list[Score]:
    """Those that some stage has, the most telling first. Beside an accuracy, logits are no news."""
    stages = list(stages)
    found = [x for x in SCORES if any(x.value(stage) is not None for stage in stages)]
    return [x for x in found if x.key != "relative_error" or ACCURACY not in found]
