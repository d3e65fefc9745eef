"""Plans of low non-negative rank, which route all mass through a few hubs."""
