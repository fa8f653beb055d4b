"""A coercivity bound from the tensor at each quadrature point. docs/coercivity.md has the proof."""
