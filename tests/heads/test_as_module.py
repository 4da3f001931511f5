"""The neighbour heads under everything that PyTorch does to a module."""

import copy
import io
import pickle

import pytest
import torch
from torch import nn
from torch.nn.functional import nll_loss
from torch.testing import assert_close

from belieftorch.heads import BEKNN
from belieftorch.transforms import Center
from tests.devices import Operations, fake_cuda, needs_cuda
from tests.heads.oracle import HEADS, TRAINABLE, clusters

every_head = pytest.mark.parametrize("name", HEADS)


def fitted(name, width=40, **options):
    support, labels, query = clusters((6, 2, 5), width, dtype=torch.float32)
    return HEADS[name](**options).fit(support, labels), query


@pytest.mark.parametrize("name", TRAINABLE)
@pytest.mark.parametrize("width", [3, 33])
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_gradients_reach_query_and_support(name, width, metric):
    support, labels, query = clusters((4, 1, 3), width, queries=2)
    head = HEADS[name](metric=metric)
    inputs = (query.requires_grad_(), support.requires_grad_())
    assert torch.autograd.gradcheck(
        lambda q, s: head(q, support=s, labels=labels), inputs, fast_mode=True
    )


@pytest.mark.parametrize("name", TRAINABLE)
@pytest.mark.parametrize("width", [3, 40])
def test_gradients_are_finite_where_a_query_is_a_support_point(name, width):
    support, labels, _ = clusters((4, 1, 3), width, dtype=torch.float32)
    support.requires_grad_()
    head = HEADS[name](learn_temperature=True, num_classes=4)
    nll_loss(head(support, support=support, labels=labels), labels).backward()
    for gradient in (support.grad, head.log_temperature.grad):
        assert gradient.isfinite().all()
        assert gradient.any()


def test_fit_keeps_a_detached_copy_and_the_stateless_call_keeps_nothing():
    support, labels, query = clusters((4, 3), 40)
    head = BEKNN()
    head(query, support=support, labels=labels)
    assert head.support.numel() == 0
    with torch.inference_mode():
        head.fit(support, labels)
    before = head(query.requires_grad_())
    before.sum().backward()
    support.zero_()
    assert_close(head(query), before)
    assert query.grad.any()


@every_head
def test_state_dict_deepcopy_and_pickle(name):
    centre = Center().fit(torch.randn(5, 40))
    head, query = fitted(name, temperature=2, transform=centre, num_classes=4)
    file = io.BytesIO()
    torch.save(nn.Sequential(head).state_dict(), file)
    file.seek(0)
    fresh = nn.Sequential(HEADS[name](transform=Center()))
    fresh.load_state_dict(torch.load(file, weights_only=True))
    for other in (fresh, copy.deepcopy(head), pickle.loads(pickle.dumps(head))):
        assert torch.equal(other(query), head(query))
    keys = {"log_temperature", "support", "labels", "class_sizes", "transform.mean"}
    assert set(head.state_dict()) == keys


@every_head
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_other_precisions(name, dtype):
    head, query = fitted(name)
    wide = torch.promote_types(dtype, torch.float32)
    reference = HEADS[name]().fit(head.support.to(dtype).to(wide), head.labels)
    assert head(query.to(dtype)).dtype == wide
    assert_close(head.to(dtype)(query.to(dtype)), reference(query.to(dtype).to(wide)))
    assert head.support.dtype == dtype


@every_head
def test_autocast_and_reduced_precision_leave_distances_alone(name):
    head, query = fitted(name)
    expected = head(query)
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(head(query), expected)
        assert_close(head(query, support=head.support, labels=head.labels), expected)
    torch.set_float32_matmul_precision("medium")
    try:
        assert_close(head(query), expected)
    finally:
        torch.set_float32_matmul_precision("highest")


# The search differs with the width, and is the same for the heads that vote.
@pytest.mark.parametrize(("name", "width"), list(zip(HEADS, [3, 3, 40, 40, 3, 40], strict=True)))
def test_compiles_as_one_graph(name, width):
    torch.compiler.reset()
    head, query = fitted(name, width)
    compiled = torch.compile(head, fullgraph=True, backend="eager")
    assert_close(compiled(query), head(query))
    support = torch.randn(2, 3, 4, width)
    assert_close(compiled(query, support=support), head(query, support=support))


def test_compiles_with_the_default_backend():
    torch.compiler.reset()
    head, query = fitted("beknn")
    assert_close(torch.compile(head, fullgraph=True)(query), head(query))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.trace")
def test_traces_behind_a_backbone_that_trains():
    model = nn.Sequential(nn.Linear(5, 40), fitted("beknn")[0])
    inputs = torch.randn(9, 5)
    assert_close(torch.jit.trace(model, inputs[:2])(inputs), model(inputs))


# `test_graphs` exports the other heads.
@pytest.mark.parametrize("name", ["knn", "eknn_paper"])
def test_exports_with_a_dynamic_batch(name):
    head, query = fitted(name)
    shapes = ({0: torch.export.Dim("batch")},)
    exported = torch.export.export(nn.Sequential(head), (query,), dynamic_shapes=shapes).module()
    for rows in (1, 3000):
        other = torch.randn(rows, 40) / 6
        assert_close(exported(other).exp(), head(other).exp())


def test_onnx_runtime_agrees(tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    head, _ = fitted("beknn", 3, metric="cosine")
    model = nn.Sequential(nn.Linear(5, 3), head).eval()
    shapes = ({0: torch.export.Dim.DYNAMIC},)
    path = tmp_path / "model.onnx"
    torch.onnx.export(model, (torch.randn(4, 5),), path, dynamic_shapes=shapes, dynamo=True)
    runtime = onnxruntime.InferenceSession(path)
    for rows in (1, 50):
        inputs = torch.randn(rows, 5)
        (found,) = runtime.run(None, {runtime.get_inputs()[0].name: inputs.numpy()})
        assert_close(torch.from_numpy(found), model(inputs), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(("name", "width"), list(zip(HEADS, [40, 40, 3, 3, 40, 3], strict=True)))
def test_runs_on_fake_cuda_in_a_fixed_number_of_operations(name, width):
    def count(episodes, way, shot):
        with fake_cuda(), Operations() as operations:
            head = HEADS[name]().fit(torch.empty(episodes, way, shot, width, device="cuda"))
            query = torch.empty(episodes, 3 * way, width, device="cuda")
            for answer in (head(query), head.predict(query), head.novelty_score(query)):
                assert answer.device.type == "cuda"
        assert operations.reads == 0
        return operations.count

    assert count(2, 5, 5) == count(50, 5, 9)


@every_head
def test_fitting_with_labels_and_predicting_make_no_scalar_reads(name):
    with Operations() as operations:
        head, query = fitted(name)
        head(query), head.predict(query)
    assert operations.reads == 0


@needs_cuda
@every_head
def test_cuda_agrees_with_the_cpu(name):
    head, query = fitted(name)
    expected = head(query)
    assert_close(head.cuda()(query.cuda()).cpu(), expected, atol=1e-4, rtol=1e-4)
