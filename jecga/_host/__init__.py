"""Running a Python objective: its calls on the host, with compiled steps in between."""
