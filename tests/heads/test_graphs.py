"""Every head gives its eager answers when it is exported, compiled or transformed."""

from functools import cache, partial

import pytest
import torch
from torch.testing import assert_close

import belieftorch as bt
from belieftorch.heads import ENN, TransductiveHead
from belieftorch.heads.tuned import TunedFusion, TunedNeighbors

HEADS = {
    "beknn": bt.BEKNN,
    "doubting beknn": partial(bt.BEKNN, trust_labels=False),
    "knn": partial(bt.KNN, weighted=True),
    "eknn": bt.EKNN,
    "prototype": bt.Prototype,
    "best": bt.BestHead,
    "attributes": partial(bt.AttributeFusion, n_components=1),
    "fusion": lambda: bt.Fusion({"a": bt.BEKNN(), "b": bt.Prototype()}),
    "enn": ENN,
    "transductive": TransductiveHead,
    "tuned fusion": TunedFusion,
    "tuned neighbors": TunedNeighbors,
}
# Some classes have no rows.
CLASSES = torch.tensor([0, 2, 5])
BATCH = ({0: torch.export.Dim.DYNAMIC},)


@cache
def fitted(name):
    """One column is 0 or 20,000, so a bare matrix product loses what the others say."""
    generator = torch.Generator().manual_seed(0)
    codes = torch.arange(150) % 3
    rows = torch.randn(150, 40, generator=generator) / 4 + torch.eye(40)[codes + 1]
    rows[:, 0] = 20_000 * torch.randint(2, (150,), generator=generator)
    return HEADS[name]().fit(rows[:90], CLASSES[codes[:90]]), rows[90:]


def agree(found, head, query):
    assert_close(found.exp(), head(query).exp(), atol=2e-3, rtol=0)


def test_the_data_needs_the_correction_of_close_pairs():
    head, query = fitted("beknn")
    truth = CLASSES.repeat(20)
    bare = torch.cdist(query, head.support, compute_mode="use_mm_for_euclid_dist").argmin(1)
    assert (head.labels[bare] == truth).float().mean() < 0.8
    assert (head.predict(query) == truth).float().mean() > 0.95


# Converting takes long, and the other heads are made of the same operations as these.
TO_ONNX = ("beknn", "eknn", "attributes", "enn")


@pytest.mark.parametrize("name", HEADS)
def test_export(name, tmp_path):
    head, query = fitted(name)
    program = torch.export.export(head.eval(), (query[:7],), dynamic_shapes=BATCH)
    graph = program.module()
    for some in (query, query[:1]):
        agree(graph(some), head, some)
    if name in TO_ONNX:
        onnxruntime, path = pytest.importorskip("onnxruntime"), tmp_path / "head.onnx"
        # `test_as_module` takes the whole way from a module, with the slow optimiser.
        torch.onnx.export(program, f=path, dynamo=True, optimize=False)
        session = onnxruntime.InferenceSession(path)
        (found,) = session.run(None, {session.get_inputs()[0].name: query.numpy()})
        agree(torch.from_numpy(found), head, query)


@pytest.mark.parametrize("name", ["best", "attributes", "fusion", "enn", "tuned fusion"])
def test_compile(name):
    torch.compiler.reset()
    head, query = fitted(name)
    agree(torch.compile(head, fullgraph=True, backend="eager")(query), head, query)


@pytest.mark.parametrize("name", HEADS)
def test_vmap(name):
    head, query = fitted(name)
    for found, part in zip(torch.vmap(head)(query.view(2, 30, 40)), query.split(30), strict=True):
        agree(found, head, part)


@pytest.mark.parametrize("name", ["beknn", "eknn", "prototype", "best"])
def test_gradients_of_each_sample(name):
    head, query = fitted(name)
    found = torch.vmap(torch.func.grad(lambda row: head(row[None])[0, 0]))(query)
    query = query.clone().requires_grad_()
    (expected,) = torch.autograd.grad(head(query)[:, 0].sum(), query)
    assert_close(found, expected, atol=2e-3, rtol=1e-2)


def test_plain_compile_makes_one_graph_with_the_eager_gradients():
    torch.compiler.reset()
    head, query = fitted("beknn")
    assert torch._dynamo.explain(head)(query).graph_break_count == 0
    query = query.clone().requires_grad_()
    found, expected = (
        torch.autograd.grad(run(query)[:, 0].sum(), query)
        for run in (torch.compile(head, backend="aot_eager"), head)
    )
    assert_close(found, expected, atol=2e-2, rtol=1e-2)
    mapped = torch.compile(torch.vmap(head.forward), fullgraph=True, backend="eager")
    agree(mapped(query.detach().view(2, 30, 40)).flatten(0, 1), head, query)
