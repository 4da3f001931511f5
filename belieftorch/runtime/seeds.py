"""Seeded draws. They are made on the CPU, so that every device gets the same numbers."""

import torch
from torch import Tensor


def draw_seed(generator: torch.Generator | int | None) -> int:
    """A seed from a generator, which advances. None is 0: the global generator is never used."""
    if isinstance(generator, torch.Generator):
        return int(torch.randint(2**62, (), generator=generator, device=generator.device))
    return int(generator or 0)


def seed_of(generator: torch.Generator | int | None) -> int | None:
    """A generator as an option that can be saved."""
    if isinstance(generator, torch.Generator):
        return generator.initial_seed()
    return None if generator is None else int(generator)


def uniform(count: int, seed: int, device: torch.device) -> Tensor:
    """The first ``count`` numbers in [0, 1) of the seed's sequence, the same on every device."""
    generator = torch.Generator().manual_seed(seed)
    return torch.rand(count, generator=generator, dtype=torch.float32, device="cpu").to(device)


def permutation(count: int, seed: int, device: torch.device) -> Tensor:
    """The numbers ``0..count-1`` in the seed's random order."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randperm(count, generator=generator, device="cpu").to(device)


def integers(count: int, limit: int, seed: int, device: torch.device) -> Tensor:
    """The first ``count`` whole numbers in ``0..limit-1`` of the seed's sequence."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randint(limit, (count,), generator=generator, device="cpu").to(device)
