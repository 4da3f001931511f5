"""Sentence models, which `SentenceTransformer` loads.

That class is only ever built from a folder, whose files can name code to run. So what it has loaded
is kept as a `SentenceEncoder`, which a saved file builds again from plain values alone.
"""

import os
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from belieftorch.backbones.libraries import Blueprint, from_transformers
from belieftorch.backbones.libraries.hub import cache_of, commit_of, is_online, model_json
from belieftorch.backbones.pooling import masked_mean
from belieftorch.backbones.tokenizer import Tokenizer
from belieftorch.runtime.optional import require

_ACTIVATIONS = ("Identity", "Tanh", "ReLU", "GELU", "Sigmoid", "SiLU")
_PROBE = "Which of These is it?"
# A tokenizer without a limit reports a vast one, and then gets the second.
_VAST, _LONGEST = 10**9, 8192


class SentenceEncoder(nn.Module):
    """Token ids `(B, T)`, padded on the right, to sentence embeddings `(B, D)`.

    Args:
        transformer: A transformers model.
        pooling: The ways to pool the tokens. Their vectors are joined.
        skipped: The number of leading tokens, those of a prompt, that pooling leaves out.
        stages: The settings of each dense layer or normalisation that follows.
        width: The number of leading features to keep, or None for all.
    """

    def __init__(
        self,
        transformer: nn.Module,
        pooling: Sequence[str],
        skipped: int,
        stages: Sequence[Any],
        width: int | None = None,
    ) -> None:
        super().__init__()
        self.transformer = transformer
        self.pooling, self.skipped, self.width = tuple(pooling), skipped, width
        self.stages = nn.Sequential(*map(_stage, stages))

    def forward(self, input_ids: Tensor, attention_mask: Tensor, **others: Tensor) -> Tensor:
        """The embeddings."""
        tokens = self.transformer(input_ids=input_ids, attention_mask=attention_mask, **others)[0]
        place = torch.arange(1, tokens.shape[1] + 1, device=tokens.device)
        mask = attention_mask * (place > self.skipped)
        pooled = torch.cat([_pool(how, tokens, mask, place) for how in self.pooling], 1)
        return self.stages(pooled)[:, : self.width]


class _Normalize(nn.Module):
    def forward(self, embeddings: Tensor) -> Tensor:
        return nn.functional.normalize(embeddings)


def load(name: str, revision: str | None) -> tuple[nn.Module, Blueprint]:
    """The model `<owner>/<model>` or a folder, with its own pooling, or else the mean."""
    package = require("sentence_transformers", extra="backbones", purpose="A text backbone")
    # Checked first, because loading imports each class that is listed.
    listed = model_json(name, "modules.json", revision)
    kinds = [module["type"].rpartition(".")[2] for module in listed]
    if kinds and (kinds[:2] != ["Transformer", "Pooling"] or {*kinds[2:]} - {"Dense", "Normalize"}):
        raise ValueError(f"its stages, {' and '.join(kinds)}, are not supported")
    with from_transformers.quiet():
        loaded = package.SentenceTransformer(
            name,
            device="cpu",
            revision=revision,
            trust_remote_code=False,
            local_files_only=not is_online(name),
            cache_folder=cache_of(name) if "SENTENCE_TRANSFORMERS_HOME" in os.environ else None,
            model_kwargs={"dtype": torch.float32, **from_transformers.SAFE_LOADING},
        )
    first, pooling, *later = loaded
    transformer, preprocess = first.model, _describe_tokenizer(loaded)
    tokenize, modes = Tokenizer(**preprocess), pooling.pooling_mode if kinds else "mean"
    settings: dict[str, Any] = {
        "pooling": [modes] if isinstance(modes, str) else list(modes),
        "skipped": 0 if pooling.include_prompt else tokenize.prompt_length,
        "stages": [{"kind": type(stage).__name__} | stage.get_config_dict() for stage in later],
        "width": loaded.truncate_dim,
    }
    model = SentenceEncoder(transformer, **settings).eval()
    model.stages.load_state_dict(nn.Sequential(*later).state_dict())
    # transformers marks each parameter that it has read from the checkpoint.
    parameters = transformer.named_parameters()
    if missing := [key for key, value in parameters if not hasattr(value, "_is_hf_initialized")]:
        from_transformers.clear_missing(transformer, missing, lambda: model(**tokenize(_PROBE)))
    settings["transformer"] = from_transformers.describe_model(transformer)
    blueprint = {"model": settings, "preprocess": preprocess, "revision": commit_of(name, revision)}
    if kinds:
        expected = loaded.encode([_PROBE], convert_to_tensor=True, show_progress_bar=False)
        if not torch.allclose(model(**tokenize(_PROBE)), expected, rtol=1e-3, atol=1e-4):
            blueprint["unsupported"] = "a chat template, or another step that changes its features"
    return model, blueprint


def build_model(settings: dict[str, Any]) -> nn.Module:
    """The architecture with random weights."""
    transformer: Any = from_transformers.build_model(settings["transformer"])
    return SentenceEncoder(**settings | {"transformer": transformer})


def _describe_tokenizer(loaded: Any) -> dict[str, Any]:
    tokenizer = loaded.tokenizer
    if not hasattr(tokenizer, "backend_tokenizer"):
        raise ValueError("it has no tokenizer.json")
    length = loaded[0].processing_kwargs.get("text", {}).get("max_length", loaded.max_seq_length)
    return {
        "definition": tokenizer.backend_tokenizer.to_str(),
        "max_length": length if length < _VAST else _LONGEST,
        "cut_from": tokenizer.truncation_side,
        "padding_id": tokenizer.pad_token_id or 0,
        "with_type_ids": "token_type_ids" in tokenizer.model_input_names,
        "lower_case": loaded[0].do_lower_case,
        "prompt": loaded.prompts.get(loaded.default_prompt_name) or "",
    }


def _pool(how: str, tokens: Tensor, mask: Tensor, place: Tensor) -> Tensor:
    """sentence-transformers' poolings, without the branch on values that ONNX cannot export."""
    match how:
        case "mean":
            return masked_mean(tokens, mask)
        case "weightedmean":
            return masked_mean(tokens, mask * place)
        case "mean_sqrt_len_tokens":
            return masked_mean(tokens, mask) * mask.sum(1, keepdim=True).to(tokens.dtype).sqrt()
        case "max":
            return tokens.masked_fill(mask[..., None] == 0, -torch.inf).amax(1)
        case "cls" | "lasttoken":
            position = (mask if how == "cls" else mask * place).argmax(1)
            return masked_mean(tokens, place == position[:, None] + 1)
    raise ValueError(f"The pooling {how!r} is not supported.")


def _stage(settings: dict[str, Any]) -> nn.Module:
    activation = settings.get("activation_function", "Tanh").rpartition(".")[2]
    if activation not in _ACTIVATIONS:
        raise ValueError(f"its activation {activation} is not supported")
    if settings["kind"] == "Normalize":
        return _Normalize()
    stage = nn.Sequential()
    stage.linear = nn.Linear(settings["in_features"], settings["out_features"], settings["bias"])
    stage.activation = getattr(nn, activation)()
    return stage
