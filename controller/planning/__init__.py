"""The MPC: one Pyomo model, two ways to solve it, and a check that trusts neither."""
