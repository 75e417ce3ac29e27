"""One folder for each kind of problem. The rest of the package knows none of them."""
