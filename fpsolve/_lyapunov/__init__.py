"""Equilibria, growth rates when rare, and what Lyapunov functions prove."""
