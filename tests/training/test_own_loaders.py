"""`trainer.fit(module, loaders)` with plain DataLoaders."""

import numpy as np
import ot
import pytest
import torch
from pytorch_lightning import Callback, LightningDataModule
from pytorch_lightning.utilities import CombinedLoader
from torch.utils.data import (
    DataLoader,
    Dataset,
    IterableDataset,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
)

import lot
from tests.oracles import clouds, trainer

X, Y, A, _ = (torch.tensor(one).float() for one in clouds(64, 96))
CLASSES = [(side[:, 0] > side[:, 0].median()).long() for side in (X, Y)]


def loader(*tensors, **options):
    return DataLoader(TensorDataset(*tensors), **{"batch_size": 16, **options})


def sinkhorn(x=X, y=Y, a=()):
    return ot.sinkhorn(np.array(a, float), [], ot.dist(x.double().numpy(), y.double().numpy()), 1.0)


def solved(loaders):
    trainer().fit(module := lot.DualOTModule(epsilon=1.0, tol=1e-3), loaders)
    return module


class Own(LightningDataModule):
    def train_dataloader(self):
        return [loader(X), loader(Y)]


class Rows(IterableDataset):
    def __iter__(self):
        return iter(X)


class Jittered(Dataset):
    def __len__(self):
        return 500

    def __getitem__(self, row):
        return torch.randn(3) + (row >= 250) * 4, row % 2


FORMS = {
    "list": lambda: [loader(X), loader(Y)],
    "shuffled with labels": lambda: (
        loader(X, CLASSES[0], shuffle=True, drop_last=True, batch_size=20),
        loader(Y, CLASSES[1], shuffle=True),
    ),
    "dict": lambda: {"target": loader(Y), "source": loader(X)},
    "combined": lambda: CombinedLoader({"source": loader(X), "target": loader(Y)}, "min_size"),
    "bare tensors": lambda: [DataLoader(X, 16), DataLoader(Y, 16)],
    "dicts": lambda: [
        DataLoader([{"cells": row, "label": "a", "id": 3} for row in side], 16) for side in (X, Y)
    ],
    "collated": lambda: [
        DataLoader(range(len(side)), 16, collate_fn=lambda rows, side=side: side[rows])
        for side in (X, Y)
    ],
    "iterable": lambda: [DataLoader(Rows(), 16), list(Y.split(16))],
    "data module": Own,
}


@pytest.mark.parametrize("form", FORMS)
def test_the_plan_is_pots(form):
    assert np.abs(solved(FORMS[form]()).plan.dense().numpy() - sinkhorn()).sum() < 0.01


def test_a_sampler_chooses_the_rows_and_their_weights():
    weighted = loader(X, sampler=WeightedRandomSampler(A, 10))
    some = loader(Y, sampler=SubsetRandomSampler(range(5, 50)))
    expected = sinkhorn(y=Y[5:50], a=A.double() / A.double().sum())
    assert np.abs(solved([weighted, some]).plan.dense().numpy() - expected).sum() < 0.01


@pytest.mark.usefixtures("small_draws")
def test_augmented_rows_in_order_are_a_distribution_that_is_drawn_evenly():
    means = []

    class Watch(Callback):
        def on_train_batch_start(self, trainer, stage, batch, index):
            means.append(float(batch.source.points.mean()))

    module = lot.DualOTModule(epsilon=4.0, solver="dual", tol=0)
    trainer(max_steps=5, callbacks=[Watch()]).fit(
        module, [DataLoader(Jittered(), 80), loader(Y, batch_size=80)]
    )
    assert not module.problem.discrete and means == pytest.approx([2] * 5, abs=0.8)


@pytest.mark.parametrize(("mode", "length"), [(None, 6), ("min_size", 4)])
@pytest.mark.parametrize("kind", [lot.BarycentricMapModule, lot.FlowModule])
def test_the_loaders_set_the_epoch_the_batch_and_the_labels(kind, mode, length):
    sizes = set()

    class Watch(Callback):
        def on_train_batch_start(self, trainer, stage, batch, index):
            sizes.add(len(batch.source.points))

    loaders = [loader(X, CLASSES[0]), loader(Y, CLASSES[1])]
    loaders = CombinedLoader(loaders, mode) if mode else loaders
    module = kind(solved(loaders).plan)
    (fitter := trainer(max_epochs=3, callbacks=[Watch(), lot.KNNAccuracy()])).fit(module, loaders)
    assert sizes == {16} and module.progress.steps == fitter.global_step == 3 * length
    assert module.progress.stop_reason == "max_steps"
    assert fitter.callback_metrics["map/knn_accuracy"] > 70


def test_validating_testing_and_predicting_take_loaders_too():
    loaders = [loader(X), loader(Y)]
    module, fitter = lot.BarycentricMapModule(solved(loaders).plan), trainer(max_epochs=2)
    fitter.fit(module, loaders, [loader(X), loader(Y + torch.tensor([5, 0, 0]))])
    assert fitter.callback_metrics["map/val_distance"] == pytest.approx(5, abs=0.4)
    expected = fitter.test(module, lot.PairDataModule(X, Y), verbose=False)
    assert fitter.test(module, loaders, verbose=False) == expected
    rows = DataLoader([{"x": row} for row in X], 7)
    torch.testing.assert_close(torch.cat(fitter.predict(module, rows)), module(X))


def test_a_checkpoint_resumes_on_the_same_loaders_alone(tmp_path):
    def cold():
        return lot.DualOTModule(epsilon=1.0, warm_start=False, tol=0)

    (first := trainer(max_steps=9)).fit(cold(), [loader(X), loader(Y)])
    first.save_checkpoint(path := tmp_path / "dual.ckpt")
    trainer(max_steps=20).fit(resumed := cold(), [loader(X), loader(Y)], ckpt_path=path)
    trainer(max_steps=20).fit(whole := cold(), [loader(X), loader(Y)])
    assert torch.equal(resumed.u.potential.values, whole.u.potential.values)
    assert lot.DualOTModule.load_from_checkpoint(path).plan.steps == 9
    with pytest.raises(ValueError, match="target data have changed"):
        trainer(max_steps=20).fit(cold(), [loader(X), loader(Y + 1)], ckpt_path=path)
    with pytest.raises(ValueError, match="other data"):
        trainer(max_steps=30).fit(whole, [loader(X), loader(Y + 1)])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (loader(X, X), "needs two loaders"),
        ([loader(X)] * 3, "but got 3"),
        ([X, Y], "PairDataModule"),
        ([DataLoader([{"a": X[0], "b": X[1]}], 1), loader(Y)], "not clear which holds the points"),
        ([loader(X[:0]), loader(Y)], "empty"),
        (None, "needs data"),
    ],
)
def test_what_is_no_pair_of_loaders_is_refused(given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solved(given)


def test_keys_that_name_no_side_and_batches_that_start_with_their_classes():
    assert solved({"tgt": loader(Y), "src": loader(X)}).problem.shape == (len(X), len(Y))
    with pytest.raises(ValueError, match="do not say which is the source"):
        solved({"b": loader(Y), "a": loader(X)})
    with pytest.raises(ValueError, match="start with its classes"):
        solved([loader(CLASSES[0], X), loader(CLASSES[1], Y)])


def test_one_hot_classes_are_labels():
    module = solved([loader(X, torch.eye(2)[CLASSES[0]]), loader(Y)])
    assert module.problem.source.labels.tolist() == CLASSES[0].tolist()
