"""The methods that the studies compare."""

from collections.abc import Collection
from typing import Any

import asor_jax as asor

RIVALS = ("ASOR", "ASOR B=10", "SOR", "ROR", "Adaptive")


def named(names: Collection[str]) -> dict[str, Any]:
    """The paper's methods as it has them, and ours. It gives no B, so ASOR comes with two."""
    methods = {
        "Ideal": asor.ideal_smoother,
        "ASOR": asor.ASOR(first_pass="ones"),
        "ASOR B=10": asor.ASOR(B=10.0, first_pass="ones"),
        "ASOR-IMQ": asor.ASOR(first_pass="imq", c=5.0),
        "SOR": asor.SOR(first_pass="ones"),
        "ROR": asor.ROR(first_pass="ones"),
        "Adaptive": asor.Adaptive(),
    }
    return {name: methods[name] for name in names}
