import math

import pytest
import torch

from belieftorch import BEKNN
from belieftorch.selection.copies import groups_of, row_hashes
from belieftorch.selection.folds import assign_folds, cross_fitted
from belieftorch.support import as_support


def folds_of(labels, count, *, features=None, groups=None, **options):
    features = torch.randn(len(labels), 1) if features is None else features
    return assign_folds(as_support(features, labels, None, groups=groups), count, **options)


def test_each_class_is_spread_evenly():
    labels = torch.randint(4, (103,))
    fold = folds_of(labels, 5, priority=torch.randperm(103))
    table = torch.zeros(4, 5).index_put_((labels, fold), torch.ones(103), accumulate=True)
    assert (table.amax(1) - table.amin(1)).max() <= 1
    assert sorted(table.sum(0).tolist()) == [20, 20, 21, 21, 21]


def test_a_group_stays_in_one_fold():
    groups = torch.randint(-9, 9, (100,)) * 1000
    fold = folds_of(torch.randint(3, (100,)), 4, groups=groups)
    assert (fold[:, None] == fold)[groups[:, None] == groups].all()
    assert fold.unique().tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64, torch.int64])
def test_hashes_are_equal_exactly_for_equal_rows(dtype):
    rows = torch.randint(-2, 3, (400, 4)).to(dtype)
    hashes = row_hashes(rows)
    assert torch.equal(hashes[:, None] == hashes, (rows[:, None] == rows).all(-1))


def test_the_sign_of_zero_or_nan_makes_no_other_row():
    assert len(row_hashes(torch.tensor([[0.0, math.nan], [-0.0, -math.nan]])).unique()) == 1


def test_no_copy_of_a_held_out_row_is_trained_on():
    features, labels = torch.randn(30, 3).repeat(2, 1), torch.arange(60) % 3
    parts = list(cross_fitted(BEKNN(1), as_support(features, labels, 3), 10))
    assert sorted(torch.cat([rows for _, rows in parts]).tolist()) == list(range(60))
    assert all(head.novelty_score(features[rows]).min() > 0 for head, rows in parts)


def test_a_common_value_of_discrete_data_is_in_every_fold():
    labels = torch.arange(100) % 2
    fold = folds_of(labels, 5, features=labels[:, None].float())
    assert fold[labels == 0].bincount().tolist() == [10] * 5


def test_rows_that_are_equal_by_chance_are_spread_over_the_folds():
    cell = torch.arange(400) % 16
    bits = (cell[:, None] >> torch.arange(4)) % 2
    fold = folds_of(cell, 5, features=bits.float())
    assert fold[cell == 3].bincount().tolist() == [5] * 5


@pytest.mark.parametrize("flags", [0, 2])
def test_copies_share_a_fold_even_with_one_continuous_column(flags):
    features = torch.cat([torch.randn(200, 1), torch.randint(2, (200, flags))], 1).repeat(2, 1)
    fold = folds_of(torch.arange(400) % 2, 7, features=features)
    assert torch.equal(fold[:200], fold[200:])


@pytest.mark.parametrize(("width", "size"), [(8, 2), (8, 8), (200, 2), (200, 12)])
def test_near_copies_are_found_whatever_the_units(width, size):
    subjects = torch.arange(30).repeat(size)
    features = torch.randn(30, width)[subjects] + 0.1 * torch.randn(len(subjects), width)
    features[:, 0] *= 1000
    groups = groups_of(as_support(features, subjects % 3, None), 5)
    assert torch.equal(groups, subjects)


@pytest.mark.parametrize("width", [1, 2, 5])
def test_a_dense_table_is_not_chained_and_a_tight_class_is_no_set_of_copies(width):
    for count, apart in (3000, 0), (18, 100):
        labels = torch.arange(count) % 3
        features = torch.randn(count, width, dtype=torch.float64) + apart * labels[:, None]
        assert len(groups_of(as_support(features, labels, None), 5).unique()) > 0.8 * count


def test_loose_pairs_are_found_among_a_few_wide_rows_of_uneven_spread():
    """Photos and their mirror images are like this."""
    spread = torch.linspace(0.5, 2, 32).square()[:, None]
    photos = spread * torch.randn(32, 200)
    features = torch.cat([photos, photos + 0.55 * spread * torch.randn(32, 200)])
    groups = groups_of(as_support(features, torch.arange(64) % 8, None), 5)
    assert (groups[:32] == groups[32:]).sum() >= 28


@pytest.mark.parametrize(("count", "size"), [(30, 40), (24, 100), (15, 300)])
def test_large_sets_of_near_copies_are_found(count, size):
    subjects = torch.arange(count).repeat(size)
    features = torch.randn(count, 8)[subjects] + 0.03 * torch.randn(len(subjects), 8)
    groups = groups_of(as_support(features, subjects % 3, None), 5)
    # No subject is parted, though two that lie close together may be joined.
    assert torch.equal(groups, groups[subjects])
    assert len(groups.unique()) > 0.8 * count
