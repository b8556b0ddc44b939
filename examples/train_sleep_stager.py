"""From a folder with mixed labels and scoring files to a classifier, tested on other subjects.

    python examples/train_sleep_stager.py FOLDER OUT

Each recording needs a scoring file of its name, as night1.edf and night1.txt. Needs scikit-learn.
"""

import sys

import numpy as np
from scipy.signal import welch
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GroupShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import edf2arrow as ea

folder, out = sys.argv[1:]
archive = ea.open_archive(folder, annotations="{stem}.[tcx]*")
epochs = archive.epochs(
    30, montage="C4-M1|C3-M2", bandpass=(0.3, 35), resample=100, classes="aasm", scale="robust"
).save(out)

subjects = archive.sql(
    "select patient_code from epochs join recordings using (recording_id) order by item",
    tables={"epochs": epochs.table},
)["patient_code"].to_numpy()
split = GroupShuffleSplit(1, test_size=0.3, random_state=0).split(subjects, groups=subjects)
train, test = map(epochs.subset, next(split))


def spectra(part):
    powers = [welch(batch["data"], part.sample_rate, nperseg=100)[1] for batch in part]
    return np.log(np.concatenate(powers)[..., 1:35]).reshape(len(part), -1), part.table["target"]


model = make_pipeline(StandardScaler(), LogisticRegression()).fit(*spectra(train))
print(
    f"{len(train)} epochs to train, {len(test)} to test: accuracy {model.score(*spectra(test)):.2f}"
)
