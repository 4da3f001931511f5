"""Move a mass function to a coarser or a finer frame.

All four operations rest on one partition: each fine class belongs to exactly one coarse class.
"""

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from belieftorch.mass import bitsets, independence
from belieftorch.mass.base import Mass, check_compatible
from belieftorch.mass.dense import DenseMass
from belieftorch.mass.frames import Frame, Names, as_frame, class_indices, show
from belieftorch.mass.logspace import log_sum
from belieftorch.mass.mixture import MixtureMass
from belieftorch.mass.product import ProductMass
from belieftorch.mass.singleton import SingletonMass
from belieftorch.mass.sparse import SparseMass

#: The fine classes in each coarse class: by the coarse class's name, or as a list.
Groups = Mapping[Any, Iterable[Hashable]] | Sequence[Iterable[Hashable]]


def coarsen(mass: Mass, groups: Groups) -> Mass:
    """Merge classes. Each focal set's mass goes to the set of the groups that it touches.

    The result has the type of ``mass``. A set of groups has the belief and the plausibility that
    the union of their classes had.

    Args:
        groups: From each new class's name to the classes in it. Every class of ``mass`` is in
            exactly one. A list of groups gives classes without names.

    Example:
        >>> from belieftorch.mass import SingletonMass, coarsen
        >>> species = SingletonMass([0.25, 0.25, 0.125], frame=["dog", "wolf", "fox"])
        >>> coarsen(species, {"canis": ["dog", "wolf"], "vulpes": ["fox"]}).belief({"canis"})
        tensor(0.5000)
    """
    check_compatible([mass])
    frame = as_frame(list(groups)) if isinstance(groups, Mapping) else None
    listed = groups.values() if isinstance(groups, Mapping) else groups
    members = _partition(listed, mass.num_classes, mass.frame)
    return _coarsened(mass, members)._labelled(frame, mass.is_normalized)


def refine(mass: Mass, groups: Groups, *, frame: Names | None = None) -> SparseMass:
    """Split classes. Each focal set's mass goes to the set of all the fine classes in it.

    The result says nothing about which class of a group is right, so it can be combined with a
    source that does. A `ProductMass` has 2^C focal sets: past about 10 classes, apply
    `keep_largest` first.

    Args:
        groups: From each class of ``mass`` to the fine classes in it, as for `coarsen`.
        frame: The fine classes, in order. By default they are in the order of ``groups``, or
            without names if they are the indices ``0..C-1``.

    Example:
        >>> from belieftorch.mass import SingletonMass, refine
        >>> genus = SingletonMass([0.75, 0.0], frame=["canis", "vulpes"])
        >>> refine(genus, {"canis": ["dog", "wolf"], "vulpes": ["fox"]})
        SparseMass(frame=['dog', 'wolf', 'fox'], {dog, wolf}: 0.75, X: 0.25, conflict=0)
    """
    check_compatible([mass])
    items = list(groups.items() if isinstance(groups, Mapping) else enumerate(groups))
    own = mass.frame if isinstance(groups, Mapping) else None
    coarse = _partition([[key] for key, _ in items], mass.num_classes, own)
    listed = [_names_in(group) for _, group in items]
    names = list(dict.fromkeys(name for group in listed for name in group))
    if frame is None and set(names) != set(range(len(names))):
        frame = names
    fine = as_frame(frame)
    size = len(fine or names)
    parents = [0] * size
    for (parent,), members in zip(coarse, _partition(listed, size, fine), strict=True):
        for member in members:
            parents[member] = parent
    sparse = SparseMass.from_mass(mass)
    masks = bitsets.unpack(sparse._sets, mass.num_classes)
    sets = bitsets.pack(masks.index_select(-1, torch.tensor(parents, device=mass.device)))
    refined = SparseMass._from_focal(sets, sparse._fields[0], size, mass._log_agreement())
    return refined._labelled(fine, mass.is_normalized)


