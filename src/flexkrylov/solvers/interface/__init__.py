"""The solvers as users call them: inputs, the table that routes a call, and gradients."""
