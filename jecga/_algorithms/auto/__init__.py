"""`auto`, the default algorithm. docs/auto.md explains the design."""
