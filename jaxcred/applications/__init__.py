"""An actuary's jobs, built on the fits."""
