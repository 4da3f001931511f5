import io
import itertools
import math

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from PIL import Image
from scipy.stats import norm

from belieftorch import (
    BEKNN,
    AttributeFusion,
    AttributeFusionClassifier,
    BEKNNClassifier,
    EKNNClassifier,
    FewShotClassifier,
    FusionClassifier,
    ProductMass,
)
from belieftorch.decision import Explanation
from belieftorch.plot import (
    plot_evidence,
    plot_intervals,
    plot_memberships,
    plot_neighbors,
    plot_reliability,
    plot_sources,
)

# Read as maths the first would not parse, and a legend would skip the second.
NAMES = ["$5 to $\\frac{", "_other", "plain"]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def table():
    codes = np.arange(60) % 3
    size = np.random.default_rng(0).normal(2 * codes)
    X = pd.DataFrame({"$a_^$": size, "kind": np.array(NAMES)[codes // 2], "flat": 1.0})
    y = np.array(NAMES)[codes]
    return X, y, AttributeFusionClassifier(n_components=1).fit(X, y)


def explanation_of(evidence):
    sources, classes = evidence.shape
    names = tuple(f"attribute with a very long name, number {i}" for i in range(sources))
    return Explanation(evidence[None], names, tuple(range(classes)), evidence.sum(0).argmax()[None])


def texts(items):
    return [item.get_text() for item in items]


def test_memberships_are_the_fitted_densities(table):
    X, y, model = table
    value = X.iloc[4, 0]
    for sample in (X.iloc[4], X.iloc[[4], ::-1], X.iloc[4].tolist()):
        lines = {line.get_label(): line for line in plot_memberships(model, "$a_^$", sample).lines}
        own, (grid, density) = X.iloc[:, 0][y == "plain"], lines["plain"].get_data()
        np.testing.assert_allclose(density, norm.pdf(grid, own.mean(), own.std()), atol=1e-5)
        assert lines[f"sample: {value:.4g}"].get_xdata()[0] == value


def test_memberships_of_a_category(table):
    X, _, model = table
    ax = plot_memberships(model, "kind", X.iloc[2])
    heights = [[bar.get_height() for bar in bars] for bars in ax.containers]
    np.testing.assert_allclose(heights, model.head_.frequencies[0], rtol=1e-6)
    assert texts(ax.get_legend().get_texts())[1:] == ["_other", "plain", "sample"]
    unseen = plot_memberships(model, "kind", X.iloc[[2]].assign(kind="new"))
    assert "sample" not in texts(unseen.get_legend().get_texts())


def test_memberships_name_the_classes_nearest_the_sample():
    labels = torch.arange(50).repeat(8)
    head = AttributeFusion(n_components=1).fit(
        (labels + torch.linspace(-2, 2, 400))[:, None], labels
    )
    shown = texts(plot_memberships(head, 0, torch.tensor([30.6])).get_legend().get_texts())
    assert shown == ["28", "29", "30", "31", "32", "33", "sample: 30.6"]


def test_evidence_bars_add_up_to_the_lead():
    evidence = -torch.rand(60, 50, dtype=torch.float64)
    widths = [bar.get_width() for bar in plot_evidence(explanation_of(evidence)).patches]
    first, second = evidence.sum(0).topk(2).values.tolist()
    assert len(widths) == 16
    assert sum(widths) == pytest.approx(first - second)
    assert np.all(np.diff(np.abs(widths[:15])) <= 0)


def test_a_source_that_rules_a_class_out_has_the_longest_bar():
    ax = plot_evidence(explanation_of(torch.tensor([[-3, 0], [0, -math.inf]])))
    assert texts(ax.texts) == ["+∞", "−3"]
    assert 3 < ax.patches[0].get_width() < math.inf


def test_intervals_run_from_belief_to_plausibility():
    mass = ProductMass.from_possibility(torch.tensor([0.5, 1.0], requires_grad=True))
    ax = plot_intervals(mass[None], classes=["b", "a"])
    assert texts(ax.get_yticklabels()) == ["a", "b"]
    np.testing.assert_allclose(
        [bar.get_bbox().intervalx for bar in ax.patches], [[0.5, 1], [0, 0.5]]
    )
    np.testing.assert_allclose(ax.lines[0].get_xdata(), [0.75, 0.25], rtol=1e-6)


@pytest.mark.parametrize("most", [15, 60])
def test_many_rows_stay_apart_and_inside_the_figure(most):
    evidence = -torch.rand(60, 50)
    for ax in (
        plot_evidence(explanation_of(evidence), max_sources=most),
        plot_intervals(ProductMass(evidence[0]), max_classes=most),
    ):
        ax.figure.draw_without_rendering()
        labels = ax.get_yticklabels()
        boxes = [label.get_window_extent() for label in labels]
        assert len(set(texts(labels))) == len(labels) >= 15
        assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))
        assert min(box.x0 for box in boxes) >= 0


def test_reliability_points_and_error():
    probabilities = np.array([[0.9, 0.1]] * 4 + [[0.4, 0.6]] * 2)
    ax = plot_reliability(probabilities, list("aaabbb"), classes=["a", "b"], bins=4, name="_one")
    np.testing.assert_allclose(ax.lines[-1].get_xydata(), [[0.6, 1], [0.9, 0.75]])
    assert plot_reliability(torch.eye(2), torch.arange(2), ax=ax) is ax
    assert texts(ax.get_legend().get_texts()) == ["_one: ECE 0.233", "ECE 0.000"]
    assert ax.lines[-1].get_color() != ax.lines[-2].get_color()


@pytest.mark.parametrize("model", [BEKNNClassifier(), EKNNClassifier(gamma=0.1)], ids=type)
def test_neighbors_come_nearest_first(model):
    X, y = np.arange(12.0)[:, None], np.array([3, 70, 5] * 4)
    images = np.arange(12, dtype=np.uint8)[:, None, None, None].repeat(3, -1)
    explanation = model.fit(X, y).explain([[0.0], [4.2]])
    ax = plot_neighbors(explanation, images, y, 1, count=4)
    assert [image.get_array()[0, 0, 0] for image in ax.images] == [4, 5, 3, 6]
    assert texts(ax.texts)[:2] == ["70\nrow 4", "5\nrow 5"]
    assert [patch.get_linestyle() for patch in ax.patches] == ["-", "--", "--", "--"]
    assert texts(plot_evidence(explanation, 1).get_yticklabels())[0].startswith("row ")


def test_neighbors_read_every_kind_of_image(tmp_path):
    red = Image.new("RGB", (8, 6), "red")
    red.save(tmp_path / "red.png")
    array = np.asarray(red)
    normalised = torch.tensor(array).permute(2, 0, 1) / 50 - 2
    images = [tmp_path / "red.png", red.convert("P"), array, (normalised, 1), tmp_path / "unread"]
    labels = torch.tensor([0, 1, 0, 1, 0])
    head = BEKNN(k_per_class=2).fit(torch.arange(5.0)[:, None], labels)
    found = head.contributions(torch.zeros(1, 1))
    sources = ("",) * found.rows.shape[1]
    explanation = Explanation(found.evidence, sources, ("a", "b"), labels[:1], found.rows)
    ax = plot_neighbors(explanation, images, labels, count=4, query=array / 255)
    assert len(ax.images) == 5
    for image in ax.images:
        assert image.get_array().shape == (6, 8, 3)
        np.testing.assert_allclose(
            image.to_rgba(image.get_array(), bytes=True)[0, 0], [255, 0, 0, 255]
        )


def test_names_stay_text_on_the_axes_given(table):
    X, y, model = table
    near = BEKNNClassifier().fit(X.iloc[:, :1], y).explain(X.iloc[:1, :1])
    figure = Figure()
    axes = iter(figure.subplots(6))
    for draw in (
        lambda ax: plot_memberships(model, 0, ax=ax),
        lambda ax: plot_memberships(model, 1, ax=ax),
        lambda ax: plot_evidence(model.explain(X[:1]), ax=ax),
        lambda ax: plot_intervals(model.predict_mass(X)[0], classes=model.classes_, ax=ax),
        lambda ax: plot_reliability(np.eye(3), range(3), name=NAMES[0], ax=ax),
        lambda ax: plot_neighbors(near, np.zeros((60, 2, 2)), y, ax=ax),
    ):
        ax = next(axes)
        assert draw(ax) is ax
    page = io.StringIO()
    with plt.rc_context({"svg.fonttype": "none"}):
        figure.savefig(page, format="svg")
    assert page.getvalue().count(NAMES[0]) >= 7
    assert ">$a_^$<" in page.getvalue()
    assert not plt.get_fignums()


def test_mistakes_are_named_and_leave_no_figure(table):
    X, y, model = table
    neighbors = BEKNNClassifier().fit(X.iloc[:, :1], y)
    near, images = neighbors.explain(X.iloc[:1, :1]), np.zeros((60, 2, 2))
    for mistake, message in [
        (lambda: plot_memberships(model, "absent"), "no attribute 'absent'"),
        (lambda: plot_memberships(model, "flat"), "constant"),
        (lambda: plot_memberships(model, 0, X), "one row"),
        (lambda: plot_memberships(neighbors, 0), "not to BEKNN"),
        (lambda: plot_memberships(AttributeFusionClassifier(), 0), "not fitted"),
        (lambda: plot_evidence(near, 1), "no row 1"),
        (lambda: plot_intervals(model.predict_mass(X)), r"mass\[0\]"),
        (lambda: plot_intervals(model.predict_mass(X)[0], classes="ab"), "2 names"),
        (lambda: plot_reliability(model.predict_proba(X), y), "classes="),
        (lambda: plot_reliability(model.predict_log_proba(X), y), r"\.exp\(\)"),
        (lambda: plot_reliability(np.eye(3), [0]), r"\(n, C\)"),
        (lambda: plot_neighbors(model.explain(X), images, y), "not support rows"),
        (lambda: plot_neighbors(near, images[:5], y), "5 images"),
        (lambda: plot_neighbors(near, images, ["x"] * 60), "fitted on"),
        (lambda: plot_neighbors(near, X.to_numpy(), y), "Cannot read the image.*has the shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            mistake()
    assert not plt.get_fignums()


def test_a_heavy_tailed_attribute_shows_its_narrow_and_its_wide_class():
    y = np.arange(400) % 2
    X = np.random.default_rng(0).normal(5 + 300 * y, 1 + 999 * y)[:, None]
    ax = plot_memberships(AttributeFusionClassifier(n_components=1).fit(X, y), 0)
    narrow, wide = (line.get_xydata() for line in ax.lines[-2:])
    places = ax.transLimits.transform(ax.transScale.transform(narrow))[:, 0]
    assert np.ptp(places[narrow[:, 1] > narrow[:, 1].max() / 10]) > 0.05
    assert ax.get_yscale() == "log"
    assert ax.get_ylim()[0] < wide[:, 1].max() / 10
    near = np.abs(narrow[:, 0] - 5) < 3
    densities = [norm(X[y == c].mean(), X[y == c].std(ddof=1)).pdf(narrow[near, 0]) for c in (0, 1)]
    np.testing.assert_allclose(narrow[near, 1] / wide[near, 1], np.divide(*densities), rtol=1e-4)


def test_sources_are_drawn_with_their_reliabilities_and_conflicts():
    codes = np.arange(90) % 3
    X = np.random.default_rng(0).normal(9 * codes[:, None], 1, (90, 4))
    sources = dict(zip([*NAMES, "last"], range(4), strict=True))
    model = FusionClassifier(sources, joint=False).fit(X, np.array(NAMES)[codes])
    report = model.report([[0, 0, 9, np.nan]])
    ax = plot_sources(report)
    ax.figure.canvas.draw()
    widths = np.array([[bar.get_width() for bar in bars] for bars in ax.containers])
    np.testing.assert_allclose(widths[:2].sum(0), report.reliability[0])
    assert widths.argmax(0).tolist() == [0, 0, 1, 2]
    notes = texts(ax.texts)
    assert ["conflicts with" in note for note in notes] == [False, False, True, False]
    assert notes[3] == "says nothing"
    some = plot_sources(report, max_sources=2)
    assert texts(some.get_yticklabels()) == ["plain", "last"]
    assert "hidden: 2" in some.get_title()


def test_a_few_shot_classifiers_examples_are_its_neighbours():
    labels = list("aabb")
    model = FewShotClassifier(None).fit([[9, 0], [9, 1], [0, 9], [1, 9]], labels)
    ax = plot_neighbors(model.explain([[8, 2]]), np.zeros((4, 2, 2)), labels, count=3)
    assert texts(ax.texts) == ["a\nrow 1", "a\nrow 0", "b\nrow 3"]
    with pytest.raises(ValueError, match="not in the model's order"):
        plot_neighbors(model.explain([[8, 2]]), np.zeros((4, 2, 2)), labels[::-1])
    with pytest.raises(ValueError, match="must be a list"):
        plot_neighbors(model.explain([[8, 2]]), "four", labels)
