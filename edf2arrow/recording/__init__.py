"""The model of a recording, its transforms, and its ways to and from Arrow and EDF."""
