"""The pipeline that draws, checks, assesses and repairs, and the routes through it."""
