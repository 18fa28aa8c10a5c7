"""Let cells borrow from each other."""
