"""Which fit supports what, and the error that says so. Every layer may import this one."""
