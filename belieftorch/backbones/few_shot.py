"""A classifier from a few labelled photos or sentences."""

import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self

import numpy as np
import torch
from sklearn.exceptions import NotFittedError
from torch import Tensor

from belieftorch.backbones import few_shot_heads as heads
from belieftorch.backbones.class_names import ClassNames
from belieftorch.backbones.classifier import BackboneClassifier
from belieftorch.backbones.embedder import Embedder, count
from belieftorch.backbones.embedding import Embedded, joined
from belieftorch.backbones.examples import (
    ExampleExplanation,
    ExampleSet,
    nearest_rows,
    refuse_unlabelled,
)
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
from belieftorch.runtime.seeds import permutation
from belieftorch.runtime.state import at_least, listed, switch
from belieftorch.selection.herding import MOST_CANDIDATES, Candidates, herd, sampled

_MOST_NAMED = 10
# Each prediction is compared with every unlabelled input that is kept.
_MOST_UNLABELLED = 8192
# An unlabelled input is a copy of an example within this share of the inputs' spread.
_COPY = 0.1
# Where the model is sure of every input, those that are most typical are still worth a label.
_LEAST_DOUBT = 1e-3


class FewShotClassifier(Shell):
    """A pretrained backbone, a calibrated head and your class names, as one classifier.

    For an image backbone, `X` is a folder, or paths, bytes, file objects, Pillow images, arrays or
    tensors. Pixels run from 0 to 255 or from 0 to 1; a float tensor `(3, H, W)` with other values
    is taken to be preprocessed already. For a text backbone `X` is strings. It may also be what
    `embed` returned. The methods that answer, such as `predict` and `assess`, are those of `Shell`.
    They stream their inputs, but `predict_mass` and `explain` hold every input's features.

    Where the backbone reads text, as sentence models and `siglip` do, the names of the classes are
    evidence too, and a class needs no example. The examples show which names to trust.

    An input that cannot be read is named in a warning. `fit` and `add` leave it out. In an answer
    it keeps its place, with the prediction None, NaN probabilities and an empty set, and is novel.

    Args:
        backbone: A name that `load_backbone` takes, or a `Backbone`. With a list of them, each is
            a source of evidence in a `Fusion`. With None, `X` is features `(N, D)`, and a data
            frame is read as the table estimators read it.
        head: The head to fit a copy of. The default fuses `BestHead` and a Gaussian `Kernel`.
        use_names: Whether the names of the classes count, if the backbone can read them.
        device: Where to work; `"auto"` is CUDA when present.
        batch_size: The number of inputs that the backbone takes at once.
        precision: `"auto"` runs the backbone in bfloat16 where the device has that natively.
            `"float32"` is exact. A model that was fitted under one answers under the other.
        include_weights: Whether `belieftorch.save` puts the backbone's weights in the file, for a
            machine that is offline. A backbone that was given as an object always brings them.
            Those of a transformers model need a version of it that names the layers alike.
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

    _embedder: Any = None
    _columns: Columns | None = None
    _adapted: list[Head[Any]] | None = None
    _moved: tuple[Any, torch.device] | None = None

    def __init__(
        self,
        backbone: Any = "resnet18",
        *,
        head: Head[Any] | None = None,
        use_names: bool = True,
        device: str | torch.device = "auto",
        batch_size: int = 32,
        precision: str = "auto",
        include_weights: bool = False,
        include_examples: bool = False,
        progress: bool = True,
    ) -> None:
        self.backbone = backbone
        self.head = head
        self.use_names = use_names
        self.device = device
        self.batch_size = batch_size
        self.precision = precision
        self.include_weights = include_weights
        self.include_examples = include_examples
        self.progress = progress

    def fit(
        self,
        X: Any = None,
        y: Any = None,
        *,
        classes: Any = None,
        unlabelled: Any = None,
        groups: Any = None,
        examples: Sequence[str] | None = None,
    ) -> Self:
        """Learn the classes, and calibrate by cross-validation on these same examples.

        It has 10 folds, or 4 above 2,000 examples. If fewer than 15 can be held out, they can
        only raise the temperature from a prior, which for the default head suits typical tasks.

        Args:
            X: The inputs, or a folder with one folder of images for each class.
            y: A label of any type for each input, or one name for all of them.
            classes: Names of classes, or a dict from labels to descriptions. These need no example,
                but without any the temperature is a prior one, and no rate can be stated.
            unlabelled: More inputs, of these classes or of none. They improve the model, and are
                never scored. Of over 8,192, a random sample is used.
            groups: Such as each photo's patient or each sentence's author. The inputs of a group
                are held out together. Without groups, near copies are.
            examples: What explanations call each input. The default is its path or its sentence.
        """
        if X is None and (classes is None or y is not None):
            raise ValueError("Give inputs and their labels, or the names of classes as classes=.")
        embedder, anew = self._loaded(), self._adapted is None
        columns = (None if anew else self._columns) or _columns_of(embedder, X)
        names, known = self._declared(ClassNames(), classes), ExampleSet.none(sum(embedder.widths))
        if X is not None:
            known = self._read(_numbers(X, columns), y, examples, groups, anew=anew)[0]
        self._train(known, names, self._pooled(None, unlabelled, columns, known), anew=True)
        self._columns = columns
        return self

    def add(
        self,
        X: Any = None,
        y: Any = None,
        *,
        classes: Any = None,
        unlabelled: Any = None,
        groups: Any = None,
        examples: Sequence[str] | None = None,
    ) -> Self:
        """Add examples, classes or unlabelled inputs. Only these are embedded. See `fit`.

        An input that is an example already keeps its place, and takes the new label.

        The cross-validation is skipped while the known classes have only gained examples, at most
        5% since the last one. The calibration and the thresholds are then kept.
        Those that `conformalize` measured on other inputs never are: call it again.
        """
        hints = {"classes": classes, "unlabelled": unlabelled}
        if not self.__sklearn_is_fitted__():
            return self.fit(X, y, groups=groups, examples=examples, **hints)
        self._fitted()
        known, is_plain = self._examples, classes is None and unlabelled is None
        if X is None and (is_plain or y is not None):
            raise ValueError("Give inputs and their labels, classes= or unlabelled=.")
        names = self._declared(self._names, classes)
        if X is not None:
            X = _numbers(X, self._columns)
            new, _ = self._read(X, y, examples, groups, known=self.classes_)
            _check_width(new.features, self.n_features_in_)
            known = known.plus(new)
        is_plain &= np.array_equal(known.labels[: len(self.labels_)], self.labels_)
        pool = self._pooled(self._pool, unlabelled, self._columns, known)
        return self._train(known, names, pool, self.decider_ if is_plain else None)

    def remove(self, classes: Any = None, *, rows: Any = None) -> Self:
        """Forget classes by name, or examples by their position in `examples_`."""
        self._fitted()
        left, gone = self._examples.without(classes, rows), listed(classes)
        declared = tuple(label for label in self._names.declared if label not in gone)
        if not len(left.codes) and not declared:
            raise ValueError("That would remove every example. Fit the model on new ones instead.")
        return self._train(left, self._names._replace(declared=declared), self._pool)

    def suggest(self, X: Any, count: int = 20) -> np.ndarray:
        """The positions of the `count` inputs that are most worth labelling, the best first.

        They are those that are most like many inputs which the model is unsure of, and least like
        its examples and each other. Copies, examples and unreadable inputs are left out, so fewer
        may come back. Memory does not grow with the inputs. The model need not be fitted.
        """
        return self._suggested(self._readable(self._inputs(X)), count)

    def adapt(self, X: Any, y: Any = None) -> Self:
        """Learn a transform of the features from other classes of the same domain.

        These classes are never predicted. It takes at least four of them, and helps most when
        your own classes have few examples. Call it before or after `fit`; it lasts for later fits.
        """
        embedder = self._backbones()
        if not self.__sklearn_is_fitted__():
            self._columns = _columns_of(embedder, X)
        other, _ = self._read(_numbers(X, self._columns), y, None, None)
        self._adapted = heads.adapted(self.head, embedder.widths, other, self._device())
        if self.__sklearn_is_fitted__():
            self._train(self._examples, self._names, self._pool)
        return self

    def embed(self, X: Any) -> Embedded:
        """The features of the inputs that can be read, with a message for each of the others."""
        return joined(self._stream(self._inputs(X)))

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
        examples, kept = (self._examples, None) if X is None else self._read(X, y, None, groups)
        if not len(examples.codes):
            raise ValueError("The model has only the names of its classes, so no label to audit.")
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

        The graph is checked in onnxruntime first. It takes what a backbone's `preprocess` gives:
        `pixel_values`, or `input_ids` and their companions, cut at the model's length. Its outputs
        are `probabilities` and `sets`, `(B, C)`, and `novel` and `accepted`, `(B,)`. Its metadata
        holds `classes`, `preprocessing` and `rates` as JSON.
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
        is_loaded = self._embedder is not None and not self.__sklearn_is_fitted__()
        return list((self._embedder if is_loaded else self._fitted()).backbones)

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
            "names": self._names._asdict() if fitted else None,
            "columns": self._columns and self._columns.state(),
        }

    def restore(
        self,
        backbones: Any,
        adapted: Any,
        decider: Any,
        examples: Any,
        columns: Any = None,
        names: Any = None,
    ) -> Self:
        """Take on the state that `fitted_state` gave. `belieftorch.load` calls this."""
        self._embedder, self._adapted = Embedder.unpack(backbones), adapted
        self.precision = default_precision(backbones, self.precision)
        self._columns = columns and Columns(type(self).__name__, mixed=False, **columns)
        self._remember_parameters()
        if decider is None:
            return self
        return self._keep(ExampleSet(**examples), ClassNames(**names or {}), decider)

    def _depends_on(self, parameter: str) -> bool:
        return parameter in ("backbone", "head", "use_names", "device")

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
        if "use_names" in changed:
            self.__dict__.pop("decider_", None)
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

    def _inputs(self, X: Any) -> Any:
        """`X` as a sequence. Until a fit, the first deep images that are seen set the scale."""
        inputs = self._backbones().inputs(_numbers(X, self._columns))
        if not self.__sklearn_is_fitted__():
            self._embedder.learn_scale(inputs)
        return inputs

    def _encode(self, X: Any) -> Iterator[Encoded]:
        inputs, done = self._inputs(X), 0
        if count(inputs) == 0:
            raise ValueError("There are no inputs. A folder must have images in it or below it.")
        for part in self._readable(inputs):
            _check_width(part.features, self.n_features_in_)
            positions, done = range(done, done + part.num_inputs), done + part.num_inputs
            yield Encoded(part.features, sorted(set(positions).difference(part.kept)))

    def _read(
        self, X: Any, y: Any, sources: Any, groups: Any, *, anew: bool = False, known: Any = ()
    ) -> tuple[ExampleSet, np.ndarray]:
        """The labelled inputs that can be read, and their positions."""
        embedder = self._embedder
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
        found = joined(self._readable(inputs))
        if lost := sorted(set(codes) - set(codes[found.kept])):
            names = _some(classes[lost].tolist())
            raise ValueError(f"No example of {names} could be read. {found.unreadable[0]}")
        labels, sources = classes[codes[found.kept]], [sources[i] for i in found.kept]
        groups = (
            None if groups is None else torch.tensor(group_codes(groups, len(codes)))[found.kept]
        )
        return ExampleSet.of(found.features, labels, sources, groups), np.array(found.kept)

    def _declared(self, names: ClassNames, classes: Any) -> ClassNames:
        if classes is None:
            return names
        if not switch("use_names", self.use_names):
            raise ValueError("classes= needs use_names=True. Set that, and fit again.")
        return names.declaring(classes, self._embedder)

    @property
    def _pool(self) -> Tensor | None:
        """The features of the unlabelled inputs, which the head keeps."""
        pool = getattr(self.decider_.head, "unlabelled", None)
        return None if pool is None else pool.cpu()

    def _pooled(
        self, pool: Tensor | None, X: Any, columns: Any, known: ExampleSet
    ) -> Tensor | None:
        """The pool with these inputs, and without its copies of the examples.

        Those would let an example take part in the fit that it is held out from.
        """
        if X is not None:
            embedder = self._embedder
            inputs = embedder.inputs(_numbers(X, columns))
            if not isinstance(inputs, Embedded):
                inputs = _at_most(_MOST_UNLABELLED, inputs)
            embedder.learn_scale(inputs)
            if count(inputs):
                new = joined(self._readable(inputs)).features
                _check_width(new, known.features.shape[1])
                pool = (new if pool is None else torch.cat([pool, new])).unique(dim=0)
                pool = _at_most(_MOST_UNLABELLED, pool)
        if pool is not None and len(known.codes):
            gaps = (pool - known.features[nearest_rows(pool, known.features)]).norm(dim=1)
            pool = pool[gaps > _COPY * pool.std(0, correction=0).norm()]
        return pool if pool is not None and len(pool) > 1 else None

    @torch.no_grad()
    def _suggested(self, parts: Iterable[Embedded], count: int) -> np.ndarray:
        """`suggest`, for inputs that are embedded a part at a time."""
        if at_least(1, "count", count) > MOST_CANDIDATES:
            raise ValueError(f"Ask for at most {MOST_CANDIDATES:,} at once, and add those first.")
        fitted = self.__sklearn_is_fitted__()

        def candidates(part: Embedded) -> Candidates:
            doubt = torch.ones(len(part.kept))
            if fitted and len(self.classes_) > 1:
                _check_width(part.features, self.n_features_in_)
                best = self.decider_(part.features.to(self.decider_.device)).topk(2).values.exp()
                doubt = (1 - best[:, 0] + best[:, 1]).cpu().float().clamp_min(_LEAST_DOUBT)
            return Candidates(torch.tensor(part.kept), part.features, doubt)

        pool = sampled((candidates(part) for part in parts if part.kept), MOST_CANDIDATES)
        if pool is None:
            raise ValueError("There are no inputs to choose from.")
        labelled = self._examples.features if fitted else pool.features[:0]
        return np.array(herd(pool, labelled, count), np.int64)

    def _train(
        self,
        examples: ExampleSet,
        names: ClassNames,
        pool: Tensor | None,
        earlier: Decider | None = None,
        anew: bool = False,
    ) -> Self:
        embedder, examples, source = self._embedder, examples.over(names.declared), None
        if not len(examples.classes):
            raise ValueError("There are no examples, and classes= is empty.")
        if switch("use_names", self.use_names):
            names = names.covering(examples.classes.tolist(), embedder)
            source = names.source(embedder, examples.counts)
        head, prior = heads.unfitted(self.head, self._adapted, embedder, examples)
        rows, device = examples.support(), self._device()
        head = heads.guided(head, prior, source, pool, embedder.takes_images, rows)
        decider = heads.fitted_decider(head.to(device), rows.to(device), earlier)
        if alone := examples.classes[heads.cannot_hold_out(decider.head, examples.counts)].tolist():
            warn(
                f"There is only one example of {_some(alone)}. Calibration needs one to leave out, "
                "so nothing shows whether such a class is unusually hard, the sets are larger, and "
                "novel inputs are flagged less often. Add a second example."
            )
        return self._keep(examples, names, decider if anew else decider.in_place_of(self.decider_))

    def _keep(self, examples: ExampleSet, names: ClassNames, decider: Decider) -> Self:
        self._examples, self._names, self.decider_ = examples, names, decider
        self.classes_, self.labels_ = examples.classes, examples.labels
        self.examples_, self.n_features_in_ = list(examples.sources), examples.features.shape[1]
        return self

    def _stream(self, inputs: Any) -> Iterator[Embedded]:
        return self._embedder.stream(inputs, self.batch_size, self.progress, self.precision)

    def _readable(self, inputs: Any) -> Iterator[Embedded]:
        """The features of the inputs. At the end, the unreadable ones are named."""
        faults: list[str] = []
        for part in self._stream(inputs):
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
            hint = "\nIf these are sentences, they need a text backbone, such as minilm."
            raise ValueError(
                f"No input could be read.\n{named}" + hint * self._embedder.takes_images
            )
        if not isinstance(inputs, Embedded):
            warn(f"Skipped {len(faults):,} of {count(inputs):,} inputs.\n{named}")


def _check_width(features: Tensor, width: int) -> None:
    if len(features) and features.shape[1] != width:
        raise ValueError(
            f"The model was fitted on {width} features an input, but these have "
            f"{features.shape[1]}. Embed them with the same backbone."
        )


def _columns_of(embedder: Embedder, X: Any) -> Columns | None:
    """The columns of `X`, if it is a data frame of features."""
    if embedder.backbones or not hasattr(X, "columns"):
        return None
    return Columns.learn(X, owner="FewShotClassifier", mixed=False)


def _numbers(X: Any, columns: Columns | None) -> Any:
    return X if columns is None or isinstance(X, Embedded) else columns.matrix(X)


def _at_most(most: int, inputs: Any) -> Any:
    """A random sample of a list or an array, which is the same on every call."""
    if len(inputs) <= most:
        return inputs
    rows = permutation(len(inputs), 0, torch.device("cpu"))[:most].tolist()
    return [inputs[row] for row in rows] if isinstance(inputs, list) else inputs[rows]


def _some(labels: list[Any]) -> str:
    more = f" and {len(labels) - 3} other classes" if len(labels) > 3 else ""
    return ", ".join(map(repr, labels[:3])) + more
