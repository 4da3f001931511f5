"""Published few-shot methods to compare with, each batched over episodes."""

from fewshot.baselines.bd_cspn import BDCSPN
from fewshot.baselines.laplacian_shot import LaplacianShot
from fewshot.baselines.logistic import Logistic
from fewshot.baselines.pt_map import PTMAP
from fewshot.baselines.tim import TIM

__all__ = ["BDCSPN", "PTMAP", "TIM", "LaplacianShot", "Logistic"]
