import numpy as np
import torch

from belieftorch import FewShotClassifier, Prototype
from benchmarks.accuracy.few_shot_classifier import Data, compare, outsiders, report


def test_the_figures_of_well_separated_classes(capsys):
    labels = np.arange(160) % 5
    data = Data(20 * torch.eye(6)[labels] + torch.randn(160, 6), labels)
    model, drawn = FewShotClassifier(None, head=Prototype()), data.draw(0)
    assert np.bincount(labels[drawn]).tolist() == [5] * 5
    report("Blobs", 1, lambda _: compare(model, data.rows(drawn), data.rows(~drawn)))
    assert "| 100.0 | 100.0 | 100.0 |" in capsys.readouterr().out
    found = outsiders(model, data, data, 0)
    assert found["outsiders, caught"] == 100 > 2 * found["in scope, flagged"]
