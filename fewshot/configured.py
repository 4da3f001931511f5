"""From the `head` and `transform` nodes of a Hydra configuration to the objects that they name."""

import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hydra import compose
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import InstantiationException
from hydra.types import RunMode
from hydra.utils import get_object, instantiate
from omegaconf import DictConfig, OmegaConf

from fewshot.launch import CONF

Node = dict[str, Any]

# Hydra's command line reads these as text, and any text counts as true.
_MEANT = {"no": "false", "off": "false", "yes": "true", "on": "true", "None": "null"}


def plain(config: DictConfig) -> Any:
    """A configuration as dictionaries and lists, with its interpolations resolved."""
    return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)


def build(name: str, node: Node) -> Any:
    """The object that a node's `_target_` names."""
    if not _target(node):
        raise ValueError(f"No {name} is chosen to take {', '.join(node)}. Add {name}=NAME.")
    try:
        built = instantiate(node, _convert_="all")
    except InstantiationException as error:
        raise ValueError(f"Cannot make {name} from {_target(node)}: {error.__cause__}") from error
    for key, value in node.items():
        if isinstance(value, str) and value in _MEANT:
            parameter = inspect.signature(get_object(_target(node))).parameters.get(key)
            if not isinstance(parameter and parameter.default, str):
                raise ValueError(
                    f"{name} would get {key} as the text {value!r}. Write {key}={_MEANT[value]}."
                )
    return built


def build_heads(config: DictConfig) -> dict[str, Any]:
    """The configured heads, by name."""
    nodes = head_nodes(config)
    try:
        return {name: build(name, node) for name, node in nodes.items()}
    except ValueError as error:
        # In head.A.B=, an A that names no head has been passed to them all as an option.
        for name, *option in _overridden():
            if option and name not in nodes and f"keyword argument {name!r}" in str(error):
                raise ValueError(
                    f"No head is called {name}. The heads are {', '.join(nodes)}."
                ) from error
        raise


def head_nodes(config: DictConfig) -> dict[str, Node]:
    """A `_target_` node for each head's name. A key beside the nodes is an option for them all."""
    node = plain(config.head) if isinstance(config.get("head"), DictConfig) else {}
    hydra = HydraConfig.get()
    own_files = any(
        source.schema != "structured" and source.provider != "hydra" and Path(source.path) != CONF
        for source in hydra.runtime.config_sources
    )
    files = _head_files() if own_files or "_target_" in node else {}
    names = [name for content in files.values() for name in _names(content)]
    if len(set(names)) < len(names):
        return _kept_apart(files, config)
    if "_target_" in node:
        listed = {name: node[name] for name in names if name != "_target_" and name in node}
        own = {key: value for key, value in node.items() if key not in listed}
        name = _target(own).rpartition(".")[2] if listed else hydra.runtime.choices["head"]
        name = next((file for file, content in files.items() if "_target_" in content), name)
        # The default heads give way to it, and those that were asked for stay.
        asked = any(override.startswith("head=") for override in hydra.overrides.task)
        if not asked and "_target_" not in names:
            listed = {}
        name = str(own.pop("name", name))
        apart = own.pop(name) if isinstance(own.get(name), dict) else {}
        # As for any heads, head.OPTION= is for all of them and head.NAME.OPTION= for one.
        keys = [path[0] for path in _overridden() if not path[0].startswith("_")]
        shared = {key: own[key] for key in keys if key in own}
        return _with({k: head | shared for k, head in listed.items()}, name, own | apart)
    heads = {name: node[name] for name in _names(node)}
    if not heads:
        raise ValueError("head names no _target_. Choose one with head=beknn, for example.")
    shared = {key: value for key, value in node.items() if key not in heads}
    return {name: {**head, **shared} for name, head in heads.items()}


def _kept_apart(files: dict[str, Node], config: DictConfig) -> dict[str, Node]:
    """The heads of files that use the same keys, which Hydra has merged into one head."""
    heads: dict[str, Node] = {}
    for file, content in files.items():
        if "_target_" in content:
            heads = _with(heads, str(content.pop("name", file)), content)
            continue
        shared = {key: value for key, value in content.items() if key not in _names(content)}
        for name in _names(content):
            heads = _with(heads, file if name in heads else name, {**content[name], **shared})
    # Apply the command line's options again, now to each head apart.
    paths = _overridden()
    for name, *rest in paths:
        if rest == ["_target_"] and name != "transform":
            heads.setdefault(name, {})
    apart = OmegaConf.create({**dict(config.items_ex(resolve=False)), "head": heads})
    for path in paths:
        value = OmegaConf.select(config.head, ".".join(path))
        for target in [path] if path[0] in heads else [[name, *path] for name in heads]:
            OmegaConf.update(apart.head, ".".join(target), value)
    return dict(plain(apart.head))


def _overridden() -> list[list[str]]:
    """The keys under `head` that the command line sets, each split at its dots."""
    overrides = HydraConfig.get().overrides.task
    keys = (override.partition("=")[0].lstrip("+").split(".") for override in overrides)
    return [path for group, *path in keys if group == "head" and path]


def _head_files() -> dict[str, Node]:
    """What each chosen file of the `head` group holds on its own, by the file's name."""
    hydra = HydraConfig.get()
    loader = GlobalHydra.instance().config_loader()
    overrides = [*hydra.overrides.hydra, *hydra.overrides.task]
    chosen = loader.compute_defaults_list(hydra.job.config_name, overrides, RunMode.RUN).defaults
    parents = {entry.config_path: entry.parent for entry in chosen if entry.package == "head"}

    def leaves(paths: list[Any]) -> Iterator[str]:
        for path in paths:
            # A file that includes several others is a list of heads. With one, it extends that.
            included = [child for child, parent in parents.items() if parent == path]
            yield from leaves(included) if len(included) > 1 else [path]

    files: dict[str, Node] = {}
    for path in leaves([path for path, parent in parents.items() if parent not in parents]):
        content: Any = OmegaConf.to_container(compose(path, list(hydra.overrides.hydra)))
        files[path.removeprefix("head/")] = content.get("head", {})
    return files


def _with(heads: dict[str, Node], name: str, node: Node) -> dict[str, Node]:
    if name in heads:
        raise ValueError(f"Two heads are called {name}. Give one of them another name.")
    return {**heads, name: node}


def _names(content: Node) -> list[str]:
    """The keys under which a node holds heads: just `_target_`, if it is a head itself."""
    if "_target_" in content:
        return ["_target_"]
    return [key for key, value in content.items() if _target(value) and key != "transform"]


def _target(node: Any) -> str:
    return str(node.get("_target_", "")) if isinstance(node, dict) else ""
