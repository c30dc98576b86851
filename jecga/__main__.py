"""Running `python -m jecga` is the same as running the `jecga` command."""

from jecga._cli.main import main

raise SystemExit(main())
