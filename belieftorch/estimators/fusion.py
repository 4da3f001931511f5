"""The attribute-fusion classifier for tables."""

from typing import Any, Self, cast

import torch

from belieftorch.decision import Decider
from belieftorch.estimators.base import EvidentialClassifier
from belieftorch.estimators.columns import Category, Columns
from belieftorch.heads.attribute_fusion import AttributeFusion, MissingAttributeWarning
from belieftorch.heads.base import Head
from belieftorch.heads.tuned import TunedFusion
from belieftorch.runtime.notices import warn, withheld
from belieftorch.sources.attribute_checks import gap_warning

# Explaining by column costs eight predictions for each column.
_MOST_EXPLAINED_COLUMNS = 100


class AttributeFusionClassifier(EvidentialClassifier):
    """Each column is a source of evidence about the class, and the sources are fused.

    Text, boolean and `category` columns are categorical. A missing value or an unseen category
    says nothing. With `calibration=None, reliability=1` this is the method of Hu et al. exactly.
    That method has no prior, so `class_weight="balanced"` changes nothing there.

    Args:
        max_components: The most Gaussians for a class and column; cross-validation chooses.
        n_components: Use this many, and skip the choice.
        bpa: How densities become a mass function: `"belief"` as in Hu et al., or `"xu"`.
        rule: Any rule of `combine`.
        categorical: Names, positions or a mask of further columns to take as categorical.
        tune: Go past the paper, with whatever cross-validation on the training data supports.
        random_state: Shuffles the folds. With None they follow the order of the rows.
        calibration: See `EvidentialClassifier`, also for `reliability`, `class_weight`,
            `trust_labels` and `device`.

    Example:
        >>> import pandas as pd
        >>> days = pd.DataFrame({"sky": ["sun", "sun", "rain", "rain"], "wind": [3, 5, 21, 18]})
        >>> model = AttributeFusionClassifier().fit(days, ["go", "go", "stay", "stay"])
        >>> model.predict(pd.DataFrame({"sky": [None], "wind": [19]})).tolist()
        ['stay']
    """

    _mixed = True

    def __init__(
        self,
        max_components: int = 3,
        *,
        n_components: int | None = None,
        bpa: str = "belief",
        rule: str = "dempster",
        categorical: Any = None,
        tune: bool = False,
        calibration: str | None = "auto",
        reliability: float | str = "auto",
        class_weight: Any = None,
        trust_labels: bool = True,
        random_state: Any = None,
        device: str | torch.device = "auto",
    ) -> None:
        self.max_components = max_components
        self.n_components = n_components
        self.bpa = bpa
        self.rule = rule
        self.categorical = categorical
        self.tune = tune
        self.calibration = calibration
        self.reliability = reliability
        self.class_weight = class_weight
        self.trust_labels = trust_labels
        self.random_state = random_state
        self.device = device

    def _fit(self, *arguments: Any) -> Self:  # type: ignore[override]
        with withheld() as held:
            super()._fit(*arguments)
        # The head knows columns and classes only by their numbers.
        gaps: dict[tuple[int, int], None] = {}
        for warning in held:
            if isinstance(warning, MissingAttributeWarning):
                gaps.update(dict.fromkeys(warning.pairs))
            else:
                warn(warning)
        if gaps:
            warn(self._name_gaps(list(gaps)))
        return self

    @property
    def categories_(self) -> dict[int, list[Category]]:
        """The values of each categorical column, by its position, in the order of their codes."""
        self._decider()
        return self._columns.categories

    def _head(self, columns: Columns) -> Head:
        shared: dict[str, Any] = {
            "max_components": self.max_components,
            "categorical": tuple(columns.categories) or None,
            "trust_labels": self.trust_labels,
            "generator": self._generator(),
        }
        if self.tune:
            self._refuse_with_tune(bpa="belief", rule="dempster")
            if self.n_components == 1:
                # The search can be held to one component, but to no other count.
                shared["max_components"] = 1
            else:
                self._refuse_with_tune(n_components=None)
            return TunedFusion(**shared)
        return AttributeFusion(
            n_components=self.n_components,
            bpa=self.bpa,
            rule=self.rule,
            pool_variances=self.calibration is not None,
            **shared,
        )

    def _new_decider(self, head: Head, class_weight: list[float] | None) -> Decider:
        balanced_already = isinstance(self.class_weight, str) and not (
            self.tune or self.calibration
        )
        return super()._new_decider(head, None if balanced_already else class_weight)

    def _explained_by(self) -> str:
        if self.tune and self._decider().explains_by_column:
            return "column" if self.n_features_in_ <= _MOST_EXPLAINED_COLUMNS else "source"
        return "source"

    def _chosen(self) -> dict[str, Any]:
        return {"n_components": int(cast(AttributeFusion, self.head_).chosen_components)}

    def _name_gaps(self, pairs: list[tuple[int, int]]) -> MissingAttributeWarning:
        column, label = self._columns.describe(pairs[0][0]), self.classes_.tolist()[pairs[0][1]]
        return gap_warning(pairs, f"The {column}", label)
