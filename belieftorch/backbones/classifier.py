"""A feature extractor and a head, as one classifier."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self, TypeVar, get_args

import torch
from torch import Tensor, nn

from belieftorch.backbones.batches import batches, check_order, joined_labels
from belieftorch.backbones.consistency import repeatable_features
from belieftorch.backbones.encoders import classifier_of
from belieftorch.backbones.pooling import Pool, frozen_features, pooled_features
from belieftorch.backbones.pretrained import Backbone
from belieftorch.decision import Decider
from belieftorch.heads.base import Head
from belieftorch.mass import Mass
from belieftorch.migrations.backbones import was_fitted_on_logits
from belieftorch.runtime.stamps import evaluating, same_values, sample_values, sample_weights
from belieftorch.runtime.state import one_of
from belieftorch.runtime.tracing import has_values, is_tracing

Result = TypeVar("Result")

_STALE = (
    "The backbone's weights, its batch-norm statistics or pool changed after fit, so the stored "
    "features no longer match those of new inputs. Call fit again."
)


class BackboneClassifier(nn.Module):
    """A backbone that turns inputs into features, and a head such as `BEKNN` that classifies them.

    Calling the module follows its mode and records gradients, as any module does. Every other
    method runs the backbone in evaluation mode without gradients, and so leaves batch-norm
    statistics alone. Their `data` is a tensor of inputs, a mapping of the backbone's keyword
    arguments, a `Dataset`, or a `DataLoader` (any iterable) of batches. A batch is inputs,
    `(inputs, labels)`, or a mapping with `"labels"` among its keys.

    The head stores features. After the backbone's weights change, call `fit` again: until then
    the methods that use the stored features refuse.

    Args:
        backbone: A torchvision, timm or transformers model, or any other module. The classifier
            layer of such a model is skipped; `nn.Sequential(model)` keeps it.
        head: Takes the pooled features. A fitted `Decider` serves too, to predict with.
        pool: How tokens become one vector: `"mean"`, `"cls"` for the first token, or `"auto"` for
            the model's own way. Feature maps are averaged.

    Example:
        >>> from belieftorch import BEKNN
        >>> images = torch.eye(3)[:, :, None, None].expand(3, 3, 8, 8)  # red, green and blue
        >>> model = BackboneClassifier(nn.Conv2d(3, 16, 3), BEKNN()).fit(images, [0, 1, 2])
        >>> model.predict(0.9 * images)
        tensor([0, 1, 2])
    """

    #: Samples of the backbone's weights and of what the head stored, and the pooling.
    _fitted_with: tuple[Tensor, Tensor, Pool] | None = None
    _trained_against_support = False
    _keeps_logits = False

    def __init__(self, backbone: nn.Module, head: Any, *, pool: Pool = "auto") -> None:
        super().__init__()
        if not isinstance(backbone, nn.Module) or not isinstance(head, Head | Decider):
            raise TypeError(
                "Give a module and a head, as in BackboneClassifier(load_backbone('resnet18'), "
                f"BEKNN()), not {type(backbone).__name__} and {type(head).__name__}."
            )
        one_of("pool", pool, get_args(Pool))
        self.backbone = backbone
        self.head: Any = head
        self.pool = pool
        self.register_load_state_dict_pre_hook(_before_loading)
        self.register_load_state_dict_post_hook(_after_loading)

    def forward(
        self,
        inputs: Any,
        *,
        support: Any = None,
        labels: Tensor | None = None,
        num_classes: int | None = None,
    ) -> Tensor:
        """Log-probabilities `(Q, C)` of a batch of Q inputs.

        Args:
            inputs: `(Q, ...)`.
            support: Inputs `(N, ...)`, or `(C, shot, ...)` without labels, to use in place of
                what was fitted. Nothing is stored, and gradients flow through them too.
            labels: `(N,)`.
            num_classes: C, when some classes may have no sample.
        """
        if support is None:
            features = self._features(inputs)
            if not self.training:
                self._check_fresh()
            if features.requires_grad and has_values(features):
                features.register_hook(self._note_training)
            return self.head(features, labels=labels)
        episode = isinstance(support, Tensor) and labels is None
        if episode and support.ndim != inputs.ndim + 1:
            raise ValueError(
                f"Without labels the support must be (classes, shot, ...), but it is "
                f"{tuple(support.shape)} for inputs of {tuple(inputs.shape)}. Pass labels=."
            )
        flat = support.flatten(0, 1) if episode else support
        if isinstance(flat, Tensor) and flat.shape[1:] == inputs.shape[1:]:
            # One pass, so that batch normalisation treats the support and the queries alike.
            both = self._features(torch.cat([flat, inputs]))
            known, query = both[: len(flat)], both[len(flat) :]
        else:
            known, query = self._features(flat), self._features(inputs)
        if episode:
            known = known.unflatten(0, support.shape[:2])
        return self.head(query, support=known, labels=labels, num_classes=num_classes)

    def fit(self, data: Any, labels: Any = None, *, num_classes: int | None = None) -> Self:
        """Embed labelled samples and fit the head on them. Labels are `0..C-1`."""
        self.head.fit(*self._labelled(data, labels), num_classes=num_classes)
        self._trained_against_support = False
        return self._remember()

    def add(self, data: Any, labels: Any = None) -> Self:
        """Embed only these samples, of known classes or new ones, and add them to the head."""
        self._check_fresh()
        self.head.add(*self._labelled(data, labels))
        return self._remember()

    def remove(
        self, *, classes: Iterable[int] | None = None, rows: Iterable[int] | None = None
    ) -> Self:
        """Forget classes, whose numbers stay reserved, or samples, counted in the order given."""
        self._check_fresh()
        self.head.remove(classes=classes, rows=rows)
        return self._remember()

    def embed(self, data: Any) -> Tensor:
        """The pooled features `(N, D)`, as the head and a `Decider` on it take them."""
        check_order(data, labelled_apart=False)
        return torch.cat([features for features, _ in self._embedded(data)])

    def predict(self, data: Any) -> Tensor:
        """The most probable class of each sample, `(N,)`."""
        return torch.cat(self._answers(data, self.head.predict))

    def predict_proba(self, data: Any) -> Tensor:
        """Pignistic probabilities, `(N, C)`."""
        return torch.cat(self._answers(data, self.head)).exp()

    def evidence(self, data: Any) -> Mass:
        """The mass function of each sample, with batch shape `(N,)`."""
        return Mass.cat(self._answers(data, self.head.evidence), 0)

    def _features(self, inputs: Any, compute: Callable[..., Tensor] = pooled_features) -> Tensor:
        backbone = nn.Sequential(_bare(self.backbone)) if self._keeps_logits else self.backbone
        return compute(backbone, inputs, one_of("pool", self.pool, get_args(Pool)))

    def _embedded(self, data: Any) -> Iterator[tuple[Tensor, Any]]:
        """Each batch's features, and its labels or None."""
        first = True
        for inputs, labels in batches(data):
            yield self._features(inputs, repeatable_features if first else frozen_features), labels
            first = False
        if first:
            raise ValueError("The data holds no samples.")

    def _answers(self, data: Any, answer: Callable[[Tensor], Result]) -> list[Result]:
        self._check_fresh()
        check_order(data, labelled_apart=False)
        with evaluating(self), torch.no_grad():
            return [answer(features) for features, _ in self._embedded(data)]

    def _labelled(self, data: Any, labels: Any) -> tuple[Tensor, Tensor]:
        if labels is not None:
            check_order(data, labelled_apart=True)
        parts, own_labels = zip(*self._embedded(data), strict=True)
        features = torch.cat(parts)
        return features, joined_labels(labels, own_labels).to(features.device)

    def _remember(self) -> Self:
        self._fitted_with = sample_weights(self.backbone), self._sample_fit(), self.pool
        return self

    def _sample_fit(self) -> Tensor:
        # The temperature, a scalar, is left out: calibration does not renew the stored features.
        return sample_values(buffer for buffer in self.head.buffers() if buffer.ndim)

    def _is_stale(self) -> bool:
        if self._fitted_with is None or is_tracing():
            return False
        learns = any(parameter.ndim for parameter in self.head.parameters())
        stores = getattr(self.head, "keeps_support", True)  # A Decider stores scores.
        if self._trained_against_support and learns and not stores:
            return False  # Such a head, ENN for one, was trained along with the backbone.
        weights, fit, pool = self._fitted_with
        if pool == self.pool and same_values(weights, sample_weights(self.backbone)):
            return False
        return same_values(fit, self._sample_fit())  # The head may have been fitted directly.

    def _check_fresh(self) -> None:
        if self._is_stale():
            raise ValueError(_STALE)

    def _note_training(self, _: Tensor) -> None:
        self._trained_against_support = True


def _bare(backbone: nn.Module) -> nn.Module:
    return backbone.model if isinstance(backbone, Backbone) else backbone


def _before_loading(model: BackboneClassifier, state: dict[str, Any], prefix: str, *_: Any) -> None:
    if any(key.startswith(f"{prefix}head.") for key in state):
        model._keeps_logits = was_fitted_on_logits(
            state, prefix, classifier_of(_bare(model.backbone))
        )
        model._fitted_with = None


def _after_loading(model: BackboneClassifier, _: Any) -> None:
    if model._fitted_with is None:
        model._remember()
