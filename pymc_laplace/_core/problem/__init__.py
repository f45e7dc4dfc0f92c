"""What the core is given and asked for, and the findings that it reports."""
