"""Which device the work runs on."""

import torch


def resolve_device(device: str | torch.device | None) -> torch.device:
    """The device that ``device`` names; ``"auto"`` and ``None`` are CUDA when present."""
    if device is None or device == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        resolved = torch.device(device)
    except (RuntimeError, TypeError):
        raise ValueError(f"Unknown device {device!r}. Use auto, cpu, cuda or cuda:N.") from None
    if resolved.type == "cpu":
        return resolved
    if resolved.type != "cuda":
        raise ValueError(f"The device {resolved} is not supported. Use auto, cpu, cuda or cuda:N.")
    count = torch.cuda.device_count()
    if (resolved.index or 0) >= count:
        raise ValueError(
            f"The device {resolved} is not available: PyTorch finds {count} CUDA devices here. "
            "Use the device cpu or auto."
        )
    return resolved
