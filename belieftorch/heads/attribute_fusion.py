"""The attribute-fusion classifier: each attribute is a source of evidence about the class."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from belieftorch.heads.base import Head
from belieftorch.heads.fitted import Fitted
from belieftorch.mass import DenseMass, Mass, ProductMass, combine
from belieftorch.mass.combination import check_rule
from belieftorch.mixture import Mixtures
from belieftorch.mixture.starts import STARTS
from belieftorch.runtime.chunks import Index, chunk_bytes, join_each, map_chunks, take
from belieftorch.runtime.precision import widened, widest_dtype, working_dtype
from belieftorch.runtime.seeds import draw_seed, seed_of
from belieftorch.runtime.state import at_least, declare_buffers, one_of, switch
from belieftorch.runtime.tracing import has_values, is_transforming
from belieftorch.sources import attribute_checks as checks
from belieftorch.sources import memberships
from belieftorch.sources.absent import spread_logs
from belieftorch.sources.attribute_checks import MissingAttributeWarning
from belieftorch.sources.base import Contributions
from belieftorch.sources.categories import Categories, count_categories, packed
from belieftorch.sources.membership_fitting import VALUES_PER_COMPONENT, FitPlan, Tables, merged
from belieftorch.sources.memberships import Memberships, surely_all
from belieftorch.support import Support, common_batch, refuse_non_finite

__all__ = ["AttributeFusion", "MissingAttributeWarning"]

Result = TypeVar("Result")

_BPAS = ("belief", "xu")
# These keep a ProductMass, ignore a source that says nothing, and revive no impossible class.
_CLOSED_RULES = ("dempster", "cautious")
# Biases this close are a tie, which goes to the fewer components whatever the rounding.
_TIE = 1e-4
_FEWEST_QUERIES = 64
# A cast to float32 may move a mean by this share of its standard deviation.
_TOLERATED_ROUNDING = 0.05


class Densities(NamedTuple):
    """The state of an `AttributeFusion`, whose attributes have the same names."""

    model: Memberships
    categories: Categories
    chosen_components: Tensor
    bias_table: Tensor


class AttributeFusion(Head[Densities]):
    """The classifier of Hu et al.: a Gaussian mixture for each class and attribute, fused.

    An attribute's densities, divided by their maximum over the classes, say how possible each class
    is. One component count serves the whole model: the one whose cross-validated probabilities are
    nearest to the labels, and within 0.01% the smaller. Each data set of a batch chooses its own.

    NaN, an unseen category and a constant column say nothing. A category's frequency is its count
    plus 1. A class gets one Gaussian where it has under 3K values, or where a component collapses.
    If its n values are all equal, its variance is the pooled one over n. If it has no value for an
    attribute it takes the mean of the other classes' densities, with a `MissingAttributeWarning`.
    Only float64 input is worked in float64, so convert integers above 2^24 yourself.

    The novelty score is how much more a query surprises its best class than that class's own
    samples do, as a standard normal score. Each attribute is judged alone, so an unusual
    combination of usual values passes.

    Args:
        max_components: The largest count to try.
        n_components: Use this count, and skip the choice.
        cv: The number of stratified folds.
        categorical: Indices of the columns that hold category codes ``0, 1, ...``, or a mask.
            A code is below 4,096 or four times the rows, whichever is more.
        generator: A generator or a seed, to shuffle the folds and draw the random start. With None
            each class's rows are dealt to the folds in order.
        bpa: How densities become a mass function: ``"belief"`` is the paper's
            `ProductMass`, and ``"xu"`` is `DenseMass.consonant`.
        rule: Any rule of `combine`. Except for `"belief"` with `"dempster"` or `"cautious"`, each
            attribute takes 2^C masses, which limits the number of classes.
        init: The start of EM: ``"even"``, ``"random"`` or ``"kmeans"``.
        pool_variances: Move the variance of a class of under 8 values toward the one pooled over
            the classes. The paper does not, and two or three values give a very poor one.
        temperature: See `Head`, also for ``learn_temperature`` and ``num_classes``.
        trust_labels: False lets the other rows outweigh a row's label. See `Head`.

    Attributes:
        chosen_components: ``(*batch,)``: the component count of each data set.
        bias_table: ``(*batch, cv, max_components)``: for each fold and count, the summed distance
            from the probabilities to the one-hot labels. Empty when there was nothing to choose.

    Example:
        >>> import torch
        >>> table, labels = torch.tensor([[0.0], [1.0], [5.0], [6.0]]), torch.tensor([0, 0, 1, 1])
        >>> AttributeFusion().fit(table, labels).predict(torch.tensor([[2.0], [4.0]]))
        tensor([0, 1])
    """

    takes_missing = True
    keeps_support = False
    skips_empty_classes = True

    chosen_components: Tensor
    bias_table: Tensor
    weights: Tensor
    means: Tensor
    scales: Tensor
    present: Tensor
    category_table: Tensor

    def __init__(
        self,
        max_components: int = 3,
        *,
        n_components: int | None = None,
        cv: int = 5,
        categorical: Sequence[int] | Tensor | None = None,
        generator: torch.Generator | int | None = None,
        bpa: str = "belief",
        rule: str = "dempster",
        init: str = "even",
        pool_variances: bool = False,
        temperature: float = 1.0,
        learn_temperature: bool = False,
        num_classes: int | None = None,
        trust_labels: bool = True,
    ) -> None:
        super().__init__(
            temperature=temperature,
            learn_temperature=learn_temperature,
            num_classes=num_classes,
            trust_labels=trust_labels,
        )
        self.max_components = at_least(1, "max_components", max_components)
        self.n_components = (
            None if n_components is None else at_least(1, "n_components", n_components)
        )
        self.cv = at_least(2, "cv", cv)
        self.categorical = None if categorical is None else checks.column_indices(categorical)
        if not isinstance(generator, torch.Generator | None) and not hasattr(
            generator, "__index__"
        ):
            raise ValueError(f"generator must be a torch.Generator or a seed, not {generator!r}.")
        self.generator = generator
        self.bpa = one_of("bpa", bpa, _BPAS)
        self.rule = check_rule(rule)
        self.init = one_of("init", init, STARTS)
        self.pool_variances = switch("pool_variances", pool_variances)
        declare_buffers(self, *Mixtures._fields, "present", "chosen_components", "bias_table")
        # A state_dict holds this table as `frequencies`, with every column padded to one length.
        self.register_buffer("category_table", torch.empty(0), persistent=False)
        self._categories: Categories | None = None

    @property
    def mixtures(self) -> Mixtures:
        """The fitted mixtures, with parameters ``(*batch, A, C, K)``.

        All weights are 0 for a column that is categorical or constant, or that the class lacks.
        """
        fitted = self._current_fit()
        parts = zip(fitted.state.model.mixtures, (0, 0, 1), strict=True)
        return Mixtures(*(spread_logs(part.mT, fitted.present, fill).mT for part, fill in parts))

    @property
    def frequencies(self) -> Tensor:
        """`(*batch, categorical columns, C, V)`: each class's smoothed category frequencies."""
        fitted = self._stored_fit
        return spread_logs(self._padded().mT, fitted.present, 0).mT if fitted else self._padded()

    def options(self) -> dict[str, Any]:
        """As for any head, with a generator given as its seed."""
        return super().options() | {"generator": seed_of(self.generator)}

    def refit(self, support: Tensor | Support, labels: Tensor | None = None) -> "AttributeFusion":
        """A new head fitted on other rows, with this one's classes and component count."""
        fitted = self._current_fit()
        classes = fitted.present.total if fitted.present else fitted.num_classes
        if self.chosen_components.ndim:
            raise ValueError("refit needs a head that was fitted on one data set, not on a batch.")
        choices: dict[str, Any] = {
            "n_components": int(self.chosen_components),
            "num_classes": classes,
        }
        return type(self)(**self.options() | choices).fit(support, labels)

    def log_density(
        self,
        query: Tensor,
        *,
        support: Tensor | None = None,
        labels: Tensor | None = None,
        num_classes: int | None = None,
    ) -> Tensor:
        """Each class's log-density for each attribute, `(*batch, Q, A, C)`.

        An attribute that says nothing gives 0 to every class. A class with no sample gets -inf.
        """

        def densities(columns: Tensor, model: Memberships, categories: Categories) -> Tensor:
            return memberships.log_density(columns, model, categories).movedim(-1, -3)

        fitted = self._given(support, labels, num_classes)
        return self._by_class(densities, query, fitted)

    def log_possibility(
        self,
        query: Tensor,
        *,
        support: Tensor | None = None,
        labels: Tensor | None = None,
        num_classes: int | None = None,
    ) -> Tensor:
        """`log_density` less its maximum over the classes, `(*batch, Q, A, C)`."""
        fitted = self._given(support, labels, num_classes)
        return self._by_class(memberships.log_possibility, query, fitted)

    def weigh(self, query: Tensor, state: Densities) -> Mass:
        return self._map(self._fuse, query, state, Mass.cat)

    def remoteness(self, query: Tensor, state: Densities) -> Tensor:
        return self._map(memberships.novelty, query, state)

    def _weigh_with_remoteness(self, query: Tensor, state: Densities) -> tuple[Mass, Tensor]:
        if (self.bpa, self.rule) != ("belief", "dempster"):
            return super()._weigh_with_remoteness(query, state)

        def join(parts: list[tuple[Mass, Tensor]], dim: int) -> tuple[Mass, Tensor]:
            masses, scores = zip(*parts, strict=True)
            return Mass.cat(masses, dim), torch.cat(scores, dim)

        return self._map(memberships.fused_with_novelty, query, state, join)

    def itemize(self, query: Tensor, state: Densities) -> Contributions:
        evidence = self._map(memberships.log_possibility, query, state)
        if self.bpa == "xu":
            evidence = _consonant(evidence).contour().log().to(evidence.dtype)
        return Contributions(evidence)

    def keep(self, state: Densities) -> None:
        model, self._categories, self.chosen_components, self.bias_table = state
        self.weights, self.means, self.scales, self.category_table, self.present = (
            part.contiguous() for part in model[:5]
        )

    def kept(self) -> tuple[Densities, int, int] | None:
        if self._categories is None:
            return None
        mixtures, categories = Mixtures(self.weights, self.means, self.scales), self._categories
        if categories.columns.device != self.weights.device:
            self._categories = categories = Categories(
                *(t.to(self.weights.device) for t in categories)
            )
        model = Memberships.of(mixtures, self.category_table, self.present, categories)
        state = Densities(model, categories, self.chosen_components, self.bias_table)
        return state, self.weights.shape[-3], self.weights.shape[-2]

    def _options_of_the_fit(self) -> frozenset[str]:
        """Another rule combines the same densities, with the number of components as chosen."""
        return super()._options_of_the_fit() - {"rule", "bpa"}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        means, scales = self.means, self.scales

        def would_round() -> bool:
            return bool(((means.float() - means).abs() > _TOLERATED_ROUNDING * scales).any())

        device = fn(means.new_empty(0, dtype=torch.float32)).device
        if widest_dtype(device).itemsize < means.dtype.itemsize and would_round():
            raise ValueError(
                f"{device} has only float32, which would round away the differences between the "
                "classes' means. Centre the columns before fitting, or stay on this device."
            )
        super()._apply(fn, recurse)
        if self.means.dtype.itemsize < means.dtype.itemsize and would_round():
            self.means = means.to(device)
        return self

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep: bool) -> None:  # type: ignore[override]
        super()._save_to_state_dict(destination, prefix, keep)
        destination[prefix + "frequencies"] = self._padded()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:  # type: ignore[override]
        frequencies = state_dict.pop(prefix + "frequencies", None)
        super()._load_from_state_dict(state_dict, prefix, *rest)
        if frequencies is None:  # a partial state, of other modules' weights
            return
        self.category_table, self._categories = self.weights.new_empty(0), None
        if self.weights.ndim > 1:
            columns = self.categorical or ()
            if frequencies.shape[-3:-2] != (len(columns),):
                raise ValueError(
                    f"The saved head has other categorical columns than {list(columns)}. Give this "
                    "head the same categorical= as the saved one."
                )
            table, sizes = packed(frequencies)
            self.category_table = table.to(self.weights)
            self._categories = Categories.of(columns, sizes, self.weights.device)

    def _padded(self) -> Tensor:
        table = self.category_table
        return table if self._categories is None else self._categories.padded(table)

    def _by_class(self, function: Any, query: Tensor, fitted: Fitted[Densities]) -> Tensor:
        found = self._each(lambda q, f: self._map(function, q, f.state), query, fitted, -3)
        return spread_logs(found, fitted.present)

    def _fuse(self, columns: Tensor, model: Memberships, categories: Categories) -> Mass:
        if (self.bpa, self.rule) == ("belief", "dempster"):
            return memberships.fused(columns, model, categories)
        logs = memberships.log_possibility(columns, model, categories)
        sources = _consonant(logs) if self.bpa == "xu" else ProductMass(logs, validate_args=False)
        if self.rule in _CLOSED_RULES:
            return combine(sources, rule=self.rule, dim=-1).to(logs.dtype)
        # To the other rules a source that says nothing is not neutral, so it is left out. They can
        # also give mass to a class that has no sample, so such a class gets zero plausibility.
        present = model.present[..., None, :]
        speaks = ((logs < 0) & present[..., None, :]).any(-1)
        fused = combine(
            sources, rule=self.rule, dim=-1, where=None if surely_all(speaks) else speaks
        )
        if not surely_all(present):
            fused = combine([fused, ProductMass(present.to(logs.dtype).log(), validate_args=False)])
        return fused.to(logs.dtype)

    def _map(
        self,
        function: Callable[[Tensor, Memberships, Categories], Result],
        query: Tensor,
        state: Densities | tuple[Memberships, Categories],
        join: Callable[[list[Any], int], Any] | None = None,
    ) -> Result:
        """Call `function(columns, model, categories)` on pieces of the batch and the queries."""
        model, categories = state[:2]
        *_, width, classes, components = model.weights.shape
        refuse_non_finite(query, "query", allow_nan=True)
        batch = common_batch(query.shape[:-2], model.present.shape[:-1])
        dtype = working_dtype(query, model.means)
        model = model.to(dtype)
        budget = chunk_bytes(query.device)
        if self.bpa == "belief" and self.rule in _CLOSED_RULES:
            cost = width * classes * components * dtype.itemsize
            limit = max(_FEWEST_QUERIES, budget // cost)
        else:
            sets = 3**classes if self.rule == "dubois_prade" else 2**classes
            limit = budget // (16 * width * (sets + width * (self.rule == "deng")))

        def piece(index: Index) -> Result:
            # PyTorch has a slower, serial way to transpose a tensor of just two dimensions.
            columns = take(query, index, 1).mT[None].contiguous()[0].to(dtype)
            return function(columns, model.piece(index[:-1]), categories)

        return map_chunks(piece, (*batch, query.shape[-2]), limit, join)

    def learn(self, support: Support) -> Densities:
        features, dtype = support.features, working_dtype(support.features)
        *batch, rows, width = features.shape
        most = max(1, max(support.sizes) // VALUES_PER_COMPONENT)
        if self.n_components is not None:
            candidates = [self.n_components]
        else:
            candidates = list(range(1, self.max_components + 1)) if most > 1 else [1]
        columns = self.categorical or ()
        mixes = min(most, max(candidates)) > 1
        if is_transforming() and (mixes or columns):
            raise ValueError(
                "Under torch.func, AttributeFusion fits only with n_components=1 and without "
                "categorical columns: EM and the categories need to read values. Set those "
                "options, or fit the head outside the transform."
            )
        refuse_non_finite(features, "support", support.labels, allow_nan=True)
        categories = Categories.of(columns, count_categories(support, columns), features.device)
        seed = None if self.generator is None else draw_seed(self.generator)
        plan = FitPlan(support.sizes, categories, self.cv, mixes, self.init, seed, support.groups)
        plan = plan._replace(pools=self.pool_variances)
        weights = None if support.weights is None else support.weights[None]

        def fit(index: Index) -> Sequence[Tensor]:
            labels = support.labels[index]
            tables = Tables(
                features[index].reshape(-1, rows, width).to(dtype),
                labels.reshape(-1, rows),
                weights,
                plan,
            )
            chosen, bias = self._choose(tables, candidates)
            parts = (*merged(tables.fit(candidates, chosen), chosen[:, None]), chosen, bias)
            return [part.reshape(labels.shape[:-1] + part.shape[1:]) for part in parts]

        folds = self.cv if len(candidates) > 1 else 1
        cells = folds * (rows * width + len(support.sizes) * len(categories.owners))
        limit = 2 * chunk_bytes(features.device) // (cells * dtype.itemsize)
        *parts, chosen, bias = map_chunks(fit, batch, limit, join_each)
        model = Memberships(*parts)
        if has_values(features):
            checks.warn_of_gaps(model.known, model.present)
            # Unused components would cost as much to evaluate as used ones.
            used = int(chosen.max())
            model = Memberships(*(part[..., :used] for part in parts[:3]), *parts[3:])
        return Densities(model, categories, chosen, bias)

    @torch.no_grad()
    def _choose(self, tables: Tables, candidates: list[int]) -> tuple[Tensor, Tensor]:
        """The component counts ``(B,)`` and the biases ``(B, cv, candidates)``."""
        if len(candidates) == 1:
            chosen = torch.full_like(tables.counts[:, 0], candidates[0])
            return chosen, tables.columns.new_empty(len(chosen), 0, 0)
        rows, labels, weights = tables.held_out()
        truth = labels[..., None] == torch.arange(tables.counts.shape[1], device=labels.device)
        biases = []
        for model in tables.fit_folds(candidates):
            state = model, tables.plan.categories
            found = self._map(lambda *piece: self._fuse(*piece).pignistic(), rows, state)
            distances = (found - truth.to(found.dtype)).square().sum(-1).sqrt()
            biases.append((distances * weights).sum(-1))
        bias = torch.stack(biases, -1)
        total = bias.sum(-2)
        good = total <= total.amin(-1, keepdim=True) * (1 + _TIE) + _TIE
        return good.byte().argmax(-1) + 1, bias


def _consonant(log_possibility: Tensor) -> DenseMass:
    # In float32 two distant attributes would underflow into total conflict.
    return DenseMass.consonant(widened(log_possibility).exp(), validate_args=False)
