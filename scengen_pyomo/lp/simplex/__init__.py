"""Our own simplex method, for solving one small LP again a great many times."""
