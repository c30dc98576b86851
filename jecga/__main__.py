from jecga._cli.main import main

raise SystemExit(main())
