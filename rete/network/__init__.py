"""The nodes that hold partial matches, and the operators inside them."""
