"""``python -m fewshot.extract images=photos features=resnet18``."""

import shlex
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, ListConfig

from fewshot import launch
from fewshot.distributed import join_processes
from fewshot.extraction import extract


@launch.main("extract")
def main(config: DictConfig) -> None:
    """Embed the configured images, and say how to evaluate on them."""
    splits = config.splits if isinstance(config.splits, ListConfig) else [config.splits]
    world = join_processes(config.device)
    output = extract(
        dataset=None if config.dataset is None else str(config.dataset),
        images=_path(config.images),
        features=str(config.features),
        output=_path(config.output),
        splits=list(splits),
        batch_size=config.batch_size,
        device=world.device,
        accept_imagenet_terms=config.accept_imagenet_terms,
    )
    if world.rank == 0:
        print(f"To evaluate: python -m fewshot.eval features={shlex.quote(str(output))}")


def _path(value: Any) -> Path | None:
    return None if value is None else Path(str(value)).expanduser().absolute()


if __name__ == "__main__":
    main()
