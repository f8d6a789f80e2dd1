"""Monte Carlo runs: jobs, the runner, stored counts and statistics."""
