"""Models whose parameters are fitted through a transport loss."""
