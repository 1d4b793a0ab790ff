"""`python -m asor_jax` is the `asor-jax` command."""

from .cli import main

raise SystemExit(main())
