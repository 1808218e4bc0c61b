"""Solvers that yield one estimate for each step; `stopping.run_steps` makes an `Outcome` of them."""
