"""A classifier from a few labelled photos or sentences."""

import os
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
import torch
from sklearn.exceptions import NotFittedError
from torch import Tensor

from belieftorch.backbones import few_shot_heads as heads
from belieftorch.backbones.classifier import BackboneClassifier
from belieftorch.backbones.embedder import Embedder, count
from belieftorch.backbones.embedding import Embedded, joined
from belieftorch.backbones.examples import ExampleExplanation, ExampleSet, refuse_unlabelled
from belieftorch.backbones.export import export_onnx
from belieftorch.decision import Decider
from belieftorch.estimators.columns import Columns
from belieftorch.estimators.labels import learn_labels
from belieftorch.estimators.rows import group_codes
from belieftorch.estimators.shell import Encoded, Shell, labelled_audit
from belieftorch.heads import Audit, BestHead
from belieftorch.heads.base import Head
from belieftorch.io.portable import marked
from belieftorch.migrations.backbones import default_precision
from belieftorch.runtime.devices import resolve_device
from belieftorch.runtime.notices import warn
from belieftorch.runtime.state import at_least, switch

_MOST_NAMED = 10
# A temperature fitted on fewer examples is noise, and gives worse probabilities than none.
_FEWEST_TO_CALIBRATE = 15


class FewShotClassifier(Shell):
    """A pretrained backbone, a calibrated head and your class names, as one classifier.

    For an image backbone, `X` is a folder, or paths, bytes, file objects, Pillow images, arrays or
    tensors. For a text backbone it is strings. `X` may also be what `embed` returned.
    The methods that answer, such as `predict` and `assess`, are those of `Shell`.

    An input that cannot be read is named in a warning. `fit` and `add` leave it out. In an answer
    it keeps its place, with the prediction None, NaN probabilities and an empty set, and is novel.

    Args:
        backbone: A name that `load_backbone` takes, or a `Backbone`. With a list of them, each is
            a source of evidence in a `Fusion`. With None, `X` is features `(N, D)`, and a data
            frame is read as the table estimators read it.
        head: The head to fit a copy of. The default fuses `BestHead` and a Gaussian `Kernel`.
        device: Where to work; `"auto"` is CUDA when present.
        batch_size: The number of inputs that the backbone takes at once.
        precision: `"auto"` runs the backbone in bfloat16 where the device has that natively.
            `"float32"` is exact. A model that was fitted under one answers under the other.
        include_weights: Whether `belieftorch.save` puts the backbone's weights in the file, for a
            machine that is offline. A backbone that was given as an object always brings them.
        include_examples: Whether it puts each example's sentence or path in the file. Without
            them, a loaded model names its examples by number. Their features are always saved.
        progress: Whether long jobs show a progress bar on a terminal.

    Attributes:
        classes_: `(C,)`: the labels, sorted. Probabilities and sets follow this order.
        examples_: Each example's path or sentence, or None if it had neither or was not saved.
        labels_: Each example's label.
        decider_: The `Decider` around the fitted head, which takes features.

    Example:
        >>> from PIL import Image
        >>> from torchvision.transforms import ToTensor
        >>> from belieftorch.backbones import Backbone
        >>> colour = Backbone(torch.nn.Identity(), ToTensor(), "colour")  # or "resnet18"
        >>> names = ["red", "tomato", "blue", "navy", "crimson"]
        >>> *photos, new = [Image.new("RGB", (8, 8), name) for name in names]
        >>> model = FewShotClassifier(colour).fit(photos, ["warm", "warm", "cold", "cold"])
        >>> model.predict([new]).tolist()
        ['warm']
    """

    _embedder: Embedder | None = None
    _columns: Columns | None = None
    _adapted: list[Head[Any]] | None = None
    _moved: tuple[Any, torch.device] | None = None

    def __init__(
        self,
        backbone: Any = "resnet18",
        *,
        head: Head[Any] | None = None,
        device: str | torch.device = "auto",
        batch_size: int = 32,
        precision: str = "auto",
        include_weights: bool = False,
        include_examples: bool = False,
        progress: bool = True,
    ) -> None:
        self.backbone = backbone
        self.head = head
        self.device = device
        self.batch_size = batch_size
        self.precision = precision
        self.include_weights = include_weights
        self.include_examples = include_examples
        self.progress = progress

    def fit(
        self, X: Any, y: Any = None, *, groups: Any = None, examples: Sequence[str] | None = None
    ) -> Self:
        """Learn the classes, and calibrate by cross-validation on these same examples.

        Args:
            X: The inputs, or a folder with one folder of images for each class.
            y: A label of any type for each input, or one name for all of them.
            groups: Such as each photo's patient or each sentence's author. The inputs of a group
                are held out together. Without groups, near copies are.
            examples: What explanations call each input. The default is its path or its sentence.
        """
        embedder, anew = self._loaded(), self._adapted is None
        columns = (None if anew else self._columns) or _columns_of(embedder, X)
        self._train(self._read(embedder, _numbers(X, columns), y, examples, groups, anew=anew)[0])
        self._columns = columns
        return self

    def add(
        self, X: Any, y: Any = None, *, groups: Any = None, examples: Sequence[str] | None = None
    ) -> Self:
        """Add examples of known or new classes. Only these are embedded. See `fit`.

        The cross-validation is repeated for a new class, and whenever the examples have grown by
        5%. In between, the calibration and the thresholds are kept.
        """
        if not self.__sklearn_is_fitted__():
            return self.fit(X, y, groups=groups, examples=examples)
        X = _numbers(X, self._columns)
        new, _ = self._read(self._fitted(), X, y, examples, groups, known=self.classes_)
        self._check_width(new.features)
        return self._train(self._examples.plus(new), self.decider_)

    def remove(self, classes: Any = None, *, rows: Any = None) -> Self:
        """Forget classes by name, or examples by their position in `examples_`."""
        self._fitted()
        return self._train(self._examples.without(classes, rows))

    def adapt(self, X: Any, y: Any = None) -> Self:
        """Learn a transform of the features from other classes of the same domain.

        These classes are never predicted. It takes at least four of them, and helps most when
        your own classes have few examples. Call it before or after `fit`; it lasts for later fits.
        """
        embedder = self._backbones()
        if not self.__sklearn_is_fitted__():
            self._columns = _columns_of(embedder, X)
        other, _ = self._read(embedder, _numbers(X, self._columns), y, None)
        self._adapted = heads.adapted(self.head, embedder.widths, other, self._device())
        return self._train(self._examples) if self.__sklearn_is_fitted__() else self

    def embed(self, X: Any) -> Embedded:
        """The features of the inputs that can be read, with a message for each of the others."""
        embedder = self._backbones()
        inputs = embedder.inputs(_numbers(X, self._columns))
        if not self.__sklearn_is_fitted__():
            embedder.learn_scale(inputs)
        return joined(embedder.stream(inputs, self.batch_size, self.progress, self.precision))

    def explain(self, X: Any, *, count: int = 3) -> ExampleExplanation:
        """The `count` examples that speak most for each answer, and each source's evidence."""
        count, found = at_least(1, "count", count), self._whole(X)
        why = self.decider_.explain(found.features, classes=self.classes_.tolist())
        queries = found.features.cpu()
        winners, rivals = why.prediction.cpu(), why.runner_up.cpu()
        return ExampleExplanation(
            **vars(why),
            examples=self._examples.most_similar(queries, winners, count),
            counterexamples=self._examples.most_similar(
                queries, rivals.where(rivals != winners, -1), count
            ),
            kept=found.readable().tolist(),
        )

    def audit(
        self, X: Any = None, y: Any = None, *, groups: Any = None, threshold: float = 0.5
    ) -> Audit:
        """The examples whose labels the others contradict, with the labels that those suggest.

        `BestHead` judges, whatever head predicts. With `X`, the classifier need not be fitted.

        Args:
            X: Labelled inputs as for `fit`, with `y`. The default is the model's own examples, and
                the result's `rows` are then positions in `examples_`.
            groups: The groups of `X`. An example is not judged by its own.
            threshold: List those whose label is wrong with at least this probability.
        """
        embedder = self._fitted() if X is None else self._backbones()
        X = _numbers(X, _columns_of(embedder, X))
        examples, kept = (
            (self._examples, None) if X is None else self._read(embedder, X, y, None, groups)
        )
        device = self._device()
        found = BestHead().to(device).audit(examples.support().to(device), threshold=threshold)
        return labelled_audit(found, examples.classes, kept)

    def export_onnx(
        self,
        path: str | os.PathLike[str],
        *,
        coverage: float = 0.9,
        false_rate: float = 0.05,
        per_class: bool = False,
        max_error: float | None = 0.05,
    ) -> None:
        """Write one ONNX graph from preprocessed inputs to the answers of `assess` at these rates.

        The graph is checked in onnxruntime first. Its input is `pixel_values`, or a text model's
        `input_ids` and their companions. Its outputs are `probabilities` and `sets`, `(B, C)`, and
        `novel` and `accepted`, `(B,)`. Its metadata holds `classes`, `preprocessing` and `rates`.
        """
        embedder = self._fitted()
        rates: dict[str, Any] = {"coverage": coverage, "false_rate": false_rate}
        rates |= {"per_class": per_class, "max_error": max_error}
        example, classes = self._examples.features[:1], self.classes_.tolist()
        export_onnx(embedder, self.decider_, example, classes, path, rates)

    def to(self, device: str | torch.device) -> Self:
        """Move the backbones and the head."""
        self._moved = self.device, resolve_device(device)
        self._move(self._moved[1])
        return self

    @property
    def takes_text(self) -> bool:
        """Whether the inputs are sentences. This loads the backbone."""
        return (self._embedder or self._loaded()).takes_text

    @property
    def feature_names_in_(self) -> np.ndarray:
        """The columns' names, if the features came in a data frame that had some."""
        if not (self._columns and self._columns.names):
            raise AttributeError("feature_names_in_")
        return np.array(self._columns.names, object)

    @property
    def backbones_(self) -> list[Any]:
        """The loaded backbones, each with its `preprocess`."""
        return list(self._fitted().backbones)

    @property
    def module_(self) -> BackboneClassifier:
        """The PyTorch module from preprocessed batches to log-probabilities. It shares the weights.

        With several backbones, it takes a list with one batch for each. Where calibration weighs
        the class shares, its `head` is `decider_`.
        """
        embedder, decider = self._fitted(), self.decider_
        module = BackboneClassifier(
            embedder, decider if len(decider.class_offsets) else decider.head
        )
        module.training = False
        return module

    def options(self) -> dict[str, Any]:
        """The constructor's arguments for a saved file, which holds each backbone's name."""

        def name(backbone: Any) -> Any:
            if isinstance(backbone, list | tuple):
                return [name(one) for one in backbone]
            given = os.fspath(backbone) if isinstance(backbone, os.PathLike) else backbone
            return given and marked(getattr(given, "name", given))

        return self.get_params(deep=False) | {"backbone": name(self.backbone)}

    def fitted_state(self) -> dict[str, Any]:
        """What `belieftorch.save` stores, as the arguments of `restore`."""
        if not (fitted := self.__sklearn_is_fitted__()) and self._adapted is None:
            return {}
        named = switch("include_examples", self.include_examples)
        return {
            "backbones": self._backbones().pack(switch("include_weights", self.include_weights)),
            "adapted": self._adapted,
            "decider": self.decider_ if fitted else None,
            "examples": self._examples.state(named) if fitted else None,
            "columns": self._columns and self._columns.state(),
        }

    def restore(
        self, backbones: Any, adapted: Any, decider: Any, examples: Any, columns: Any = None
    ) -> Self:
        """Take on the state that `fitted_state` gave. `belieftorch.load` calls this."""
        self._embedder, self._adapted = Embedder.unpack(backbones), adapted
        self.precision = default_precision(backbones, self.precision)
        self._columns = columns and Columns(type(self).__name__, mixed=False, **columns)
        self._remember_parameters()
        return self if decider is None else self._keep(ExampleSet(**examples), decider)

    def _depends_on(self, parameter: str) -> bool:
        return parameter in ("backbone", "head", "device")

    def _sources(self) -> dict[str, Any] | None:
        backbones = self.backbones_
        return {backbones[0].name: slice(None)} if len(backbones) == 1 else None

    def _move(self, device: torch.device) -> None:
        for module in self._embedder, getattr(self, "decider_", None):
            if module is not None:
                module.to(device)

    def _device(self) -> torch.device:
        """Where `to` or `load` put the model, unless the option `device` was set since."""
        if self._moved and self._moved[0] == self.device:
            return self._moved[1]
        return resolve_device(self.device)

    def _loaded(self) -> Embedder:
        """The backbones as they are now. What was learned under other options is dropped."""
        embedder = self._embedder
        changed = [] if embedder is None else self._changed_parameters()
        if embedder is None or "backbone" in changed:
            embedder = Embedder.of(self.backbone)
        elif embedder.has_changed():
            embedder = embedder.retrained()
        if embedder is not self._embedder or "head" in changed:
            for name in ("decider_", "_adapted", "_columns"):
                self.__dict__.pop(name, None)
        self._embedder = embedder
        self._move(self._device())
        self._remember_parameters()
        return embedder

    def _fitted(self) -> Embedder:
        """The backbones, after checking that the fit still holds."""
        self._decider()
        if self._embedder is None or self._embedder.has_changed():
            raise NotFittedError("The backbone's weights changed after fit. Call fit again.")
        return self._embedder

    def _backbones(self) -> Embedder:
        """The backbones, for work that needs no fit and must not drop one."""
        return self._fitted() if self.__sklearn_is_fitted__() else self._loaded()

    def _with_labels(self, X: Any, y: Any) -> tuple[Any, Any]:
        return self._fitted().labelled(_numbers(X, self._columns), y)

    def _encode(self, X: Any) -> Iterator[Encoded]:
        embedder, done = self._fitted(), 0
        inputs = embedder.inputs(_numbers(X, self._columns))
        if count(inputs) == 0:
            raise ValueError("There are no inputs. A folder must have images in it or below it.")
        for part in self._readable(embedder, inputs):
            self._check_width(part.features)
            positions, done = range(done, done + part.num_inputs), done + part.num_inputs
            yield Encoded(part.features, sorted(set(positions).difference(part.kept)))

    def _read(
        self,
        embedder: Embedder,
        X: Any,
        y: Any,
        sources: Any,
        groups: Any = None,
        anew: bool = False,
        known: Any = (),
    ) -> tuple[ExampleSet, np.ndarray]:
        """The labelled inputs that can be read, and their positions."""
        inputs, y = embedder.labelled(X, y)
        if count(inputs) == 0:
            raise ValueError("There are no examples.")
        classes, codes = learn_labels(y, count(inputs))
        refuse_unlabelled(classes.tolist(), known)
        sources = embedder.sources(inputs) if sources is None else list(map(str, sources))
        if len(sources) != len(codes):
            raise ValueError(
                f"There are {len(codes)} inputs, but {len(sources)} names in examples."
            )
        whites = embedder.whites
        embedder.learn_scale(inputs, anew=anew)
        if anew and embedder.whites != whites:
            self.__dict__.pop("decider_", None)  # It was fitted on another scale.
        found = joined(self._readable(embedder, inputs))
        if lost := sorted(set(codes) - set(codes[found.kept])):
            names = _some(classes[lost].tolist())
            raise ValueError(f"No example of {names} could be read. {found.unreadable[0]}")
        labels, sources = classes[codes[found.kept]], [sources[i] for i in found.kept]
        groups = (
            None if groups is None else torch.tensor(group_codes(groups, len(codes)))[found.kept]
        )
        return ExampleSet.of(found.features, labels, sources, groups), np.array(found.kept)

    def _train(self, examples: ExampleSet, earlier: Decider | None = None) -> Self:
        assert self._embedder is not None
        alone = examples.classes[examples.codes.bincount().numpy() == 1].tolist()
        if alone:
            warn(
                f"There is only one example of {_some(alone)}. Calibration needs one to leave out, "
                "so the probabilities are less reliable, the sets larger, and novel inputs are "
                "flagged less often. Add a second example."
            )
        device = self._device()
        head = heads.unfitted(self.head, self._adapted, self._embedder, examples)
        decider = Decider(head.to(device))
        rows = examples.support().to(device)
        decider.fit_calibrated(rows, fewest=_FEWEST_TO_CALIBRATE, earlier=earlier)
        return self._keep(examples, decider)

    def _keep(self, examples: ExampleSet, decider: Decider) -> Self:
        self._examples, self.decider_ = examples, decider
        self.classes_, self.labels_ = examples.classes, examples.labels
        self.examples_, self.n_features_in_ = list(examples.sources), examples.features.shape[1]
        return self

    def _readable(self, embedder: Embedder, inputs: Any) -> Iterator[Embedded]:
        """The features of the inputs. At the end, the unreadable ones are named."""
        faults: list[str] = []
        for part in embedder.stream(inputs, self.batch_size, self.progress, self.precision):
            faults += part.unreadable
            yield part
        if not faults:
            return
        named = "\n".join(faults[:_MOST_NAMED])
        if len(faults) > _MOST_NAMED:
            named += (
                f"\nAnd {len(faults) - _MOST_NAMED:,} more; embed(X).unreadable lists them all."
            )
        if len(faults) == count(inputs):
            hint = " Sentences need a text backbone, such as minilm." * embedder.takes_images
            raise ValueError(f"No input could be read.{hint}\n{named}")
        if not isinstance(inputs, Embedded):
            warn(f"Skipped {len(faults):,} of {count(inputs):,} inputs.\n{named}")

    def _check_width(self, features: Tensor) -> None:
        if len(features) and features.shape[1] != self.n_features_in_:
            raise ValueError(
                f"The model was fitted on {self.n_features_in_} features an input, but these have "
                f"{features.shape[1]}. Embed them with the same backbone."
            )


def _columns_of(embedder: Embedder, X: Any) -> Columns | None:
    """The columns of `X`, if it is a data frame of features."""
    if embedder.backbones or not hasattr(X, "columns"):
        return None
    return Columns.learn(X, owner="FewShotClassifier", mixed=False)


def _numbers(X: Any, columns: Columns | None) -> Any:
    return X if columns is None or isinstance(X, Embedded) else columns.matrix(X)


def _some(labels: list[Any]) -> str:
    more = f" and {len(labels) - 3} other classes" if len(labels) > 3 else ""
    return ", ".join(map(repr, labels[:3])) + more
