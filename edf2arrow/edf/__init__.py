"""The EDF and BDF file format, both ways. Nothing here knows Arrow."""
