"""Small random models of each library, against that library's own pooling."""

import json

import pytest
import timm
import torch
import torchvision
import transformers as hf
from PIL import Image
from torch import nn

import belieftorch
from belieftorch import BEKNN, BackboneClassifier, FewShotClassifier
from belieftorch.backbones import cache_name, embed_images, load_backbone
from belieftorch.io import ImageFolder, read_features
from tests.backbones.tiny import write_colour_model, write_images

LAYERS = {
    "hidden_size": 8,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
    "intermediate_size": 8,
}
VIT = LAYERS | {"image_size": 32, "patch_size": 16}
IMAGES = torch.randn(4, 3, 32, 32, generator=torch.Generator().manual_seed(0))


def check(backbone, expected, data=IMAGES, **options):
    found = BackboneClassifier(backbone, BEKNN(), **options).embed(data)
    torch.testing.assert_close(found, expected)


def test_torchvision_maps():
    model = torchvision.models.squeezenet1_1().eval()
    check(model.features, model.features(IMAGES).mean((2, 3)))


def test_timm_tokens_maps_and_stages():
    vit = timm.create_model("test_vit", img_size=32, num_classes=0).eval()
    own, tokens = vit(IMAGES), vit.forward_features(IMAGES)
    vit.reset_classifier(0, "")
    check(vit, own)
    check(vit, tokens.mean(1), pool="mean")
    sizes = {"img_size": 32, "embed_dim": 8, "depths": (1,), "num_heads": (2,), "window_size": 4}
    swin = timm.models.SwinTransformer(num_classes=0, **sizes).eval()
    own = swin(IMAGES)
    swin.reset_classifier(0, "")
    check(swin, own)
    stages = timm.create_model("test_resnet", features_only=True).eval()
    check(stages, stages(IMAGES)[-1].mean((2, 3)))


def test_transformers_vision_models():
    vit = hf.ViTModel(hf.ViTConfig(**VIT)).eval()
    check(vit, vit(IMAGES).last_hidden_state[:, 0])
    check(vit, vit(IMAGES).last_hidden_state[:, 0], {"pixel_values": IMAGES})
    classifier = hf.ViTForImageClassification(hf.ViTConfig(**VIT)).eval()
    check(classifier, classifier.vit(IMAGES).last_hidden_state[:, 0])
    resnet = hf.ResNetModel(hf.ResNetConfig(embedding_size=4, hidden_sizes=[8], depths=[1])).eval()
    check(resnet, resnet(IMAGES).pooler_output.flatten(1))
    clip = hf.CLIPModel(hf.CLIPConfig(text_config=LAYERS, vision_config=VIT)).eval()
    check(clip, clip.visual_projection(clip.vision_model(IMAGES).pooler_output))


def test_padding_is_left_out_of_a_mean():
    bert = hf.BertModel(hf.BertConfig(vocab_size=9, **LAYERS)).eval()
    batch = {"input_ids": torch.tensor([[3, 4, 0]]), "attention_mask": torch.tensor([[1, 1, 0]])}
    check(bert, bert(torch.tensor([[3, 4]])).last_hidden_state.mean(1), batch)


def test_a_saved_transformers_model_loads_with_its_preprocessing(tmp_path):
    model = hf.ViTForImageClassification(hf.ViTConfig(**VIT)).eval()
    model.save_pretrained(tmp_path)
    hf.ViTImageProcessor(size=32, image_mean=0.0, image_std=0.5).save_pretrained(tmp_path)
    backbone = load_backbone(str(tmp_path))
    white = backbone.preprocess(Image.new("RGB", (50, 40), "white"))
    torch.testing.assert_close(white, torch.full((3, 32, 32), 2.0))
    torch.testing.assert_close(backbone(IMAGES), model.vit(IMAGES).last_hidden_state[:, 0])


def test_a_saved_timm_model_embeds_files(tmp_path):
    model = timm.create_model("test_resnet").eval()
    timm.models._hub.save_for_hf(model, tmp_path / "model", safe_serialization=True)
    backbone = load_backbone(str(tmp_path / "model"))
    write_images(tmp_path, ["1.png"])
    features, kept, unreadable = embed_images(backbone, [tmp_path / "0.png", tmp_path / "1.png"])
    image = backbone.preprocess(Image.open(tmp_path / "1.png"))[None]
    expected = model.forward_head(model.forward_features(image), pre_logits=True)
    torch.testing.assert_close(features, expected)
    assert kept == [1]
    assert "0.png" in unreadable[0]
    before = cache_name(backbone.name)
    timm.models._hub.save_for_hf(model, tmp_path / "model", safe_serialization=True)
    assert cache_name(backbone.name) != before


