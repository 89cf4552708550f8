"""Against the real package, which `make test-cellrank` installs."""

import anndata
import numpy as np
import pytest

import lot

cellrank = pytest.importorskip("cellrank")


@pytest.fixture
def cells():
    """A population that parts in two, in no order."""
    generator = np.random.default_rng(0)
    days, sides = generator.permutation(np.repeat([0, 2, 10], 120)), generator.choice([-1, 1], 360)
    points = generator.normal(size=(360, 3)) / 2 + np.outer(sides * (0.3 + days / 3), [1, 0, 0])
    cells = anndata.AnnData(points.astype(np.float32), obsm={"X_pca": points})
    cells.obs["day"], cells.obs["fate"] = days, np.where(sides > 0, "right", "left")
    return cells


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("options", [{}, {"shares": "free"}])
def test_cellranks_fate_probabilities_are_the_chains(cells, options):
    chain = lot.chain(cells, "day", **options)
    cells = cells[::-1].copy()  # Rows go by their names.
    kernel = chain.to_cellrank(cells, top_k=120)
    kernel.compute_transition_matrix(threshold=None, self_transitions="diagonal")
    steps = kernel.transition_matrix.toarray()
    last = cells.obs["day"].to_numpy() == 10
    assert (steps @ steps)[:, last].sum(1) == pytest.approx(1, abs=1e-5)

    estimator = cellrank.estimators.GPCCA(kernel)
    estimator.set_terminal_states(cells.obs["fate"].where(last).astype("category"))
    estimator.compute_fate_probabilities(solver="direct", use_petsc=False, show_progress_bar=False)
    theirs = estimator.fate_probabilities[["left", "right"]].X
    difference = abs(theirs - chain.fates("fate").loc[cells.obs_names].to_numpy())
    if options:  # A row that free shares leave out has no fate in the chain.
        assert np.isnan(difference).mean() < 0.1 and np.nanmean(difference) < 0.02
    else:
        assert difference.max() < 1e-3


@pytest.mark.filterwarnings("ignore")
def test_its_own_defaults_run(cells):
    kernel = lot.chain(cells, "day").to_cellrank(cells).compute_transition_matrix()
    assert np.asarray(kernel.transition_matrix.sum(1)).ravel() == pytest.approx(1, abs=1e-5)
    with pytest.raises(ValueError, match="has 10 rows, but the chain has 360"):
        lot.chain(cells, "day").to_cellrank(cells[:10])
