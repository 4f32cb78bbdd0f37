import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline

import otframe as otf
from otframe.integrations.sklearn import DomainAdapter, LinearOTEmbedding


def blobs(seed, shift=0):
    labels = np.arange(90) % 3
    points = np.random.default_rng(seed).normal(size=(90, 2)) / 4 + 2 * labels[:, None] + shift
    return points, np.array(["a", "b", "c"])[labels]


@pytest.mark.parametrize("epsilon", [0, otf.Relative(0.01)])
def test_adapting_repairs_a_shift_for_unseen_points(epsilon):
    reference, (shifted, _), (unseen, truth) = blobs(0), blobs(1, shift=3), blobs(2, shift=3)
    classifier = KNeighborsClassifier().fit(*reference)
    pipeline = clone(make_pipeline(DomainAdapter(*reference, epsilon=epsilon), FrozenEstimator(classifier)))
    pipeline = pickle.loads(pickle.dumps(pipeline.fit(shifted)))
    assert classifier.score(unseen, truth) < 0.5
    assert pipeline.score(unseen, truth) == 1
    assert (pipeline[0].predict(unseen) == truth).all()
    assert np.allclose(pipeline[0].predict_proba(unseen).sum(1), 1)


def test_adapter_follows_the_estimator_conventions():
    frame = pd.DataFrame(blobs(1)[0], columns=["u", "v"])
    adapter = DomainAdapter(frame + 1, epsilon=0).set_output(transform="pandas")
    assert not hasattr(adapter, "predict")
    with pytest.raises(NotFittedError):
        adapter.transform(frame)
    pd.testing.assert_frame_equal(adapter.fit_transform(frame), frame + 1)
    weights = np.r_[1.0, np.zeros(89)]
    assert np.allclose(adapter.fit(frame, sample_weight=weights).transform(frame), frame.mean() + 1)
    with pytest.raises(ValueError, match="reference_labels"):
        DomainAdapter(frame, [1, 2]).fit(frame)
    with pytest.raises(otf.ConvergenceError):
        DomainAdapter(frame + 1, max_iter=1).fit(frame)


def test_embedding_classifies_clouds_of_any_sizes():
    random, labels = np.random.default_rng(0), np.arange(20) % 2
    clouds = [random.normal(size=(30 + k, 2)) * [1 + label, 2 - label] for k, label in enumerate(labels)]
    pipeline = make_pipeline(LinearOTEmbedding(20), LogisticRegression())
    assert cross_val_score(pipeline, clouds, labels, cv=2).mean() > 0.9


def test_embedding_is_exact_for_translations():
    x = blobs(0)[0]
    embedding = pickle.loads(pickle.dumps(LinearOTEmbedding(x).fit([x])))
    vectors = embedding.transform([x + np.array([3, 4]), x])
    assert np.linalg.norm(vectors[0] - vectors[1]) == pytest.approx(5)
    assert len(embedding.get_feature_names_out()) == vectors.shape[1]
    assert np.allclose(embedding.inverse_transform(vectors)[0].points, x + np.array([3, 4]))
