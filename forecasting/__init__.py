"""Demand history in, a forecast (μ, Σ, θ) out. Internal. Start reading at `forecaster`."""
