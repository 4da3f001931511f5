"""Few-shot evaluation of belieftorch's heads, or of anyone's, on the same episodes."""

from belieftorch.episodes import Episodes, EpisodeSampler
from fewshot.evaluation import evaluate
from fewshot.preparation import BestTransform
from fewshot.results import Result, Results

__all__ = ["BestTransform", "EpisodeSampler", "Episodes", "Result", "Results", "evaluate"]
