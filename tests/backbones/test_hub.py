"""Files from a stand-in for the Hub on the loopback interface."""

import shutil
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import huggingface_hub
import pytest
import torch

import belieftorch
from belieftorch.backbones import FewShotClassifier, load_backbone
from tests.backbones.test_sentences import SENTENCES, write_sentence_model
from tests.backbones.tiny import write_colour_model, write_text_model


@pytest.fixture
def hub(monkeypatch, tmp_path):
    """A server that answers every request with `hub.status`, and counts them."""

    class Handler(BaseHTTPRequestHandler):
        def do_HEAD(self):
            server.requests += 1
            self.send_error(server.status)

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.status = 0, 404
        url = f"http://127.0.0.1:{server.server_port}/file"
        monkeypatch.setattr(huggingface_hub, "hf_hub_url", lambda *_, **__: url)
        monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path))
        monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", False)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_a_mirror_s_plain_404_is_an_absent_file(hub):
    with pytest.raises(ValueError, match="does not have its model"):
        load_backbone("resnet18")


def test_a_failing_server_is_asked_once_and_is_no_absent_file(hub):
    hub.status = 503
    with pytest.raises(ValueError, match=r"Cannot load the backbone.*503"):
        load_backbone("owner/model")
    assert hub.requests == 1


def publish(cache, folder, commit):
    """Put a model in the cache as `snapshot_download` does, as the latest of owner/model."""
    entry = cache / "models--owner--model"
    shutil.copytree(folder, entry / "snapshots" / commit)
    (entry / "refs").mkdir(exist_ok=True)
    (entry / "refs/main").write_text(commit)


@pytest.mark.parametrize("cache", ["hub", "sentences", "images"])
def test_a_cached_model_loads_after_one_failed_request(hub, tmp_path, monkeypatch, cache):
    folder = (write_colour_model if cache == "images" else write_sentence_model)(tmp_path / "saved")
    monkeypatch.setenv("SENTENCE_TRANSFORMERS_HOME", str(tmp_path / "own"))
    publish(tmp_path / "own" if cache == "sentences" else tmp_path, folder, "0" * 40)
    hub.status = 503
    found = load_backbone("owner/model", revision="main")
    torch.testing.assert_close(found.state_dict(), load_backbone(str(folder)).state_dict())
    assert found.blueprint["revision"] == "0" * 40
    assert hub.requests == 1


@pytest.mark.parametrize("write", [write_text_model, write_colour_model])
def test_a_saved_model_gets_its_own_revision_of_a_snapshot(hub, tmp_path, monkeypatch, write):
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    inputs = SENTENCES if write is write_text_model else torch.rand(4, 3, 32, 32)
    publish(tmp_path, write(tmp_path / "first"), "a" * 40)
    model = FewShotClassifier("owner/model", head=belieftorch.BEKNN()).fit(inputs, [0, 0, 1, 1])
    belieftorch.save(model, tmp_path / "saved")
    publish(tmp_path, write(tmp_path / "second", seed=1), "b" * 40)
    assert torch.equal(
        belieftorch.load(tmp_path / "saved").embed(inputs)[0], model.embed(inputs)[0]
    )
    shutil.rmtree(tmp_path / "models--owner--model/snapshots" / ("a" * 40))
    with pytest.raises(ValueError, match="other weights"):
        belieftorch.load(tmp_path / "saved")
