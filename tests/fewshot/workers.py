"""What each process does in test_distributed.py."""

import os
import sys

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.functional import nll_loss
from torch.testing import assert_close

from belieftorch.heads import BEKNN, EKNN, KNN
from fewshot import eval as command
from fewshot import extract, extraction
from fewshot.datasets import load
from fewshot.distributed import join_processes
from tests.backbones.tiny import tiny_backbone
from tests.heads.oracle import clusters


def shards_give_the_whole_answer(rank):
    torch.manual_seed(0)
    for width in (2, 40):
        support, labels, query = clusters((30, 2, 9, 1), width, queries=200)
        # Whole numbers make many ties. The second shard is tiny, and lacks the last class.
        support, query = (support * 3).round(), (query * 3).round()
        second = (torch.arange(len(labels)) % 9 == 0) & (labels < 3)
        own = second if rank else ~second
        for head in (BEKNN(memory=2**16), KNN(7), EKNN(7, gamma=0.1), EKNN(7, variant="paper")):
            head.fit(support, labels)
            expected = head(query), head.novelty_score(query)
            head.fit_shard(support[own], labels[own])
            assert_close((head(query), head.novelty_score(query)), expected)
    # Each shard has the same samples, in another order, under its own label.
    points = torch.randn(20, 64)
    head = KNN(1).fit_shard(points.roll(7 * rank, 0), torch.full((20,), rank))
    assert_close(head(torch.randn(30, 64)).exp(), torch.full((30, 2), 0.5))


class Episodic(nn.Module):
    def __init__(self):
        super().__init__()
        self.backbone, self.head = nn.Linear(6, 40), BEKNN(learn_temperature=True)

    def forward(self, support, query):
        scores = self.head(self.backbone(query), support=self.backbone(support))
        return nll_loss(scores, torch.arange(len(query)) % len(support))


def each_rank_trains_on_its_own_episode(rank):
    torch.manual_seed(0)
    model = Episodic()
    episodes = [(torch.randn(way, 4, 6), torch.randn(12, 6)) for way in (3, 4)]
    mean = sum(model(*episode) for episode in episodes) / 2
    expected = torch.autograd.grad(mean, list(model.parameters()))
    parallel = nn.parallel.DistributedDataParallel(model)
    for _ in range(2):
        model.zero_grad()
        parallel(*episodes[rank]).backward()
        assert_close([parameter.grad for parameter in model.parameters()], list(expected))


def each_rank_embeds_its_share(rank):
    backbone = tiny_backbone()
    extraction.load_backbone = lambda *_, **__: backbone
    sys.argv[1:] = ["images=photos", "output=features", "device=cpu"]
    extract.main()
    assert backbone.seen == (8, 6)[rank]


def machines_agree_on_their_features(rank):
    # The features that each would prefer are missing on the other.
    os.environ["BELIEFTORCH_DATA"] = f"machine{rank}"
    assert load("cub", distributed=True).name == "conv4"
    # Only the first has images, and the second cannot download them. Neither waits for the other.
    os.environ["BELIEFTORCH_DATA"] += "/other"
    with pytest.raises(OSError, match=r"CUB_200_2011\.tgz: the server cannot be reached"):
        load("cub", distributed=True)


def dies_on_rank_one(query, support):
    if dist.get_rank() == 1:
        os._exit(9)
    return query[..., : support.shape[1]]


if __name__ == "__main__":
    world = join_processes("cpu")
    shards_give_the_whole_answer(world.rank)
    each_rank_trains_on_its_own_episode(world.rank)
    each_rank_embeds_its_share(world.rank)
    machines_agree_on_their_features(world.rank)
    sys.argv[1:] = ["episodes=200", "device=cpu", "unknown=1", "output=two.json"]
    command.main()
    target = "tests.fewshot.workers.dies_on_rank_one"
    sys.argv[1:] = ["episodes=200", "device=cpu", f"head._target_={target}", "head._partial_=true"]
    command.main()
