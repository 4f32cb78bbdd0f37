"""Domain adaptation

A classifier is trained on half of scikit-learn's handwritten digits. The other half is read through a simulated
worn scanner: blurred, faded and unevenly lit. Transport, fitted without labels, brings unseen scans back.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter
from sklearn.datasets import load_digits
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

from otframe.integrations.sklearn import DomainAdapter

digits, labels = load_digits(return_X_y=True)
clean, others, clean_labels, other_labels = train_test_split(digits, labels, train_size=0.5, random_state=0)
blurred = gaussian_filter(others.reshape(-1, 8, 8), (0, 0.7, 0.7))
scans = (0.5 * blurred + np.linspace(0, 8, 8)).reshape(-1, 64)
unlabelled, unseen, _, truth = train_test_split(scans, other_labels, test_size=0.33, random_state=0)

classifier = SVC().fit(clean, clean_labels)
adapted = make_pipeline(DomainAdapter(clean, clean_labels), FrozenEstimator(classifier)).fit(unlabelled)
accuracy = {
    "clean digits": classifier.score(others, other_labels),
    "scans": classifier.score(unseen, truth),
    "scans, adapted": adapted.score(unseen, truth),
    "scans, labels transferred": (adapted[0].predict(unseen) == truth).mean(),
}
print(*(f"{name}: {score:.1%}" for name, score in accuracy.items()), sep="\n")

figure, axes = plt.subplot_mosaic(
    [["scans", "scores"], ["adapted", "scores"]], figsize=(11, 3), layout="constrained"
)
for name, images in (("scans", unseen[:8]), ("adapted", adapted[0].transform(unseen[:8]))):
    axes[name].imshow(np.hstack(images.reshape(-1, 8, 8)), cmap="gray_r", vmin=0, vmax=16)
    axes[name].set(title=name, xticks=[], yticks=[])
axes["scores"].bar_label(
    axes["scores"].barh(list(accuracy), list(accuracy.values())), fmt="{:.0%}", padding=3
)
axes["scores"].set(title="accuracy", xlim=(0, 1.1), ylim=(3.6, -0.6))
Path("output").mkdir(exist_ok=True)
figure.savefig("output/domain_adaptation.png", dpi=110)
