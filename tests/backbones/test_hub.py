"""Files from a stand-in for the Hub on the loopback interface."""

import shutil
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import huggingface_hub
import pytest
import torch

from belieftorch.backbones import load_backbone
from tests.backbones.test_sentences import write_sentence_model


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


def test_a_cached_sentence_model_loads_after_one_failed_request(hub, tmp_path):
    folder, commit = write_sentence_model(tmp_path / "saved"), "0" * 40
    entry = tmp_path / "models--owner--model"
    shutil.copytree(folder, entry / "snapshots" / commit)
    (entry / "refs").mkdir()
    (entry / "refs/main").write_text(commit)
    hub.status = 503
    found, expected = (load_backbone(name).state_dict() for name in ("owner/model", str(folder)))
    torch.testing.assert_close(found, expected)
    assert hub.requests == 1
