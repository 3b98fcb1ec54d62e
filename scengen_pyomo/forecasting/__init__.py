"""From a history and what is known of the coming period, to a weighted table."""
