"""What has shifted between a labelled source and a target, and how to undo it."""
