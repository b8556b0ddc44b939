"""`python -m edf2arrow`."""

from edf2arrow.cli.main import main

main()