@pytest.mark.parametrize(("name", "width"), [("shufflenet_v2_x0_5", 1024), ("squeezenet1_1", 512)])
def test_a_torchvision_model_loses_its_classifier(monkeypatch, name, width):
    state = torchvision.models.get_model(name).state_dict()
    monkeypatch.setattr(torchvision.models.WeightsEnum, "get_state_dict", lambda *_, **__: state)
    backbone = load_backbone(f"torchvision/{name}")
    assert backbone(IMAGES).shape == (4, width)
    assert backbone.preprocess(Image.new("RGB", (300, 260))).shape == (3, 224, 224)


@pytest.fixture(params=["torchvision", "timm", "ConvNext", "CLIP"])
def cropping(request, tmp_path):
    """The name of a model whose own preprocessing crops."""
    if request.param == "torchvision":
        return "resnet18"
    if request.param == "timm":
        timm.models._hub.save_for_hf(timm.create_model("test_resnet"), tmp_path)
        return str(tmp_path)
    write_colour_model(tmp_path)
    if request.param == "CLIP":
        hf.CLIPImageProcessor(size=40, crop_size=32).save_pretrained(tmp_path)
    return str(tmp_path)


def test_every_edge_of_a_photo_is_seen(cropping):
    whole, centre = (load_backbone(cropping, crop=crop).preprocess for crop in (False, True))
    for size, box in ((320, 180), (0, 80, 8, 100)), ((180, 320), (80, 312, 100, 320)):
        clean = Image.new("RGB", size, "grey")
        stained = clean.copy()
        stained.paste("black", box)
        assert torch.equal(centre(stained), centre(clean))
        assert (whole(stained) - whole(clean)).abs().max() > 0.5
        torch.testing.assert_close(whole(clean), centre(clean))


def test_a_state_dict_brings_its_preparation(tmp_path):
    name, photo = write_colour_model(tmp_path), Image.linear_gradient("L").convert("RGB")
    for crop in False, True:
        saved, backbone = load_backbone(name, crop=crop), load_backbone(name, crop=not crop)
        preprocess = backbone.preprocess
        backbone.load_state_dict(saved.state_dict())
        assert torch.equal(preprocess(photo), saved.preprocess(photo))
    assert all(key.startswith("model.") for key in saved.state_dict())  # as in 0.1.0


def test_loading_draws_no_progress_bar_into_a_log(tmp_path, capsys):
    hf.ViTModel(hf.ViTConfig(**VIT)).save_pretrained(tmp_path)
    hf.ViTImageProcessor().save_pretrained(tmp_path)
    capsys.readouterr()
    load_backbone(str(tmp_path))
    assert "%|" not in capsys.readouterr().err
    assert hf.utils.logging.is_progress_bar_enabled()


