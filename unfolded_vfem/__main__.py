"""`python -m unfolded_vfem` is `vfem`."""

from .cli.main import main

raise SystemExit(main())