def extend(mass: Mass, frame: Names, axis: int | Sequence[int]) -> SparseMass:
    """The vacuous extension: state evidence about one variable on the joint frame of several.

    Args:
        frame: The joint frame, as tuples with one value for each variable.
        axis: The place in those tuples of the variable that ``mass`` is about. If it is about
            several, their places; its own classes are then tuples too.

    Example:
        >>> from itertools import product
        >>> from belieftorch.mass import SingletonMass, extend, marginalize
        >>> colour = SingletonMass([0.75, 0.0], frame=["red", "blue"])
        >>> joint = extend(colour, product(colour.frame, ["round", "square"]), axis=0)
        >>> joint.belief({("red", "round"), ("red", "square")})
        tensor(0.7500)
        >>> marginalize(joint, axis=1)
        SparseMass(frame=['round', 'square'], X: 1, conflict=0)
    """
    joint = as_frame(frame)
    groups = _grouped_by(joint, axis)
    return refine(mass, groups, frame=joint)


def marginalize(mass: Mass, axis: int | Sequence[int]) -> Mass:
    """Keep only some variables of a joint frame, whose class names are tuples. See `extend`."""
    check_compatible([mass])
    return coarsen(mass, _grouped_by(mass._frame, axis))


def _names_in(group: Any) -> tuple[Hashable, ...]:
    return as_frame([group] if isinstance(group, str) else group) or ()


def _grouped_by(frame: Frame | None, axis: int | Sequence[int]) -> dict[Hashable, list[Hashable]]:
    """The tuples of a joint frame, grouped by their values at ``axis``."""
    names: tuple[Any, ...] = frame or ()
    if not names or not all(isinstance(name, tuple) for name in names):
        raise ValueError(
            "A joint frame needs tuples as class names, with one value for each variable, such as "
            f"itertools.product(colours, shapes). These are {show(names)}."
        )
    groups: dict[Hashable, list[Hashable]] = {}
    try:
        for name in names:
            key = name[axis] if isinstance(axis, int) else tuple(name[place] for place in axis)
            groups.setdefault(key, []).append(name)
    except (IndexError, TypeError):
        raise ValueError(f"axis={axis!r} is no place in class names such as {names[0]}.") from None
    return groups


def _partition(groups: Iterable[Any], num_classes: int, frame: Frame | None) -> list[list[int]]:
    """The class indices of each group, if every class is in exactly one and no group is empty."""
    members = class_indices(groups, num_classes, frame)
    counts = Counter(index for group in members for index in group)
    names = frame or range(num_classes)
    if missing := [name for index, name in enumerate(names) if not counts[index]]:
        raise ValueError(f"groups must cover every class, but leaves out {show(missing)}.")
    if repeated := [name for index, name in enumerate(names) if counts[index] > 1]:
        raise ValueError(f"groups must name each class once, but repeats {show(repeated)}.")
    if not all(members):
        raise ValueError("groups has a group with no class in it. Remove that group.")
    return members


def _coarsened(mass: Mass, members: list[list[int]]) -> Mass:
    size, width = mass.num_classes, max(map(len, members))
    padded = [group + [size] * (width - len(group)) for group in members]
    index = torch.tensor(padded, device=mass.device)

    def by_group(values: Tensor, fill: float = -math.inf) -> Tensor:
        """``(..., C)`` to ``(..., G, width)``."""
        return pad(values, (0, 1), value=fill)[..., index]

    # A group is possible if any of its classes is.
    if isinstance(mass, ProductMass):
        return ProductMass._of(independence.log_agreement(by_group(mass.log_possibility)))
    if isinstance(mass, SingletonMass | MixtureMass):
        log_singles, log_shares, logs = mass._to_mixture()._parts()
        log_singles = log_sum(by_group(log_singles), -1)
        log_agreement = mass._log_agreement()[..., None]
        if isinstance(mass, SingletonMass):
            contour = log_sum(torch.stack(torch.broadcast_tensors(log_singles, log_shares)), 0)
            return SingletonMass._of(contour, log_shares, log_agreement)
        logs = independence.log_agreement(by_group(logs))
        return MixtureMass._from_parts(log_singles, log_shares, logs, log_agreement)
    sets, masses = mass._focal()
    sets = bitsets.pack(by_group(bitsets.unpack(sets, size), False).any(-1))
    sparse = SparseMass._from_focal(sets, masses, len(members), mass._log_agreement())
    return sparse.to_dense() if isinstance(mass, DenseMass) else sparse