def test_code_that_comes_with_a_model_is_not_run(tmp_path):
    config = {"model_type": "own", "auto_map": {"AutoConfig": "own.Config"}}
    (tmp_path / "config.json").write_text(json.dumps(config))
    (tmp_path / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    with pytest.raises(ValueError, match=r"Cannot load the backbone.*custom code"):
        load_backbone(str(tmp_path))
    assert not (tmp_path / "ran").exists()


def test_a_model_cannot_choose_its_attention_kernel(tmp_path):
    """transformers takes the name of a repository there, and runs its code."""
    hf.ViTModel(hf.ViTConfig(**VIT)).save_pretrained(tmp_path)
    hf.ViTImageProcessor().save_pretrained(tmp_path)
    config = json.loads((tmp_path / "config.json").read_text())
    (tmp_path / "config.json").write_text(json.dumps(config | {"attn_implementation": "eager"}))
    assert hf.AutoModel.from_pretrained(tmp_path).config._attn_implementation == "eager"
    assert load_backbone(str(tmp_path)).model.config._attn_implementation == "sdpa"


@pytest.mark.parametrize("name", ["nosuchnet", "torchvision/nosuchnet"])
def test_an_unknown_name_is_explained(name):
    with pytest.raises(ValueError, match=r"nosuchnet.*Check the name"):
        load_backbone(name)


@pytest.mark.parametrize("name", ["resnet18", "dinov2"])
def test_real_images_land_on_their_reference_features(data_dir, name):
    """The reference came from larger copies of the images, so it is close and not equal."""
    folder = ImageFolder(data_dir / "images/cub/novel")
    reference = read_features(data_dir / f"features/cub/{name}/novel.npz")
    features = embed_images(load_backbone(name, crop=True), folder.paths[::360]).features
    unit = nn.functional.normalize
    similarity, nearest = (unit(features) @ unit(reference.features).T).max(1)
    assert similarity.min() > 0.94
    assert [reference.classes[i] for i in reference.labels[nearest]] == folder.classes[::12]


def test_a_timm_folder_s_pickled_weights_run_no_code(tmp_path):
    class Touch:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    folder = tmp_path / "model"
    timm.models._hub.save_for_hf(timm.create_model("test_resnet"), folder, safe_serialization=False)
    torch.save({"weight": Touch()}, folder / "pytorch_model.bin")
    with pytest.raises(ValueError, match="Cannot load the backbone"):
        load_backbone(str(folder))
    assert not (tmp_path / "ran").exists()


def test_a_timm_that_would_run_such_code_is_refused(tmp_path, monkeypatch):
    timm.models._hub.save_for_hf(timm.create_model("test_resnet"), tmp_path)
    monkeypatch.setattr(timm, "__version__", "1.0.25")
    with pytest.raises(ImportError, match=r"timm>=1\.0\.26"):
        load_backbone(str(tmp_path))


def test_naflex_takes_its_processor_s_output(tmp_path):
    config = hf.Siglip2Config(text_config=LAYERS, vision_config=LAYERS | {"num_patches": 16})
    model, processor = hf.Siglip2Model(config).eval(), hf.Siglip2ImageProcessor(max_num_patches=16)
    for part in model, processor:
        part.save_pretrained(tmp_path)
    images = [Image.effect_noise(size, 50).convert("RGB") for size in [(90, 30), (40, 70)]]
    inputs = processor(images=images, return_tensors="pt")
    expected = model.vision_model(**inputs).pooler_output
    check(model, expected, inputs)
    torch.testing.assert_close(embed_images(load_backbone(str(tmp_path)), images)[0], expected)
    with pytest.raises(ValueError, match="spatial_shapes"):
        check(model, None)


def test_a_checkpoint_without_its_weights_is_refused(tmp_path):
    hf.ViTModel(hf.ViTConfig(**VIT)).save_pretrained(tmp_path)
    hf.ViTImageProcessor(size=32).save_pretrained(tmp_path)
    hf.ViTConfig(**VIT | {"num_hidden_layers": 2}).save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="features would be random"):
        load_backbone(str(tmp_path))


@pytest.mark.parametrize("library", ["timm", "transformers"])
def test_a_saved_backbone_needs_its_own_weights_or_brings_them(tmp_path, library):
    def write():
        if library == "timm":
            model = timm.create_model("test_resnet")
            timm.models._hub.save_for_hf(model, tmp_path, safe_serialization=True)
        else:  # Its checkpoint lacks the pooler, which must not make the hash random.
            hf.ViTForImageClassification(hf.ViTConfig(**VIT)).save_pretrained(tmp_path)
            hf.ViTImageProcessor(size=32).save_pretrained(tmp_path)

    write()
    model = FewShotClassifier(str(tmp_path), head=BEKNN()).fit(IMAGES, [0, 0, 1, 1])
    expected, named, whole = model.embed(IMAGES).features, tmp_path / "named", tmp_path / "whole"
    belieftorch.save(model, named)
    belieftorch.save(model.set_params(include_weights=True), whole)
    assert torch.equal(belieftorch.load(named).embed(IMAGES).features, expected)
    model.backbones_[0].preprocess = lambda image: torch.zeros(3, 32, 32)
    with pytest.raises(ValueError, match="as load_backbone made them"):
        belieftorch.save(model.set_params(include_weights=False), tmp_path / "changed")
    write()
    with pytest.raises(ValueError, match="other weights"):
        belieftorch.load(named)
    assert torch.equal(belieftorch.load(whole).embed(IMAGES).features, expected)
