"""Inner solves at a design of outer points, and interpolation between them."""
