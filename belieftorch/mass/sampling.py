"""Draw focal sets at random."""

import torch
from torch import Tensor

from belieftorch.mass import bitsets, independence
from belieftorch.mass.base import Mass, check_compatible
from belieftorch.mass.logspace import ignorant_if_empty
from belieftorch.mass.mixture import MixtureMass
from belieftorch.mass.product import ProductMass
from belieftorch.mass.singleton import SingletonMass
from belieftorch.runtime.state import at_least


def sample(mass: Mass, n: int, *, generator: torch.Generator | None = None) -> Tensor:
    """Draw n sets for each row, each with its mass as its probability.

    To draw classes instead, use ``torch.distributions.Categorical(mass.pignistic())``.

    Args:
        generator: A CPU generator. The draws are made on the CPU, so a seed gives the same sets on
            every device.

    Returns:
        Boolean masks ``(n, ..., C)``, on the device of ``mass``. They carry no gradient.

    Example:
        >>> from belieftorch.mass import SparseMass, sample
        >>> sample(SparseMass.from_sets({(0, 2): 1.0}, num_classes=3), 2).int().tolist()
        [[1, 0, 1], [1, 0, 1]]
    """
    check_compatible([mass])
    n = at_least(1, "n", n)
    if generator is not None and generator.device.type != "cpu":
        raise ValueError("generator must be on the CPU: pass torch.Generator().manual_seed(seed).")
    size = mass.num_classes
    rows = mass.detach().to("cpu")._map(lambda field: field.reshape(-1, field.shape[-1]))
    if isinstance(rows, ProductMass | SingletonMass | MixtureMass):
        masks = _from_mixture(rows._to_mixture(), n, generator)
    else:
        sets, masses = rows._focal()
        chosen = masses.multinomial(n, replacement=True, generator=generator)
        sets = sets.expand(len(rows), -1, -1).take_along_dim(chosen[..., None], 1)
        masks = bitsets.unpack(sets, size)
    if not mass.is_normalized:
        masks &= torch.rand(len(rows), n, 1, generator=generator) >= rows.conflict()[:, None, None]
    return masks.movedim(1, 0).reshape(n, *mass.batch_shape, size).to(mass.device)


def _from_mixture(rows: MixtureMass, n: int, generator: torch.Generator | None) -> Tensor:
    """``(rows, n, C)``. Choose a component together with the first class in the set.

    The later classes then join independently, so no empty set is drawn and has to be rejected.
    """
    log_singles, _, logs = rows._parts()
    logs, size = ignorant_if_empty(logs)[0], rows.num_classes
    is_first = rows._weighted_contours().exp() * independence.before(independence.terms(logs)[1])
    # The single classes act as one more component, which no later class joins.
    weights = torch.cat([is_first, log_singles.exp()[:, None]], 1)
    joins = torch.cat([logs.exp(), torch.zeros_like(log_singles)[:, None]], 1)
    chosen = weights.flatten(1).multinomial(n, replacement=True, generator=generator)[..., None]
    first, classes = chosen % size, torch.arange(size)
    joined = torch.rand(len(rows), n, size, generator=generator) < joins.take_along_dim(
        chosen // size, 1
    )
    return (classes == first) | ((classes > first) & joined)
