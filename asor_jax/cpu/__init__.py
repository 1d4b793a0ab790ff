"""Ways round the slow spots of XLA's CPU back end. None changes a result beyond rounding."""
