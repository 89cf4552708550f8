import subprocess
import sys

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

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
