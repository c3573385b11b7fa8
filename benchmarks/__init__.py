"""What `jaxmatch benchmark` leaves out: other tools, other commits, and the manual's tables."""
