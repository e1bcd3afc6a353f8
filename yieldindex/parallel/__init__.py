"""Worker threads, and the work on tables that they share."""
