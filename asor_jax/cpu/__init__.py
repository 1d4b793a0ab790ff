"""Ways round the slow spots of XLA's CPU back end. None of them changes a result beyond rounding."""
