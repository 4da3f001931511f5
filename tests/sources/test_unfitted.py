"""Every built-in source says so when it is asked before it is fitted."""

import pytest
import torch

from belieftorch import sources

NAMES = ["ClassMean", "DiscriminantSource", "Gaussian", "Hull", "Kernel", "Neighbors", "Prior"]


@pytest.mark.parametrize("name", NAMES)
def test_an_unfitted_source_asks_for_fit(name):
    with pytest.raises(RuntimeError, match=f"This {name} is not fitted. Call fit"):
        getattr(sources, name)().evidence(torch.zeros(2, 3))
