import subprocess
import sys

import numpy as np
import onnxruntime
import ot
import pandas as pd
import pytest
import torch
from sklearn import config_context
from sklearn.base import clone
from sklearn.datasets import make_blobs
from sklearn.exceptions import NotFittedError
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

import lot
from lot.cli import main
from lot.results.layout import Layout
from tests.oracles import clouds

X, Y, A, B = clouds(40, 50)


def test_the_transformer_clones_and_keeps_dataframe_labels():
    source, target = (
        pd.DataFrame(side, columns=list("abc"), index=range(7, 7 + len(side)))
        for side in (X, 2 * X + 1)
    )
    transformer = clone(lot.TransportTransformer(epsilon=0.02, max_steps=50))
    with pytest.raises(NotFittedError):
        transformer.transform(source)
    mapped = transformer.fit(Xs=source, Xt=target).transform(Xs=source)
    pd.testing.assert_frame_equal(mapped, target, atol=0.15)
    pd.testing.assert_frame_equal(transformer.inverse_transform(Xt=target), source, atol=0.15)


@pytest.mark.parametrize("way", ["parameter", "constructor", "routed"])
def test_the_transformer_adapts_a_classifier_inside_a_pipeline(way):
    x, labels = make_blobs(400, centers=[[0, 0], [4, 0]], random_state=0)
    source, target = (pd.DataFrame(one, columns=["a", "b"]) for one in (x[:200], 2 * x[200:] + 9))
    step = lot.TransportTransformer(max_steps=30, target=target if way == "constructor" else None)
    steps = [("scale", StandardScaler())] * (way == "routed")
    steps += [("move", step), ("classify", KNeighborsClassifier())]
    with config_context(enable_metadata_routing=way == "routed"):
        pipeline = clone(Pipeline(steps, transform_input=["Xt"] if way == "routed" else None))
        given = {"parameter": {"move__Xt": target}, "routed": {"Xt": target}}.get(way, {})
        pipeline.set_output(transform="pandas").fit(source, labels[:200], **given)
        assert pipeline.score(source, labels[:200]) > 0.9
    placed = pipeline[0].transform(target) if way == "routed" else target
    assert pipeline[-1].score(placed, labels[200:]) > 0.9
    assert list(pipeline[:-1].get_feature_names_out()) == ["a", "b"]
    with pytest.raises(ValueError, match="STEP__Xt"):
        make_pipeline(lot.TransportTransformer(), KNeighborsClassifier()).fit(source, labels[:200])


def test_the_transformer_carries_labels_as_pot_does():
    ys, yt = np.digitize(X[:, 0], [-0.5, 0.5]), np.digitize(Y[:, 1], [1])
    ours = lot.TransportTransformer(epsilon=1.0, max_steps=0, tol=1e-4).fit(X, Y)
    theirs = ot.da.SinkhornTransport(1.0).fit(Xs=X, Xt=Y)
    np.testing.assert_allclose(ours.transform_labels(ys), theirs.transform_labels(ys), atol=1e-3)
    expected = theirs.inverse_transform_labels(yt)
    np.testing.assert_allclose(ours.inverse_transform_labels(yt), expected, atol=1e-3)


@pytest.mark.parametrize(
    ("regularizer", "cost"),
    [("entropy", "sqeuclidean"), ("l2", "sqeuclidean"), ("entropy", "cosine")],
)
def test_the_loss_has_the_gradient_of_finite_differences(regularizer, cost):
    x, y = (torch.tensor(side[:count], requires_grad=True) for side, count in ((X, 4), (Y, 5)))

    def loss(x, y):
        return lot.ot_loss(
            x, y, epsilon=0.5, regularizer=regularizer, cost=cost, source_weights=A[:4], tol=1e-7
        )

    assert torch.autograd.gradcheck(loss, (x, y), eps=1e-4, atol=1e-5)


@pytest.mark.slow
def test_exported_maps_run_without_lot(tmp_path):
    transport = lot.fit(X.astype(np.float32), Y.astype(np.float32), max_steps=30)
    transport.layouts = (Layout(centre=torch.ones(3), scale=torch.full((3,), 2.0)), Layout())
    transport.save(tmp_path / "t.pt")
    transport.export(tmp_path / "map.pt2")
    assert main(["export", str(tmp_path / "t.pt"), "--output", str(tmp_path / "map.onnx")]) == 0
    points = X[:7].astype(np.float32)
    np.save(tmp_path / "x.npy", points)
    code = (
        "import sys; sys.modules['lot'] = None; import numpy, torch\n"
        "x = torch.tensor(numpy.load('x.npy'))\n"
        "numpy.save('z.npy', torch.export.load('map.pt2').module()(x).detach())"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    np.testing.assert_allclose(np.load(tmp_path / "z.npy"), transport(points), atol=1e-5)
    session = onnxruntime.InferenceSession(tmp_path / "map.onnx")
    np.testing.assert_allclose(
        session.run(None, {"samples": points})[0], transport(points), atol=1e-5
    )
