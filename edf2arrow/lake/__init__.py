"""The lake: its layout, writing and reading it, ingesting many files, and SQL."""
