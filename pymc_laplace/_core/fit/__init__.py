"""The methods, the schedule that shares the work among them, and the verdict."""
