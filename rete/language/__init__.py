"""What users write, and its checked form. Nothing here knows of any engine."""
