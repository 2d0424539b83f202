import numpy as np
from sklearn.datasets import load_iris
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from helpers import ari, same_partition
from sc_sproga import ConvexClustering


@parametrize_with_checks([ConvexClustering(), ConvexClustering(joint=True)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_in_a_pipeline(cells):
    pipeline = make_pipeline(StandardScaler(), ConvexClustering(4, edge_weights="gaussian"))
    assert same_partition(pipeline.fit_predict(cells.X), cells.obs["type"])
    assert np.flatnonzero(pipeline[-1].selected_).tolist() == list(range(40))


def test_iris():
    X, species = load_iris(return_X_y=True)
    assert ari(ConvexClustering(3).fit_predict(X), species) > 0.7
