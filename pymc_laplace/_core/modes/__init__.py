"""Newton's method, the search for the mode, and the survey of further modes."""
