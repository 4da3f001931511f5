import pytest


@pytest.fixture
def kernels():
    """The module of kernels."""
    pytest.importorskip("triton")
    from belieftorch.neighbors import kernels

    return kernels
