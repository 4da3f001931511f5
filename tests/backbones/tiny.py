"""A backbone and images small enough for any test."""

import numpy as np
import torch
from PIL import Image
from torch import nn

from belieftorch.backbones import Backbone


def tiny_backbone(name="tiny", **_):
    """Stands in for ``load_backbone``. ``seen`` counts the images that it has embedded."""

    def preprocess(image):
        return torch.tensor(np.array(image.resize((8, 8)))).permute(2, 0, 1) / 255

    def count(module, inputs):
        module.seen += len(inputs[0])

    torch.manual_seed(0)
    backbone = Backbone(nn.Sequential(nn.Conv2d(3, 6, 3), nn.BatchNorm2d(6)), preprocess, name)
    backbone.seen = 0
    backbone.register_forward_pre_hook(count)
    return backbone.eval()


def write_images(root, names):
    """A different noisy image at each relative path."""
    generator = np.random.default_rng(0)
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(generator.integers(256, size=(16, 16, 3), dtype=np.uint8)).save(root / name)
    return root


def write_colour_model(folder, seed=0):
    """A small random ConvNeXt, whose own preprocessing crops. Returns the name to load it by."""
    import transformers as hf

    torch.manual_seed(seed)
    config = hf.ConvNextConfig(num_stages=1, hidden_sizes=[8], depths=[1], image_size=32)
    hf.ConvNextModel(config).save_pretrained(folder)
    hf.ConvNextImageProcessor(size={"shortest_edge": 32}).save_pretrained(folder)
    return str(folder)


def write_text_model(folder, seed=0):
    """A random BERT that knows a few words. Returns the name to load it by."""
    import transformers as hf

    words = [
        "[PAD]",
        "[UNK]",
        "[CLS]",
        "[SEP]",
        "[MASK]",
        "my",
        "card",
        "is",
        "lost",
        "what",
        "the",
        "rate",
        "of",
        "today",
        "?",
        "pin",
    ]
    sizes = {"hidden_size": 8, "num_attention_heads": 2, "intermediate_size": 8}
    config = hf.BertConfig(
        vocab_size=len(words), num_hidden_layers=1, max_position_embeddings=32, **sizes
    )
    torch.manual_seed(seed)
    hf.BertModel(config).save_pretrained(folder)
    hf.BertTokenizer(vocab={word: i for i, word in enumerate(words)}).save_pretrained(folder)
    return str(folder)


def write_two_towers(folder):
    """A random SigLIP whose tokenizer knows three colours. Returns the name to load it by."""
    import transformers as hf
    from tokenizers import Tokenizer, models, pre_tokenizers

    words = ["<unk>", "</s>", "a", "photo", "of", ".", "blue", "green", "red"]
    sizes = {"hidden_size": 8, "num_attention_heads": 2, "intermediate_size": 8}
    sizes["num_hidden_layers"] = 1
    tokens = {"vocab_size": len(words), "bos_token_id": None, "eos_token_id": None}
    config = hf.SiglipConfig(
        text_config=sizes | tokens | {"max_position_embeddings": 8},
        vision_config=sizes | {"image_size": 8, "patch_size": 4},
    )
    torch.manual_seed(0)
    hf.SiglipModel(config).save_pretrained(folder)
    hf.SiglipImageProcessor(size={"height": 8, "width": 8}).save_pretrained(folder)
    tokenizer = Tokenizer(models.WordLevel({word: i for i, word in enumerate(words)}, "<unk>"))
    tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
    hf.PreTrainedTokenizerFast(tokenizer_object=tokenizer, pad_token="</s>").save_pretrained(folder)
    return str(folder)
