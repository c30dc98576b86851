"""The algorithm that all five papers share. Its parts are in `jecga.parts`."""
