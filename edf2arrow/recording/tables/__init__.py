"""Tables and spreadsheets as input."""
