import shutil
import warnings
from importlib import import_module

import pytest
import torch
from torch.testing import assert_close

from belieftorch.runtime import compiled, compiling
from belieftorch.runtime.compiling import compilable


@pytest.fixture(autouse=True)
def _fresh(monkeypatch):
    monkeypatch.setattr(compiling, "_failed", set())
    compiling._compile.cache_clear()
    yield
    compiling._compile.cache_clear()


@compilable((0,))
def total(rows):
    return (rows * rows).sum(-1)


@compilable((0,))
def largest(rows):
    return rows.amax(-1)


def test_only_the_block_compiles_and_only_once_for_all_batch_sizes(graphs):
    total(torch.ones(5, 3))
    with compiled(), compiled(False):
        total(torch.ones(5, 3))
    assert not graphs
    with compiled():
        for rows in map(torch.randn, [(3, 3), (1, 3), (0, 3), (700, 3)]):
            assert_close(total(rows), rows.square().sum(-1))
        assert total(torch.ones(5, 3, requires_grad=True)).requires_grad
    assert len(graphs) == 1


@pytest.mark.skipif(not shutil.which("g++"), reason="needs a C++ compiler")
def test_the_real_compiler_gives_the_eager_result():
    # Trying out the vector instructions and precompiling headers would take most of the time.
    plain = {"cpp.vec_isa_ok": False, "cpp_cache_precompile_headers": False}
    rows = torch.randn(50, 3)
    with import_module("torch._inductor.config").patch(plain), compiled():
        assert_close(total(rows), rows.square().sum(-1))
    assert compiling._compile.cache_info().currsize == 1
    assert not compiling._failed


def test_without_a_compiler_the_work_is_done_with_one_notice(monkeypatch):
    def broken(*_):
        raise RuntimeError("No working C++ compiler found")

    monkeypatch.setattr(torch, "compile", lambda *_, **__: broken)
    rows = torch.randn(4, 3)
    with warnings.catch_warnings(record=True, action="always") as notices, compiled():
        for _ in range(2):
            assert_close(total(rows), rows.square().sum(-1))
            assert_close(largest(rows), rows.max(-1).values)
    assert ["C++ compiler" in str(notice.message) for notice in notices] == [True]


def test_bad_input_raises_its_own_error_and_compiling_goes_on(graphs):
    with compiled(), pytest.raises(IndexError):
        largest(torch.ones(4, 0))
    assert not compiling._failed
