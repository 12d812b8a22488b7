"""How table functions run JAX: float64, compiled programs, threads and progress."""
