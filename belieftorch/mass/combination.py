"""`combine`, and the registry of the rules that it knows by name."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import overload

import torch
from torch import Tensor

from belieftorch.mass import rules
from belieftorch.mass.base import Mass, batch_dim, broadcast_batches, check_compatible
from belieftorch.mass.rules import FORMULAS, RULES

#: A rule takes a list of mass functions over the same classes, and returns one.
Rule = Callable[[list[Mass]], Mass]

# The name of each built-in rule, and of the formula that it uses. The conjunctive rule is
# Dempster's, with the result left unnormalised.
_BUILT_IN = {**{name: name for name in RULES}, "conjunctive": "dempster"}
_registered: dict[str, Rule] = {}


def combine(
    masses: Mass | Iterable[Mass],
    *,
    rule: str = "dempster",
    dim: int | None = None,
    where: Tensor | None = None,
) -> Mass:
    """Combine all the sources at once, so that their order does not matter.

    The sources may be of different types. The result has their type where the rule allows it, and
    otherwise one that holds it exactly. It keeps their frame and the conflict that they carry.

    Args:
        masses: Mass functions whose batches broadcast together, or one batch with ``dim``.
        rule: ``"dempster"``, ``"cautious"``, ``"murphy"``, ``"deng"``, ``"yager"``, ``"pcr6"``,
            ``"dubois_prade"`` or ``"disjunctive"``, which ``RULES`` lists; ``"conjunctive"``, which
            leaves the conflict on the empty set; or a name given to `register_rule`.
        dim: The batch dimension that holds the sources; -1 is the last before the classes.
        where: With ``dim``, a boolean mask that broadcasts to the batch shape. A source is left
            out where it is False. Under most rules that is not the same as making it vacuous. A
            row with no source at all gets total ignorance.

    Example:
        >>> from belieftorch import SingletonMass, combine
        >>> combine([SingletonMass([0.5, 0.0]), SingletonMass([0.0, 0.8])])
        SingletonMass(classes=2, {1}: 0.6667, {0}: 0.1667, X: 0.1667, conflict=0.4)
    """
    check_rule(rule)
    is_batch = isinstance(masses, Mass)
    if is_batch != (dim is not None) or (where is not None and not is_batch):
        raise ValueError(
            "Pass a list of mass functions alone, or one batch with dim= naming the batch "
            "dimension that holds the sources. Mass.stack makes a batch of a list."
        )
    given = [masses] if isinstance(masses, Mass) else list(masses)
    frame = check_compatible(given)
    if _has_empty_set(rule, given):
        given = [mass._labelled(None, mass._normalized) for mass in given]
    elif rule in _BUILT_IN:
        if FORMULAS[_BUILT_IN[rule]].on_logs is None and not all(m._normalized for m in given):
            raise ValueError(
                f"The rule {rule!r} takes normalised mass functions. Call normalized() on each."
            )
        given = [mass._labelled(None) for mass in given]
    else:
        given = [mass._labelled(frame, mass._normalized) for mass in given]
    fused = (
        _combine_list(rule, given) if dim is None else _combine_along(rule, given[0], dim, where)
    )
    return fused._labelled(frame, fused._normalized and rule != "conjunctive")


@overload
def register_rule(name: str, rule: Rule) -> Rule: ...
@overload
def register_rule(name: str) -> Callable[[Rule], Rule]: ...
def register_rule(name: str, rule: Rule | None = None) -> Rule | Callable[[Rule], Rule]:
    """Add a rule that `combine`, and every head with a ``rule`` option, then takes by name.

    Use it as a decorator, or pass the function. Registering a name again replaces the rule, but a
    built-in rule cannot be replaced. A saved model holds only the name, so register the rule
    before you load one that uses it.

    Args:
        name: What to pass as ``rule=``.
        rule: Takes a list of one or more mass functions over the same classes, and returns one.
            Their batches broadcast together, and it must treat each row on its own. It never sees
            a source that ``where=`` leaves out: it is called once for each group of rows that have
            the same sources.

    Example:
        >>> import torch
        >>> from belieftorch.mass import ProductMass, combine, register_rule
        >>> @register_rule("most_lenient")
        ... def most_lenient(masses):
        ...     return ProductMass(torch.stack([m.log_contour() for m in masses]).amax(0))
        >>> sources = ProductMass.from_possibility([[1.0, 0.5, 0.0], [0.25, 1.0, 0.0]])
        >>> combine(sources, dim=0, rule="most_lenient").contour()
        tensor([1., 1., 0.])
    """
    if not isinstance(name, str) or not name:
        raise ValueError(f'Give the rule a name, as in @register_rule("mine"), not {name!r}.')
    if name in _BUILT_IN:
        raise ValueError(f"{name!r} is a built-in rule, and cannot be replaced. Use another name.")
    if rule is None:
        return partial(register_rule, name)
    if not callable(rule):
        raise ValueError(f"A rule is a function of a list of mass functions, not {rule!r}.")
    _registered[name] = rule
    return rule


def rule_names() -> tuple[str, ...]:
    """Every name that ``rule=`` takes: the built-in rules, then the registered ones."""
    return (*_BUILT_IN, *_registered)


def check_rule(rule: str) -> str:
    """Return ``rule`` if `combine` knows a rule of that name, and raise ``ValueError`` if not."""
    if not isinstance(rule, str) or not (rule in _BUILT_IN or rule in _registered):
        raise ValueError(
            f"Unknown rule {rule!r}. Use one of: {', '.join(rule_names())}. To add a rule of your "
            "own, call belieftorch.mass.register_rule."
        )
    return rule


def _has_empty_set(rule: str, masses: list[Mass]) -> bool:
    """Whether the rule must treat the empty set as a focal set, and not as conflict."""
    return rule == "disjunctive" and not all(mass._normalized for mass in masses)


def _combine_list(rule: str, masses: list[Mass]) -> Mass:
    if _has_empty_set(rule, masses):
        return rules.unnormalized_disjunctive(masses)
    if rule in _BUILT_IN:
        return rules.combine_list(_BUILT_IN[rule], masses)
    shape, size = broadcast_batches(masses), masses[0].num_classes
    fused = _registered[rule]([m._map(lambda field: field.expand(*shape, -1)) for m in masses])
    if not isinstance(fused, Mass) or (fused.batch_shape, fused.num_classes) != (shape, size):
        found = repr(fused) if isinstance(fused, Mass) else f"a {type(fused).__name__}"
        raise ValueError(
            f"The rule {rule!r} must return a mass function with {size} classes and the batch "
            f"shape {tuple(shape)}, but it returned {found}."
        )
    return fused


def _combine_along(rule: str, mass: Mass, dim: int, where: Tensor | None) -> Mass:
    dim = batch_dim(dim, len(mass.batch_shape))
    if mass.batch_shape[dim] == 0:
        raise ValueError(f"There are no sources along dim={dim}. Give at least one.")
    sources = mass._map(lambda field: field.movedim(dim, -2))
    present = None if where is None else _checked_where(where, mass).movedim(dim, -1)[..., None]
    formula = None if _has_empty_set(rule, [mass]) else _BUILT_IN.get(rule)
    if formula is not None and rules.runs_stacked(formula, sources):
        return rules.combine_stacked(formula, sources, present)
    if present is not None and formula not in ("dempster", "yager"):
        return _combine_groups(rule, sources, present[..., 0])
    if present is not None:  # under these two rules a vacuous source changes nothing
        sources = sources._silenced(~present)
    return _combine_list(rule, [sources[..., i] for i in range(sources.batch_shape[-1])])


def _checked_where(where: Tensor, mass: Mass) -> Tensor:
    mistake = f"where must be a boolean tensor that broadcasts to {tuple(mass.batch_shape)}."
    if not isinstance(where, Tensor) or where.dtype != torch.bool:
        raise ValueError(mistake)
    try:
        return where.to(mass.device).expand(mass.batch_shape)
    except RuntimeError:
        raise ValueError(mistake) from None


def _combine_groups(rule: str, sources: Mass, present: Tensor) -> Mass:
    """Apply a rule once to each group of rows that have the same sources."""
    *batch, count = sources.batch_shape
    rows = sources._map(lambda field: field.reshape(-1, count, field.shape[-1]))
    if not len(rows):
        return _combine_list(rule, [sources[..., i] for i in range(count)])
    patterns, groups = present.reshape(-1, count).cpu().unique(dim=0, return_inverse=True)
    order = groups.argsort(stable=True)
    members = order.to(sources.device).split(groups.bincount().tolist())
    parts: list[Mass] = []
    for pattern, chosen in zip(patterns.tolist(), members, strict=True):
        if any(pattern):
            parts.append(_combine_list(rule, [rows[chosen, i] for i in range(count) if pattern[i]]))
    if not patterns[0].any():  # the patterns are sorted, so only the first can be empty
        like = parts[0][:1] if parts else rows[:1, 0]
        silent = like._silenced(present.new_ones(1, 1))._labelled_like(like)
        parts.insert(0, silent._map(lambda field: field.expand(len(members[0]), -1)))
    fused = Mass.cat(parts)[order.argsort().to(sources.device)]
    return fused._map(lambda field: field.reshape(*batch, field.shape[-1]))
