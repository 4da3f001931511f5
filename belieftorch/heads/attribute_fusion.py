"""The attribute-fusion classifier: each attribute is a source of evidence about the class."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from belieftorch.heads import attribute_checks as checks
from belieftorch.heads import memberships
from belieftorch.heads.attribute_checks import MissingAttributeWarning
from belieftorch.heads.base import Contributions, Head, check_query
from belieftorch.heads.membership_fitting import VALUES_PER_COMPONENT, Recipe, Tables
from belieftorch.heads.memberships import Memberships, surely_all
from belieftorch.mass import RULES, DenseMass, Mass, ProductMass, combine
from belieftorch.mixture import Mixtures
from belieftorch.mixture.starts import STARTS, draw_seed
from belieftorch.runtime.chunks import Index, chunk_bytes, join_each, map_chunks, take
from belieftorch.runtime.precision import working_dtype
from belieftorch.runtime.state import at_least
from belieftorch.runtime.tracing import free_to_read
from belieftorch.support import Support, common_batch

__all__ = ["AttributeFusion", "MissingAttributeWarning"]

Result = TypeVar("Result")

_BPAS = ("belief", "xu")
# These keep a ProductMass, ignore a source that says nothing, and revive no impossible class.
_CLOSED_RULES = ("dempster", "cautious")
# Biases this close are a tie, which goes to the fewer components whatever the rounding.
_TIE = 1e-4
_FEWEST_QUERIES = 64


class _Fit(NamedTuple):
    model: Memberships
    chosen_components: Tensor
    bias_table: Tensor


class AttributeFusion(Head[Memberships]):
    """The classifier of Hu et al.: a Gaussian mixture for each class and attribute, fused.

    An attribute's densities, divided by their maximum over the classes, say how possible each class
    is. One component count serves the whole model: the one whose cross-validated probabilities are
    nearest to the labels. Each data set of a batch chooses its own. NaN is a missing value.

    Args:
        max_components: The largest count to try.
        n_components: Use this count, and skip the choice.
        cv: The number of stratified folds.
        categorical: Indices of the columns that hold category codes ``0, 1, ...``, or a mask.
        generator: A generator or a seed, to shuffle the folds and draw the random start. With None
            each class's rows are dealt to the folds in order.
        bpa: How densities become a mass function: ``"belief"`` is the paper's
            :class:`ProductMass`, and ``"xu"`` is :meth:`DenseMass.consonant`.
        rule: Any rule of :func:`combine`.
        init: The start of EM: ``"even"``, ``"random"`` or ``"kmeans"``.
        temperature: See :class:`Head`, also for ``learn_temperature`` and ``num_classes``.

    Attributes:
        chosen_components: ``(*batch,)``: the component count of each data set.
        bias_table: ``(*batch, cv, max_components)``: for each fold and count, the summed distance
            from the probabilities to the one-hot labels. Empty when there was nothing to choose.
        frequencies: ``(*batch, categorical columns, C, V)``: each class's smoothed frequencies.
    """

    chosen_components: Tensor
    bias_table: Tensor
    frequencies: Tensor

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
        temperature: float = 1.0,
        learn_temperature: bool = False,
        num_classes: int | None = None,
    ) -> None:
        super().__init__(
            temperature=temperature, learn_temperature=learn_temperature, num_classes=num_classes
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
        self.bpa = checks.one_of("bpa", bpa, _BPAS)
        self.rule = checks.one_of("rule", rule, RULES)
        self.init = checks.one_of("init", init, STARTS)
        for name in (*Memberships._fields, *_Fit._fields[1:]):
            self.register_buffer(name, torch.empty(0))

    @property
    def mixtures(self) -> Mixtures:
        """The fitted mixtures, with parameters ``(*batch, A, C, K)``.

        All weights are 0 for a column that is categorical or constant, or that the class lacks.
        """
        return self._state().mixtures

    def options(self) -> dict[str, Any]:
        """As for any head, with a generator given as its seed."""
        seed = self.generator
        if isinstance(seed, torch.Generator):
            seed = seed.initial_seed()
        return super().options() | {"generator": None if seed is None else int(seed)}

    def refit(self, support: Tensor, labels: Tensor) -> "AttributeFusion":
        """A new head fitted on other rows, with this one's classes and component count."""
        classes = self._state().present.shape[-1]
        if self.chosen_components.ndim:
            raise ValueError("refit needs a head that was fitted on one data set, not on a batch.")
        choices: dict[str, Any] = {
            "n_components": int(self.chosen_components),
            "num_classes": classes,
        }
        return type(self)(**self.options() | choices).fit(support, labels)

    def forward(self, query: Tensor, **support: Any) -> Tensor:  # type: ignore[override]
        """Log pignistic probabilities, ``(*batch, Q, C)``."""
        return self._map(
            lambda *piece: self._tempered(self._fuse(*piece)).log_pignistic(),
            query,
            self._state(**support),
        )

    @torch.no_grad()
    def predict(self, query: Tensor, **support: Any) -> Tensor:
        """The most probable class, ``(*batch, Q)``; of tied classes, the first."""
        return self._map(
            lambda *piece: self._tempered(self._fuse(*piece)).argmax(),
            query,
            self._state(**support),
        )

    def log_density(self, query: Tensor, **support: Any) -> Tensor:
        """Each class's log-density for each attribute, ``(*batch, Q, A, C)``.

        An attribute that says nothing gives 0 to every class. A class with no sample gets -inf.
        """
        return self._map(
            lambda *piece: memberships.log_density(*piece).movedim(-1, -3),
            query,
            self._state(**support),
        )

    def log_possibility(self, query: Tensor, **support: Any) -> Tensor:
        """:meth:`log_density` less its maximum over the classes, ``(*batch, Q, A, C)``."""
        return self._map(memberships.log_possibility, query, self._state(**support))

    def _build(self, support: Support) -> Memberships:
        return self._fit(support).model

    def _store(self, support: Support) -> None:
        model, self.chosen_components, self.bias_table = self._fit(support)
        for name, value in model._asdict().items():
            setattr(self, name, value.contiguous())

    def _stored(self) -> Memberships | None:
        model = Memberships(*(getattr(self, name) for name in Memberships._fields))
        return model if model.weights.ndim > 1 else None

    def _evidence(self, query: Tensor, state: Memberships) -> Mass:
        return self._map(self._fuse, query, state, Mass.cat)

    def _novelty(self, query: Tensor, state: Memberships) -> Tensor:
        return self._map(memberships.novelty, query, state)

    def _contributions(self, query: Tensor, state: Memberships) -> Contributions:
        evidence = self._map(memberships.log_possibility, query, state)
        if self.bpa == "xu":
            evidence = _consonant(evidence).contour().log().to(evidence.dtype)
        return Contributions(evidence)

    def _fuse(self, columns: Tensor, model: Memberships, categorical: Tensor) -> Mass:
        logs = memberships.log_possibility(columns, model, categorical)
        sources = _consonant(logs) if self.bpa == "xu" else ProductMass(logs, validate_args=False)
        if self.rule in _CLOSED_RULES:
            return combine(sources, rule=self.rule, dim=-1).to(logs.dtype)
        # To the other rules a source that says nothing is not neutral, so it is left out. They can
        # also give mass to a class that has no sample, which is taken back.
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
        function: Callable[[Tensor, Memberships, Tensor], Result],
        query: Tensor,
        model: Memberships,
        join: Callable[[list[Any], int], Any] = torch.cat,
    ) -> Result:
        """Call ``function(columns, model, categorical)`` on pieces of the queries."""
        *_, width, classes, components = model.weights.shape
        check_query(query, width)
        batch = common_batch(query.shape[:-2], model.present.shape[:-1])
        dtype = working_dtype(query, model.means)
        model = Memberships(
            *(part.to(dtype) if part.is_floating_point() else part for part in model)
        )
        categorical = self._categorical(width, query.device)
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
            return function(columns, model.piece(index[:-1]), categorical)

        return map_chunks(piece, (*batch, query.shape[-2]), limit, join)

    def _categorical(self, width: int, device: torch.device) -> Tensor:
        if self.categorical and self.categorical[-1] >= width:
            raise ValueError(
                f"categorical names column {self.categorical[-1]}, but there are {width} columns."
            )
        return torch.tensor(self.categorical or (), dtype=torch.int64, device=device)

    def _fit(self, support: Support) -> _Fit:
        features, dtype = support.features, working_dtype(support.features)
        *batch, rows, width = features.shape
        most = max(1, max(support.sizes) // VALUES_PER_COMPONENT)
        if self.n_components is not None:
            candidates = [self.n_components]
        else:
            candidates = list(range(1, self.max_components + 1)) if most > 1 else [1]
        categorical = self._categorical(width, features.device)
        seed = None if self.generator is None else draw_seed(self.generator)
        categories = checks.count_categories(support, self.categorical or ())
        mixes = min(most, max(candidates)) > 1
        recipe = Recipe(support.sizes, categorical, categories, self.cv, mixes, self.init, seed)
        # EM reads from the device anyway. A fit without it looks at the data only if that is free.
        checked = free_to_read(features) or mixes

        def fit(index: Index) -> Sequence[Tensor]:
            labels = support.labels[index]
            tables = Tables(
                features[index].reshape(-1, rows, width).to(dtype), labels.reshape(-1, rows), recipe
            )
            if checked:
                checks.refuse_infinity(tables.columns)
            chosen, bias = self._choose(tables, candidates)
            parts = (*tables.fit(candidates, chosen), chosen, bias)
            return [part.reshape(labels.shape[:-1] + part.shape[1:]) for part in parts]

        folds = self.cv if len(candidates) > 1 else 1
        cells = folds * (rows * width + len(categorical) * len(support.sizes) * categories)
        limit = 2 * chunk_bytes(features.device) // (cells * dtype.itemsize)
        *parts, chosen, bias = map_chunks(fit, batch, limit, join_each)
        model = Memberships(*parts)
        if checked:
            checks.warn_of_gaps(model.known(categorical), model.present)
            # Unused components would cost as much to evaluate as used ones.
            used = int(chosen.max())
            model = Memberships(*(part[..., :used] for part in parts[:3]), *parts[3:])
        return _Fit(model, chosen, bias)

    @torch.no_grad()
    def _choose(self, tables: Tables, candidates: list[int]) -> tuple[Tensor, Tensor]:
        """The component counts ``(B,)`` and the biases ``(B, cv, candidates)``."""
        if len(candidates) == 1:
            chosen = torch.full_like(tables.counts[:, 0], candidates[0])
            return chosen, tables.columns.new_empty(len(chosen), 0, 0)
        rows, labels = tables.held_out()
        truth = labels[..., None] == torch.arange(tables.counts.shape[1], device=labels.device)
        biases = []
        for model in tables.fit_folds(candidates):
            found = self._map(lambda *piece: self._fuse(*piece).pignistic(), rows, model)
            distances = (found - truth.to(found.dtype)).square().sum(-1).sqrt()
            biases.append((distances * (labels >= 0)).sum(-1))
        bias = torch.stack(biases, -1)
        total = bias.sum(-2)
        good = total <= total.amin(-1, keepdim=True) * (1 + _TIE) + _TIE
        return good.byte().argmax(-1) + 1, bias


def _consonant(log_possibility: Tensor) -> DenseMass:
    # In float32 two distant attributes would underflow into total conflict.
    return DenseMass.consonant(log_possibility.double().exp(), validate_args=False)
