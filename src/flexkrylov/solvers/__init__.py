"""The solvers: each is a process, a way to solve the projected problem, and one shared loop."""
