"""Sentence models, read from the files that sentence-transformers writes, without that package.

`modules.json` lists a model's stages: a transformer, a pooling of its tokens, and then any dense
layers and normalisation. A transformers text model without that file is mean-pooled.
"""

from collections.abc import Sequence
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from belieftorch.backbones.libraries import Blueprint, from_transformers
from belieftorch.backbones.libraries.hub import model_file, model_json
from belieftorch.backbones.pooling import masked_mean
from belieftorch.backbones.tokenizer import Tokenizer

# The flags of older files, in the order in which their vectors are joined, and today's names.
_POOLINGS = {
    "cls_token": "cls",
    "max_tokens": "max",
    "mean_tokens": "mean",
    "mean_sqrt_len_tokens": "mean_sqrt_len_tokens",
    "weightedmean_tokens": "weightedmean",
    "lasttoken": "lasttoken",
}
_ACTIVATIONS = ("Identity", "Tanh", "ReLU", "GELU", "Sigmoid", "SiLU")
# A tokenizer without a limit reports a vast one.
_LONGEST = 8192


class SentenceEncoder(nn.Module):
    """Token ids `(B, T)`, padded on the right, to sentence embeddings `(B, D)`.

    Args:
        transformer: A transformers model.
        pooling: The ways to pool the tokens. Their vectors are joined.
        skipped: The number of leading tokens, those of a prompt, that pooling leaves out.
        stages: The settings of each dense layer or normalisation that follows.
    """

    def __init__(
        self, transformer: nn.Module, pooling: Sequence[str], skipped: int, stages: Sequence[Any]
    ) -> None:
        super().__init__()
        if unknown := set(pooling) - set(_POOLINGS.values()):
            raise ValueError(f"its pooling, {', '.join(unknown)}, is not supported")
        self.transformer = transformer
        self.pooling, self.skipped = tuple(pooling), skipped
        self.stages = nn.Sequential(*map(_stage, stages))

    def forward(self, input_ids: Tensor, attention_mask: Tensor, **others: Tensor) -> Tensor:
        """The embeddings."""
        tokens = self.transformer(input_ids=input_ids, attention_mask=attention_mask, **others)[0]
        place = torch.arange(1, tokens.shape[1] + 1, device=tokens.device)
        mask = attention_mask * (place > self.skipped)
        return self.stages(torch.cat([_pool(how, tokens, mask, place) for how in self.pooling], 1))


class _Normalize(nn.Module):
    def forward(self, embeddings: Tensor) -> Tensor:
        return nn.functional.normalize(embeddings)


def load(name: str) -> tuple[nn.Module, Blueprint]:
    """The model `<owner>/<model>` or a folder, with its own pooling."""
    listed = model_json(name, "modules.json")
    modules = [(module["type"].rpartition(".")[2], module["path"]) for module in listed]
    kinds = [kind for kind, _ in modules]
    if modules and (kinds[:2] != ["Transformer", "Pooling"] or modules[0][1]):
        raise ValueError(f"its stages, {' and '.join(kinds)}, are not supported")
    transformer, missing = from_transformers.load_pretrained(name)
    preprocess = _describe_tokenizer(name, transformer.config, bool(modules))
    pooling = model_json(name, f"{modules[1][1]}/config.json") if modules else {}
    tokenize = Tokenizer(**preprocess)
    settings: dict[str, Any] = {
        "pooling": _pooling_modes(pooling),
        "skipped": 0 if pooling.get("include_prompt", True) else tokenize.prompt_length,
        "stages": [_describe_stage(name, *module) for module in modules[2:]],
    }
    model = SentenceEncoder(transformer, **settings).eval()
    for stage, (kind, path) in zip(model.stages, modules[2:], strict=True):
        if kind == "Dense":
            stage.load_state_dict(_dense_weights(name, path))
    if missing:
        from_transformers.clear_missing(transformer, missing, lambda: model(**tokenize(["a b"])))
    settings["transformer"] = from_transformers.describe_model(transformer)
    return model, {"model": settings, "preprocess": preprocess}


