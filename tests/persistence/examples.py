"""One fitted model of every class that can be saved, on synthetic data.

`python -m tests.persistence.examples` writes those that the current format's folder lacks, with
their answers. The files of a release never change.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import torch

import belieftorch as bt
from belieftorch.heads import ENN
from belieftorch.heads.guided import Guided
from belieftorch.heads.tuned import TunedFusion, TunedNeighbors
from belieftorch.persistence.container import FORMAT
from belieftorch.sources import (
    ClassMean,
    DiscriminantSource,
    Gaussian,
    Hull,
    Kernel,
    Neighbors,
    Prior,
)
from belieftorch.sources.names import Names
from belieftorch.transforms import (
    Center,
    Compose,
    Discriminant,
    Power,
    Standardize,
    UnitLength,
    Whiten,
)

FOLDER = Path(__file__).parent


def blobs(classes=3, size=14, seed=0):
    generator = np.random.RandomState(seed)
    labels = np.arange(classes * size) % classes
    features = generator.normal(size=(classes, 4))[labels] + generator.normal(size=(len(labels), 4))
    return torch.tensor(features), torch.tensor(labels)


X, Y = blobs()
QUERY = X[:6] * torch.tensor([[1.1], [0.9], [0.5], [-1], [1.3], [9]])
NAMES = np.array(["01", "1", "é"])[Y]


def frame(features, mixed):
    table = pd.DataFrame(features.numpy(), columns=["a", "b", "größe", "d"])
    if mixed:
        table["colour"] = np.where(table.a > 0, "red", "blue")
        table["flag"] = table.b > 0
        table["d"] = table.d.mask(table.index % 5 == 0)
    return table


def estimator(model):
    table = frame(X, isinstance(model, bt.AttributeFusionClassifier))
    return model.fit(table, NAMES).calibrate(table, NAMES, cv=2).conformalize(table, NAMES, cv=2)


def chain():
    return Compose([Power(), Center(), UnitLength(), Whiten(), Standardize()])


EXAMPLES = {
    "beknn": lambda: bt.BEKNN(2, temperature=0.3, transform=chain()).fit(X, Y),
    "eknn": lambda: bt.EKNN(5, gamma=[1, 2, 0.5], learn_temperature=True).fit(X.half(), Y),
    "enn": lambda: ENN(2, num_classes=4).fit(X, Y),
    "knn": lambda: bt.KNN(5, weighted=True, metric="cosine", num_classes=4).fit(X, Y),
    "prototype": lambda: bt.Prototype(transform=Center().fit(X)).fit(X[:40].view(2, 4, 5, 4)),
    "best": lambda: bt.BestHead().adapt(val=blobs(4, 6, 1), way=2, shot=2).fit(X, Y),
    "transductive": lambda: (
        bt.TransductiveHead().adapt(val=blobs(4, 6, 1), way=2, shot=2).fit(X, Y)
    ),
    "attribute_fusion": lambda: bt.AttributeFusion(n_components=2, generator=3).fit(X, Y),
    "fusion": lambda: bt.Fusion(
        {"near": Neighbors(2), "mean": ClassMean(), "hull": Hull(), "vote": bt.EKNN(4)},
        reliability=[1, 0.9, 1, 0.5],
        columns={"near": [2, 0], "mean": slice(1, None)},
    ).fit(X, Y),
    "table_sources": lambda: bt.Fusion(
        {"kernel": Kernel(centres=20), "density": Gaussian("class"), "prior": Prior()},
        reliability=1,
    ).fit(X[:40], Y[:40]),
    "discriminant": lambda: Discriminant().fit(X, Y),
    "auto_fusion": lambda: bt.Fusion(
        {"near": bt.BEKNN(), "linear": DiscriminantSource(kernel=False)}, columns={"near": [0]}
    ).fit(X, Y),
    "sources_classifier": lambda: estimator(bt.FusionClassifier({"ab": ["a", 1], "rest": [2, 3]})),
    "transform": lambda: chain().fit(X, Y),
    "few_shot": lambda: bt.FewShotClassifier(None).fit(X, NAMES),
    "guided": lambda: Guided(bt.BEKNN(), names=Names(X[:3]), apart=True, unlabelled=X[20:]).fit(
        X[3:20], Y[3:20]
    ),
    "decider": lambda: bt.Decider(bt.BEKNN()).fit(X, Y).conformalize(X, Y, cv=3),
    "tuned_fusion": lambda: TunedFusion(1).fit(X, Y),
    "tuned_neighbors": lambda: TunedNeighbors("eknn").fit(X, Y),
    "fusion_classifier": lambda: estimator(bt.AttributeFusionClassifier(random_state=0)),
    "tuned_fusion_classifier": lambda: estimator(bt.AttributeFusionClassifier(tune=True)),
    "beknn_classifier": lambda: estimator(bt.BEKNNClassifier(tune=True)),
    "eknn_classifier": lambda: estimator(bt.EKNNClassifier(standardize=True)),
}


def answers(model, query=QUERY):
    """What the model says about the queries, as lists."""
    if isinstance(model, bt.Decider | bt.FewShotClassifier):
        found = model.assess(query)
    elif isinstance(model, bt.Head):
        found = model(query).exp(), model.novelty_score(query)
    elif isinstance(model, torch.nn.Module):
        found = [model(query)]
    else:
        found = model.assess(frame(query, isinstance(model, bt.AttributeFusionClassifier)))
    return [part.tolist() for part in found]


if __name__ == "__main__":
    for name, make in EXAMPLES.items():
        path = FOLDER / f"format{FORMAT}" / f"{name}.safetensors"
        if not path.exists():
            model = make()
            bt.save(model, path, metadata={"query": QUERY.tolist(), "answers": answers(model)})
