"""The Yield index, and the ordered index that inequalities search."""
