"""A Parquet writer for columns whose dictionary is known in advance. It knows nothing of EDF."""
