"""Which device the work runs on."""

import warnings

import torch

_CHOICES = "Use auto, cpu, cuda, cuda:N or mps."


def resolve_device(device: str | torch.device | None) -> torch.device:
    """The device that ``device`` names, once it is known to work.

    ``"auto"`` and ``None`` mean CUDA if there is a card that this build of PyTorch can run on, and
    the CPU otherwise. Apple's GPU is used only when asked for, as ``"mps"``: it has no float64.

    Raises:
        ValueError: If the device is unknown, absent or unusable.

    Example:
        >>> resolve_device("cpu")
        device(type='cpu')
    """
    automatic = device is None or device == "auto"
    if device is None or automatic:
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        resolved = torch.device(device)
    except (RuntimeError, TypeError):
        raise ValueError(f"Unknown device {device!r}. {_CHOICES}") from None
    if resolved.type not in ("cpu", "cuda", "mps"):
        raise ValueError(f"The device {resolved} is not supported. {_CHOICES}")
    if not (problem := _problem_with(resolved)):
        return resolved
    if not automatic:
        raise ValueError(
            f"The device {resolved} is not available: {problem}. Use the device cpu or auto."
        )
    warnings.warn(
        f"Running on the CPU, because {problem}. To use the GPU, install a build of PyTorch that "
        "supports it.",
        stacklevel=2,
    )
    return torch.device("cpu")


def _problem_with(device: torch.device) -> str | None:
    """Why ``device`` cannot be used, or ``None`` if it can."""
    if device.type == "cpu":
        return None
    if device.type == "mps":
        found = torch.backends.mps.is_available()
        return None if found else "mps is not supported by this machine or this build of PyTorch"
    count = torch.cuda.device_count()
    if (device.index or 0) >= count:
        return f"PyTorch finds {count} CUDA devices here"
    # `is_available` is true even for a card that the build has no kernels for. Only a launch tells.
    try:
        torch.ones(1, device=device)
    except RuntimeError as error:
        return f"PyTorch cannot run on this GPU ({str(error).strip().splitlines()[0]})"
    return None
