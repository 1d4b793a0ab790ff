"""`python -m asor_jax` is the `asor-jax` command."""

from asor_jax.cli import main

raise SystemExit(main())
