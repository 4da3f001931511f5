import torch
from torch.testing import assert_close

from belieftorch.heads.attribute_fusion import AttributeFusion
from belieftorch.heads.tuned.attributes import WeightedAttributes, cross_validate_attributes
from belieftorch.selection.folds import BatchOfFolds
from belieftorch.sources.sampling import shuffled
from belieftorch.support import as_support
from tests.heads.tuned.tables import blobs, normal


def test_folds_are_stratified_and_train_on_every_class():
    rows = shuffled(as_support(normal(23, 1), torch.tensor([0] * 20 + [1] * 2 + [2]), None), 0)
    folds = BatchOfFolds.of(rows)
    assert sorted(folds.joined(folds.held).tolist()) == (rows.labels < 2).nonzero()[:, 0].tolist()
    fold_of = folds.joined(torch.arange(5)[:, None].expand_as(folds.held))
    for number, train in enumerate(folds.train):
        held = folds.joined(folds.held)[fold_of == number]
        assert not set(train.tolist()) & set(held.tolist())
        assert set(rows.labels[train].tolist()) == {0, 1, 2}
        assert (rows.labels[held] == 0).sum() == 4


def test_each_attribute_has_the_density_of_its_count():
    x, y = blobs()
    source = WeightedAttributes()
    source.components = torch.tensor([3, 1, 2])
    found = source.fit(x, y).densities.mixtures
    for column, count in enumerate([3, 1, 2]):
        expected = AttributeFusion(n_components=count).fit(x, y).mixtures
        assert_close(found.log_prob(x[:9, 0])[column], expected.log_prob(x[:9, 0])[column])


def test_a_folds_densities_are_those_of_its_training_rows():
    rows = as_support(*blobs(), 3)
    folds = BatchOfFolds.of(rows)
    by_fold = cross_validate_attributes(rows, folds, 1, ())[1].model
    for means, train in zip(by_fold.means, folds.train, strict=True):
        expected = AttributeFusion(n_components=1).fit(rows.features[train], rows.labels[train])
        assert_close(means, expected.mixtures.means)
