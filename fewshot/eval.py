"""`python -m fewshot.eval dataset=cub way=5`."""

import contextlib
import dataclasses
import time
import warnings
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from belieftorch.runtime import compiled, switch
from fewshot import configured, datasets, launch, outputs, record
from fewshot.datasets import Splits
from fewshot.distributed import World, join_processes
from fewshot.evaluation import evaluate
from fewshot.preparation import learns_beforehand
from fewshot.splits import for_validation

_PROTOCOL = ("way", "shot", "query", "episodes", "seed", "unknown", "imbalance", "label_noise")


@launch.main("eval")
def main(config: DictConfig) -> None:
    """Evaluate the configured heads, print the table and write the results."""
    settings, hydra = _settings(config), HydraConfig.get()
    world = join_processes(config.device)
    heads = configured.build_heads(config)
    transform = None
    if settings.get("transform"):
        transform = configured.build("transform", settings["transform"])
    paths = outputs.choose(config) if world.rank == 0 else []
    whole = _load(config, config.dataset.name, str(config.features), world)
    data = for_validation(whole) if settings["split"] == "val" else whole
    other = None if config.get("base") is None else _other_domain(config, data, world)
    outputs.refuse_inputs(paths, [*whole.files, *(other.files if other else [])])
    wanted = any(map(learns_beforehand, [*heads.values(), transform]))
    if other and not wanted:
        warnings.warn(
            f"base={config.base} changes nothing, since none of these heads learns from other "
            "classes. head=best and head=simpleshot do, and so does transform=whiten.",
            stacklevel=1,
        )
    started = time.perf_counter()
    # Files that a user's head writes go where hydra.job.chdir says.
    folder = hydra.runtime.output_dir if hydra.job.chdir else "."
    with contextlib.chdir(folder), compiled(switch("compile", config.get("compile", False))):
        results = evaluate(
            heads,
            data.novel.features,
            data.novel.labels,
            **{key: settings[key] for key in _PROTOCOL},
            base=(other or data).base if wanted else None,
            val=(other or data).val if wanted else None,
            transform=transform,
            classes=data.novel.classes,
            device=world.device,
            distributed=world.size > 1,
            progress=world.rank == 0,
        )
    if paths:
        run = record.describe(settings, data, other, world, time.perf_counter() - started)
        # The table first, so that a write that fails does not lose it.
        record.show(run, results)
        for path in paths:
            record.write(path, run, results)
        launch.say(f"Results are in {paths[-1]}\n")


def _settings(config: DictConfig) -> dict[str, Any]:
    # A user's own copy of eval.yaml may lack some keys. `evaluate` names those that it needs.
    settings = configured.plain(config)
    settings |= {key: None for key in _PROTOCOL if key not in settings}
    if settings["label_noise"] is None:
        settings["label_noise"] = 0
    if settings.setdefault("split", "novel") not in ("novel", "val"):
        raise ValueError(f"split must be novel or val, not {settings['split']}.")
    episodes = settings["episodes"]
    if isinstance(episodes, float) and episodes.is_integer():  # as in episodes=1e4
        settings["episodes"] = int(episodes)
    return settings


def _load(config: DictConfig, dataset: str, features: str, world: World) -> Splits:
    return datasets.load(
        dataset,
        features,
        device=world.device,
        accept_imagenet_terms=config.get("accept_imagenet_terms", False),
        distributed=world.size > 1,
    )


def _other_domain(config: DictConfig, data: Splits, world: World) -> Splits:
    """The features that `base=` names: a path, or another data set's from the same backbone."""
    base, features = str(config.base), str(config.features)
    from_path = Path(features).expanduser().exists()
    if base == config.dataset.name and base == data.dataset:
        other = data
    elif Path(base).name != base or Path(base).suffix or (from_path and Path(base).is_dir()):
        other = _load(config, "digits", str(Path(base).expanduser().absolute()), world)
        if not other.others and not Path(base).expanduser().is_dir():  # a file of one split
            other = dataclasses.replace(other, others={"base": other.novel})
    elif data.name in ("s2m2", "pixels"):
        raise ValueError(
            f"base={base} needs both data sets embedded by one backbone, which the {data.name} "
            "features are not. Add features=resnet18, for example."
        )
    elif not from_path:
        other = _load(config, base, data.name if features == "auto" else features, world)
    else:
        raise ValueError(
            f"The backbone behind features={features} is not known, so base={base} cannot be "
            "embedded to match. Give base= the path of a folder of features too."
        )
    splits = [split for split in (other.base, other.val) if split is not None]
    if not splits:
        raise ValueError(f"base={base} has no base or val split beside {other.source}.")
    widths = splits[0].features.shape[1], data.novel.features.shape[1]
    if widths[0] != widths[1]:
        raise ValueError(
            f"base={base} has {widths[0]} features a row, but {data.source} has {widths[1]}. "
            "Embed both with the same backbone."
        )
    return other


if __name__ == "__main__":
    main()
