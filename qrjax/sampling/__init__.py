"""Monte Carlo rates and gradients with their errors."""
