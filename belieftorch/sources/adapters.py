"""Models from elsewhere as sources: scikit-learn classifiers and PyTorch modules."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from belieftorch.mass import Mass, ProductMass
from belieftorch.runtime.precision import working_dtype
from belieftorch.runtime.stamps import in_eval_mode
from belieftorch.runtime.state import one_of
from belieftorch.sources.base import Source
from belieftorch.sources.discriminant import DiscriminantSource
from belieftorch.support import Support, as_support, repeated

# A forest's probability of 0 means "no tree voted for it", and must not rule the class out.
_LEAST_PROBABILITY = 1e-6
# Outputs that are right less than this many times as often as chance are not the classes' logits.
_GUESS = 1.2


class EstimatorSource(Source):
    """A scikit-learn classifier as a source. `Fusion` wraps one in this by itself.

    A clone is fitted, on the CPU. The plausibilities are in proportion to `predict_proba`, or else
    to the softmax of `decision_function`. Such a source can be pickled, but `belieftorch.save`
    refuses it, and a `state_dict` does not hold its fit. The rows' weights and groups reach a `fit`
    that takes `sample_weight` or `groups`; for any other, a weighted row is repeated.

    Args:
        estimator: The classifier. To keep an earlier fit, wrap it in `FrozenEstimator`.

    Attributes:
        class_names: `(C,)`, sorted: the labels that it gets in place of `0..C-1`, or None.

    Example:
        >>> from sklearn.naive_bayes import GaussianNB
        >>> x, y = torch.tensor([[0.0], [1], [5], [6]]), torch.tensor([0, 0, 1, 1])
        >>> EstimatorSource(GaussianNB()).fit(x, y).evidence(torch.tensor([[4.0]])).argmax()
        tensor([1])
    """

    takes_support = True
    class_names: np.ndarray | None = None

    def __init__(self, estimator: Any) -> None:
        super().__init__()
        if not (hasattr(estimator, "fit") and hasattr(estimator, "predict")):
            raise TypeError(f"Expected a scikit-learn classifier, not {estimator!r}.")
        self.estimator = estimator
        self.fitted: Any = None
        self.takes_missing = _takes_missing(estimator)

    def fit(self, support: Tensor | Support, labels: Tensor | None = None) -> Self:
        """Fit a clone on samples `(N, D)` with labels `(N,)`. It knows the classes that occur."""
        from sklearn.base import is_regressor

        name = type(self.estimator).__name__
        if hasattr(self.estimator, "__sklearn_tags__") and is_regressor(self.estimator):
            raise ValueError(f"{name} is a regressor, and a source must be a classifier.")
        rows = as_support(support, labels, None).without_padding()
        self._num_classes, self.fitted = sum(size > 0 for size in rows.sizes), None
        if self._num_classes > 1:
            self.fitted = self._fitted_clone(rows)
            if (count := len(getattr(self.fitted, "classes_", ()))) not in (0, self._num_classes):
                raise ValueError(
                    f"{name} knows {count} classes, but there are {self._num_classes}."
                )
        return self

    def evidence(self, query: Tensor) -> ProductMass:
        """The mass function of each row of `(Q, D)`."""
        if not hasattr(self, "_num_classes"):
            raise RuntimeError(
                f"The {type(self.estimator).__name__} is not fitted, and no state_dict can restore "
                "it. Call fit."
            )
        model, table = self.fitted, self.table(query)
        if model is None or len(query) == 0:
            logs = np.zeros((len(query), self._num_classes))
        elif hasattr(model, "predict_proba"):
            logs = np.log(np.clip(model.predict_proba(table), _LEAST_PROBABILITY, None))
        elif hasattr(model, "decision_function"):
            logs = np.asarray(model.decision_function(table))
            logs = np.stack([np.zeros_like(logs), logs], 1) if logs.ndim == 1 else logs
        else:
            logs = np.asarray(model.predict(table))[:, None] == self._classes
        if logs.shape != (len(query), self._num_classes):
            raise ValueError(
                f"{type(model).__name__} gave scores of shape {logs.shape}, and a source needs one "
                f"for each of the {self._num_classes} classes."
            )
        return _from_logits(torch.tensor(logs, dtype=working_dtype(query)).to(query.device))

    def table(self, features: Tensor) -> Any:
        """The rows as the classifier takes them: an array, unless a subclass says otherwise."""
        return features.to(working_dtype(features)).numpy(force=True)

    def _fitted_clone(self, rows: Support) -> Any:
        from sklearn.base import clone
        from sklearn.utils.validation import has_fit_parameter

        model = clone(self.estimator, safe=False)
        rows = rows if has_fit_parameter(model, "sample_weight") else repeated(rows)
        names = np.arange(rows.num_classes) if self.class_names is None else self.class_names
        present = np.array(rows.sizes) > 0
        self._classes = names[present]
        if hasattr(model, "set_params") and not present.all():
            _drop_class_weights(model, names[~present].tolist())
        extras = {
            name: values.numpy(force=True)
            for name, values in (("sample_weight", rows.weights), ("groups", rows.groups))
            if values is not None and has_fit_parameter(model, name)
        }
        model.fit(self.table(rows.features), names[rows.labels.numpy(force=True)], **extras)
        return model


class ModuleSource(Source):
    """A trained PyTorch module as a source. `Fusion` wraps one in this by itself.

    The module runs in evaluation mode, and is not trained here. If it was trained on the same rows
    as the fusion, `reliability="auto"` will trust it more than it deserves.

    Args:
        module: Maps rows `(Q, D)` to `(Q, K)`.
        outputs: `"logits"` takes them as the classes' logits or probabilities, and `"features"`
            fits a `DiscriminantSource` on them. `"auto"` is the first when K equals C and the
            outputs beat a guess on the training rows.

    Example:
        >>> x, y = torch.tensor([[3.0, 0], [0, 3]]), torch.tensor([0, 1])
        >>> ModuleSource(nn.Identity()).fit(x, y).evidence(torch.tensor([[1.0, 2]])).argmax()
        tensor([1])
    """

    def __init__(self, module: nn.Module, *, outputs: str = "auto") -> None:
        super().__init__()
        self.module = module
        self.outputs = one_of("outputs", outputs, ("auto", "logits", "features"))
        self.discriminant = DiscriminantSource()

    def fit(self, support: Tensor, labels: Tensor) -> Self:
        """Check the module on samples `(N, D)` with labels `(N,)`, and fit on its features."""
        with torch.no_grad():
            found, classes = self._run(support), int(labels.max()) + 1
        self.discriminant = DiscriminantSource()
        fits = found.shape[1] == classes
        if self.outputs == "logits" and not fits:
            raise ValueError(f"The module gives {found.shape[1]} logits for {classes} classes.")
        guesses = classes > 1 and (found.argmax(1) == labels).float().mean() < _GUESS / classes
        if self.outputs == "features" or (self.outputs == "auto" and (guesses or not fits)):
            self.discriminant.fit(found, labels)
        return self

    def evidence(self, query: Tensor) -> Mass:
        """The mass function of each row of `(Q, D)`."""
        found = self._run(query)
        if len(self.discriminant.weights):
            return self.discriminant.evidence(found)
        is_probability = (found >= 0).all(1) & ((found.sum(1) - 1).abs() < 1e-3)
        logs = found.clamp_min(_LEAST_PROBABILITY).log()
        return _from_logits(logs.where(is_probability[:, None], found))

    def _run(self, features: Tensor) -> Tensor:
        weight = next((p for p in self.module.parameters() if p.is_floating_point()), features)
        found = in_eval_mode(self.module)(features.to(weight))
        if not isinstance(found, Tensor) or found.ndim != 2:
            raise ValueError(f"The {type(self.module).__name__} must return one tensor (rows, K).")
        return found.to(features.device, working_dtype(features))


def as_source(model: Any) -> Source:
    """A source as it is, or a module or a scikit-learn classifier in its adapter."""
    if isinstance(model, Source):
        return model
    return ModuleSource(model) if isinstance(model, nn.Module) else EstimatorSource(model)


def _drop_class_weights(estimator: Any, absent: list[Any]) -> None:
    """scikit-learn refuses the weight of a class that has no row, as may happen in a fold."""
    for name, weights in estimator.get_params().items():
        if name.endswith("class_weight") and isinstance(weights, dict):
            estimator.set_params(**{name: {c: w for c, w in weights.items() if c not in absent}})


def _takes_missing(estimator: Any) -> bool:
    """Whether the classifier says that it takes NaN, or has an imputer among its steps."""
    if not hasattr(estimator, "__sklearn_tags__"):
        return False
    imputes = any(hasattr(part, "missing_values") for part in estimator.get_params().values())
    return imputes or estimator.__sklearn_tags__().input_tags.allow_nan


def _from_logits(logits: Tensor) -> ProductMass:
    return ProductMass(logits - logits.detach().amax(-1, keepdim=True), validate_args=False)
