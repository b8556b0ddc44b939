"""Make two small synthetic sleep recordings: `python make_recordings.py FOLDER`.

Each is a scored 40-minute nap as EDF+, with signals at three rates. The second has a gap.
"""

import datetime as dt
import sys
from pathlib import Path

import numpy as np

import edf2arrow as ea

STAGES = ["W"] * 10 + ["N1"] * 6 + ["N2"] * 20 + ["N3"] * 18 + ["N2"] * 8 + ["R"] * 14 + ["W"] * 4
SECONDS = 30 * len(STAGES)
APNOEAS = [610, 745, 905, 1980, 2130]
# The amplitudes of delta, theta, alpha and muscle activity, and of eye movements, in microvolts.
AMPLITUDES = {
    "W": (5, 4, 16, 14, 45),
    "N1": (8, 12, 5, 8, 25),
    "N2": (18, 10, 4, 6, 8),
    "N3": (50, 9, 3, 5, 10),
    "R": (7, 11, 5, 2, 60),
}
UNITS = {"*": "uV", "ECG": "mV", "Airflow": "L/s", "SpO2": "%"}


def noise(random, rate, low, high):
    """Noise of unit variance between two frequencies."""
    spectrum = np.fft.rfft(random.normal(size=rate * SECONDS))
    frequencies = np.fft.rfftfreq(rate * SECONDS, 1 / rate)
    values = np.fft.irfft(spectrum * ((frequencies >= low) & (frequencies < high)))
    return values / values.std()


def tables(random):
    time = np.arange(256 * SECONDS) / 256
    delta, theta, alpha, muscle, eyes = np.repeat([AMPLITUDES[s] for s in STAGES], 30 * 256, 0).T
    fast = {"time": time}
    for label in ("EEG C3-M2", "EEG O1-M2"):
        bands = zip((delta, theta, alpha, 2), (0.5, 4, 8, 13), (4, 8, 13, 45), strict=True)
        fast[label] = sum(size * noise(random, 256, low, high) for size, low, high in bands)
    fast["EOG E1-M2"] = eyes * noise(random, 256, 0.2, 2)
    fast["EMG Chin"] = muscle * noise(random, 256, 20, 100)
    fast["ECG"] = np.exp(-(((time % 0.95 - 0.3) / 0.015) ** 2)) + 0.04 * noise(random, 256, 0.2, 20)
    slow, seconds = time[::8], time[::256]
    breathing = np.where(sum((slow >= at) & (slow < at + 20) for at in APNOEAS), 0.04, 0.5)
    airflow = breathing * (np.sin(np.pi * slow / 2) + 0.15 * noise(random, 32, 0.01, 1))
    dips = sum(7 * np.exp(-(((seconds - at - 30) / 12) ** 2)) for at in APNOEAS)
    oxygen = np.rint(96.5 - dips + 0.4 * noise(random, 1, 0, 0.02))
    return [fast, {"time": slow, "Airflow": airflow}, {"time": seconds, "SpO2": oxygen}]


def write(path, seed, patient, start, gap):
    def recorded(time):
        return (time < gap[0]) | (time >= gap[1])

    events = [(30 * n, 30, f"Sleep stage {s}") for n, s in enumerate(STAGES) if recorded(30 * n)]
    events += [(at, 20, "Obstructive apnea") for at in APNOEAS] + [(45, None, "Lights off")]
    recording = ea.from_tables(
        [
            {name: values[recorded(table["time"])] for name, values in table.items()}
            for table in tables(np.random.default_rng(seed))
        ],
        annotations=events,
        units=UNITS,
        ranges={"*": (-1000, 1000), "ECG": (-5, 5), "Airflow": (-2, 2), "SpO2": None},
        start_time=start,
        patient=patient,
        recording=ea.Investigation(equipment="synthetic"),
    )
    ea.write_edf(recording, path, overwrite=True)


if __name__ == "__main__":
    folder = Path(sys.argv[1] if sys.argv[1:] else "recordings")
    first = ea.Patient(code="P01", sex="F", birthdate=dt.date(1971, 5, 2))
    second = ea.Patient(code="P02", sex="M", birthdate=dt.date(1988, 11, 19))
    write(folder / "nap1.edf", 1, first, "2024-03-28T13:30:00", gap=(0, 0))
    write(folder / "nap2.edf", 2, second, "2024-03-29T14:05:00", gap=(1680, 1800))
    print(f"Wrote nap1.edf and nap2.edf to {folder}.")
