"""Results as JSON and as tables. Nothing here computes."""
