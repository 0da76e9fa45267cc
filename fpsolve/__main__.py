"""python -m fpsolve."""

from fpsolve._cli import main

raise SystemExit(main())
