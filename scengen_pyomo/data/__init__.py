"""Tables in memory: weights, column kinds, marginal distributions, dates and identities."""
