"""What the fits of all kinds share."""
