"""One job by one route, as a whole process: `python routes.py JOB ROUTE SOURCE OUT`.

Each route imports only what it needs. A route that times a part of itself prints the seconds.
"""

import sys
import time
from pathlib import Path

import numpy as np

POLARS_TUNINGS = {
    "": {},
    ", level 1": {"compression_level": 1},
    ", lz4": {"compression": "lz4"},
    ", uncompressed": {"compression": "uncompressed"},
}


def read_edfarray(source):
    import edfarray

    file = edfarray.EdfFile(source)
    for signal in map(file.signal, file.ordinary_signal_indices()):
        yield signal.label, signal.sample_rate, signal.to_physical()


def read_edfio(source):
    import edfio

    file = (
        edfio.read_bdf(source)
        if source.endswith(".bdf")
        else edfio.read_edf(source, lazy_load_data=False)
    )
    for signal in file.signals:
        yield signal.label, signal.sampling_frequency, signal.data


def read_pyedflib(source):
    import pyedflib

    with pyedflib.EdfReader(source) as file:
        for n in range(file.signals_in_file):
            yield file.getLabel(n), file.getSampleFrequency(n), file.readSignal(n)


def open_mne(source, **options):
    """MNE has one rate for a file, so the slower signals are left out rather than resampled."""
    import mne

    if source.endswith(".bdf"):
        return mne.io.read_raw_bdf(source, verbose="error", **options)
    return mne.io.read_raw_edf(
        source, include=[f"S{n}" for n in range(32)], verbose="error", **options
    )


def read_mne(source):
    raw = open_mne(source)
    for label, volts in zip(raw.ch_names, raw.get_data(), strict=True):
        yield label, raw.info["sfreq"], volts * 1e6


def in_memory(reader, source):
    groups = {}
    for label, rate, values in globals()[f"read_{reader}"](source):
        groups.setdefault(rate, {})[label] = values.astype(np.float32)
    return groups


def memory(route, source, _):
    if route != "edf2arrow":
        return in_memory(route, source)
    import edf2arrow as ea

    with ea.open(source) as recording:
        return [recording.read(group) for group in recording.groups]


def parquet(route, source, out):
    """A file for each rate, with `time` and float32 columns; in zstd unless the route differs."""
    reader, writer = route.split(" + ")
    Path(out).mkdir()
    for rate, signals in in_memory(reader, source).items():
        columns = {"time": np.arange(len(next(iter(signals.values())))) / rate} | signals
        if writer.startswith("polars"):
            import polars as pl

            tuning = POLARS_TUNINGS[writer.removeprefix("polars")]
            pl.DataFrame(columns).write_parquet(f"{out}/{rate:g}.parquet", **tuning)
        else:
            import pyarrow as pa
            import pyarrow.parquet as pq

            pq.write_table(pa.table(columns), f"{out}/{rate:g}.parquet", compression="zstd")


def write(route, source, out):
    """Float32 arrays in memory to an EDF+ file, with the ranges taken from the values."""
    groups = in_memory("edfio", source)
    if route == "edfio":
        import edfio

        began = time.perf_counter()
        signals = [
            edfio.EdfSignal(values, rate, label=label)
            for rate, group in groups.items()
            for label, values in group.items()
        ]
        edfio.Edf(signals, annotations=[]).write(out)
    else:
        from edf2arrow import from_tables, write_edf

        began = time.perf_counter()
        write_edf(from_tables(list(groups.values()), rate=list(groups)), out)
    print(time.perf_counter() - began)


def window(_, source, __):
    """Opening the file and reading 30 s from its middle; the median of 25."""
    import edf2arrow as ea

    seconds = []
    for _ in range(25):
        began = time.perf_counter()
        with ea.open(source) as recording:
            recording.slice(recording.duration / 2, recording.duration / 2 + 30).read("256hz")
        seconds.append(time.perf_counter() - began)
    print(np.median(seconds))


def powers(_, source, out):
    """MNE: five band powers for each 30 s epoch and channel, by Welch's method on 4 s."""
    import mne

    epochs = mne.make_fixed_length_epochs(open_mne(source), 30, preload=True, verbose="error")
    spectrum = epochs.compute_psd(
        "welch", n_fft=1024, n_overlap=512, window="hann", verbose="error"
    )
    density, frequencies = spectrum.get_data(return_freqs=True)
    edges = [(0.5, 4), (4, 8), (8, 13), (13, 30), (30, 45)]
    with open(out, "wb") as file:
        np.save(
            file,
            [density[..., (frequencies >= a) & (frequencies < b)].sum(-1) / 4 for a, b in edges],
        )


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
