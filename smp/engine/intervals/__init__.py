"""Step 5: stays that begin in mid-period: interval reliability, and up and down periods."""
