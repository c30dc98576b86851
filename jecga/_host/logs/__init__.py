"""The CSV files that have a row for each call: a user's log, and a checkpoint's journal."""
