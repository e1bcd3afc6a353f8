"""Values as words, and the tables that hold them."""
