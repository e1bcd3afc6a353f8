"""Facts from files, arrays and data frames, and back."""
