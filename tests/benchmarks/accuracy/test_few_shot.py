import numpy as np

from benchmarks.accuracy.few_shot import Trial, main, markdown


def test_it_prints_a_table_for_each_figure(capsys):
    main(["--episodes", "4", "--data", "digits/pixels"])
    assert capsys.readouterr().out.count("| **best** |") == 6


def test_the_ablation_shows_what_whitening_adds(tmp_path):
    random = np.random.default_rng(0)
    labels = np.arange(200) // 20
    for split in ("val", "novel"):
        noise = random.normal(size=(200, 24)) * np.repeat([6, 0.7], 12)
        features = random.normal(size=(10, 24))[labels] + noise
        np.savez(tmp_path / f"{split}.npz", features=features, labels=labels)
    found = Trial(f"own/{tmp_path}", way=5, shot=2, episodes=40).ablation(share=1)
    assert found["no weighting or whitening"].accuracy < found["**best**"].accuracy - 5
    assert markdown("Parts", {"own": found}, "accuracy").count("\n|") == len(found) + 2
