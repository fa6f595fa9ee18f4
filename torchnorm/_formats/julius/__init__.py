"""The files and options of Julius."""
