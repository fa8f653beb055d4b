"""The parts of a full solve: one linear system, one nonlinear equation, and Newton's method."""
