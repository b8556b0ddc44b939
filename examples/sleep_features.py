"""From a folder of recordings to a labelled feature table, and a query over it.

    python sleep_features.py SOURCE OUT [HYPNOGRAM]

A HYPNOGRAM is a separate file of sleep stages, for a SOURCE that is one recording.
"""

import sys
from pathlib import Path

import duckdb

import edf2arrow as ea

source, out, hypnogram = sys.argv[1], Path(sys.argv[2]), sys.argv[3:] or None

converted = ea.convert(source, out / "lake", annotations=hypnogram)
for outcome in converted.failed:
    sys.exit(outcome.reason)

computed = ea.open_lake(out / "lake").features(out / "features.parquet", epoch=30, overwrite=True)
for reason in computed.failed.values():
    sys.exit(reason)

query = """
    select label, count(distinct (recording_id, epoch)) as epochs,
           round(avg(delta_relative), 2) as delta, round(avg(alpha_relative), 2) as alpha
    from read_parquet(?) where channel like 'EEG%' group by label order by label
"""
print(duckdb.sql(query, params=[str(out / "features.parquet")]))
