"""Sentences to token ids, as a text backbone's preprocessing."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from belieftorch.runtime.optional import require

# No token is longer than this, so the rest of a vast text need not be tokenized just to be cut.
_CHARACTERS_PER_TOKEN = 100


class Tokenizer:
    """Turns sentences into the keyword arguments of a text backbone.

    Args:
        definition: The content of a `tokenizer.json`.
        max_length: The most tokens of a sentence. Calling the tokenizer cuts a longer one.
        cut_from: The end that is cut off, `"right"` or `"left"`.
        padding_id: The token that fills up shorter sentences.
        with_type_ids: Whether the model takes `token_type_ids`.
        lower_case: Whether to put the text in lower case first.
        prompt: Text to put before every sentence.
    """

    def __init__(
        self,
        *,
        definition: str,
        max_length: int,
        cut_from: str,
        padding_id: int,
        with_type_ids: bool,
        lower_case: bool,
        prompt: str,
    ) -> None:
        tokenizers = require("tokenizers", extra="backbones", purpose="A text backbone")
        self._tokenizer = tokenizers.Tokenizer.from_str(definition)
        self._tokenizer.no_padding()
        self._tokenizer.enable_truncation(max_length, direction=cut_from)
        most = max_length * _CHARACTERS_PER_TOKEN
        self._read = slice(most) if cut_from == "right" else slice(-most, None)
        self.max_length, self.padding_id, self.with_type_ids = max_length, padding_id, with_type_ids
        self.lower_case, self.prompt = lower_case, prompt
        self._unknown = {self._tokenizer.token_to_id(token) for token in ("[UNK]", "<unk>")}

    def __call__(self, sentences: str | Sequence[str]) -> dict[str, Tensor]:
        """`input_ids`, `attention_mask` and maybe `token_type_ids`, each `(B, T)`."""
        return self.pad(self.encode([sentences] if isinstance(sentences, str) else sentences))

    def encode(self, sentences: Sequence[str], *, whole: bool = False) -> list[Any]:
        """Each sentence's `Encoding`. With `whole`, its `overflowing` has all that was cut off."""
        texts = [self.prompt + (one if whole else one[self._read]) for one in sentences]
        return self._tokenizer.encode_batch(
            [t.lower() for t in texts] if self.lower_case else texts
        )

    def pieces(self, text: str, whole: Any) -> list[Any]:
        """A text's `whole` encoding, as encodings that fit the model and each have the prompt."""
        if not whole.overflowing:
            return [whole]
        spans = [span for part in (whole, *whole.overflowing) for span in part.offsets]
        starts = sorted(start - len(self.prompt) for start, end in spans if end > len(self.prompt))
        room = max(1, self.max_length - len(self.encode([""])[0]))
        return self.encode([text[a:b] for a, b in pairwise([0, *starts[room::room], len(text)])])

    def knows(self, encoding: Any) -> bool:
        """Whether the vocabulary covers at least half of the characters of a sentence."""
        if self._unknown.isdisjoint(encoding.ids):
            return True
        balance = sum(
            (start - stop) if token in self._unknown else (stop - start)
            for token, (start, stop) in zip(encoding.ids, encoding.offsets, strict=True)
            if stop > len(self.prompt)
        )
        return balance >= 0

    def pad(self, encodings: Sequence[Any]) -> dict[str, Tensor]:
        """Encodings as one batch, padded on the right."""

        def padded(field: str, value: int = 0) -> Tensor:
            rows = [torch.tensor(getattr(one, field), dtype=torch.int64) for one in encodings]
            return pad_sequence(rows, batch_first=True, padding_value=value)

        batch = {
            "input_ids": padded("ids", self.padding_id),
            "attention_mask": padded("attention_mask"),
        }
        return batch | {"token_type_ids": padded("type_ids")} if self.with_type_ids else batch

    @property
    def prompt_length(self) -> int:
        """The number of tokens that come before a sentence's own."""
        special = self.encode([""])[0].special_tokens_mask if self.prompt else []
        return len(special) - sum(special[-1:])