def build_model(settings: dict[str, Any]) -> nn.Module:
    """The architecture with random weights."""
    transformer = from_transformers.build_model(settings["transformer"])
    return SentenceEncoder(
        transformer, settings["pooling"], settings["skipped"], settings["stages"]
    )


def build_preprocess(settings: dict[str, Any]) -> Tokenizer:
    """The tokenizer."""
    from_transformers.transformers()  # It brings the tokenizers package.
    return Tokenizer(**settings)


def _pool(how: str, tokens: Tensor, mask: Tensor, place: Tensor) -> Tensor:
    if how == "max":
        return tokens.masked_fill(mask[..., None] == 0, -torch.inf).amax(1)
    if how in ("cls", "lasttoken"):
        position = (mask if how == "cls" else mask * place).argmax(1)
        return masked_mean(tokens, place == position[:, None] + 1)
    mean = masked_mean(tokens, mask * place if how == "weightedmean" else mask)
    if how == "mean_sqrt_len_tokens":
        return mean * mask.sum(1, keepdim=True).to(mean.dtype).sqrt()
    return mean


def _pooling_modes(settings: dict[str, Any]) -> list[str]:
    flagged = [mode for flag, mode in _POOLINGS.items() if settings.get(f"pooling_mode_{flag}")]
    modes = settings.get("pooling_mode") or flagged or "mean"
    return [modes] if isinstance(modes, str) else list(modes)


def _describe_tokenizer(name: str, config: Any, has_settings: bool) -> dict[str, Any]:
    auto = from_transformers.transformers().AutoTokenizer
    tokenizer = auto.from_pretrained(name, trust_remote_code=False)
    if not hasattr(tokenizer, "backend_tokenizer"):
        raise ValueError("it has no tokenizer.json")
    own = model_json(name, "sentence_bert_config.json") if has_settings else {}
    general = model_json(name, "config_sentence_transformers.json") if has_settings else {}
    positions = getattr(config, "max_position_embeddings", -1)
    longest = min(tokenizer.model_max_length, positions if positions > 0 else _LONGEST)
    return {
        "definition": tokenizer.backend_tokenizer.to_str(),
        "max_length": own.get("max_seq_length") or longest,
        "cut_from": tokenizer.truncation_side,
        "padding_id": tokenizer.pad_token_id or 0,
        "with_type_ids": "token_type_ids" in tokenizer.model_input_names,
        "lower_case": own.get("do_lower_case", False),
        "prompt": general.get("prompts", {}).get(general.get("default_prompt_name")) or "",
    }


def _describe_stage(name: str, kind: str, path: str) -> dict[str, Any]:
    return {"kind": kind} | (model_json(name, f"{path}/config.json") if kind == "Dense" else {})


def _stage(settings: dict[str, Any]) -> nn.Module:
    if settings["kind"] == "Normalize":
        return _Normalize()
    activation = settings.get("activation_function", "Tanh").rpartition(".")[2]
    on_tokens = settings.get("module_input_name", "sentence_embedding") != "sentence_embedding"
    unusual = on_tokens or settings.get("use_residual") or activation not in _ACTIVATIONS
    if settings["kind"] != "Dense" or unusual:
        raise ValueError(f"its {settings['kind']} stage is not supported")
    stage = nn.Sequential()
    stage.linear = nn.Linear(settings["in_features"], settings["out_features"], settings["bias"])
    stage.activation = getattr(nn, activation)()
    return stage


def _dense_weights(name: str, path: str) -> dict[str, Tensor]:
    if file := model_file(name, f"{path}/model.safetensors"):
        return safetensors.torch.load_file(file)
    if file := model_file(name, f"{path}/pytorch_model.bin"):
        return torch.load(file, map_location="cpu", weights_only=True)
    raise ValueError(f"its stage {path} has no weights")
