"""The four queries about a set A. Each is the total mass of the focal sets that it counts."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from belieftorch.mass import independence
from belieftorch.mass.bitsets import is_empty


class Query(NamedTuple):
    """One query, for each way in which a type holds its focal sets.

    Attributes:
        listed: Which listed sets count. It takes those sets and A as `bitsets` packs them.
        single: Which single classes count, from the mask of A ``(..., C)``.
        whole: Whether X counts, from the mask of A.
        of_product: The answer of a `ProductMass`, from ``log π`` and the mask of A.
        counts_empty_set: Whether mass on the empty set counts when A is empty.
    """

    listed: Callable[[Tensor, Tensor], Tensor]
    single: Callable[[Tensor], Tensor]
    whole: Callable[[Tensor], Tensor]
    of_product: Callable[[Tensor, Tensor], Tensor]
    counts_empty_set: bool = False


#: Counts A itself.
MASS = Query(
    listed=lambda sets, a: (sets == a).all(-1),
    single=lambda a: a & (a.sum(-1, keepdim=True) == 1),
    whole=lambda a: a.all(-1),
    of_product=independence.mass,
    counts_empty_set=True,
)
#: Counts the sets inside A.
BELIEF = Query(
    listed=lambda sets, a: is_empty(sets & ~a),
    single=lambda a: a,
    whole=lambda a: a.all(-1),
    of_product=independence.belief,
)
#: Counts the sets that share a class with A.
PLAUSIBILITY = Query(
    listed=lambda sets, a: ~is_empty(sets & a),
    single=lambda a: a,
    whole=lambda a: a.any(-1),
    of_product=independence.plausibility,
)
#: Counts the sets that contain A.
COMMONALITY = Query(
    listed=lambda sets, a: is_empty(~sets & a),
    single=lambda a: a.sum(-1, keepdim=True) == a,
    whole=lambda a: a.new_ones(()),
    of_product=independence.commonality,
    counts_empty_set=True,
)
